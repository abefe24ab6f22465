// The parts of the tile that all instruction sets share, among them the whole float tile.
// The including file defines `vector_bytes`, the width of its registers, first.
#pragma once

#include "kernels.hpp"
#include "row_loops.hpp"

namespace kmlsh {
namespace {

constexpr int vector_lanes = vector_bytes / 4;
typedef float Floats __attribute__((vector_size(vector_bytes), may_alias));
typedef int32_t Ints __attribute__((vector_size(vector_bytes), may_alias));

// One bit for each lane in which key <= limit; defined by the including file.
inline uint32_t lanes_within(Ints keys, Ints limits);

template <class T>
inline const T* code_of(const Codes& codes, uint32_t row) {
    return reinterpret_cast<const T*>(codes.data + row * codes.stride);
}

inline Ints vector_at(const int32_t* lanes, int first) {
    return *reinterpret_cast<const Ints*>(lanes + first);
}

inline void prefetch_ahead(const Sweep& sweep, size_t position) {
    if (!sweep.prefetch) return;
    for (int row = 0; row < tile_rows; ++row) prefetch_code(*sweep.codes, sweep.rows[position + lookahead_rows + row]);
}

// Sets hits.lanes from hits.keys. Returns whether there is any hit.
inline bool mark_hits(const Panel& panel, Hits& hits) {
    uint32_t any = 0;
    for (int row = 0; row < tile_rows; ++row) {
        uint32_t lanes = 0;
        for (int first = 0; first < panel.lanes; first += vector_lanes)
            lanes |= lanes_within(vector_at(hits.keys[row].lane, first), vector_at(panel.limit, first)) << first;
        any |= hits.lanes[row] = lanes;
    }
    return any;
}

// The sweep, given a tile that fills `hits` for tile_rows rows and returns whether it has any.
template <bool (*tile)(const Panel&, const Sweep&, const uint32_t*, Hits&)>
size_t sweep_with(const Panel& panel, const Sweep& sweep, size_t position, Hits& hits) {
    for (; position < sweep.end; position += tile_rows) {
        prefetch_ahead(sweep, position);
        if (tile(panel, sweep, sweep.rows + position, hits)) break;
    }
    return position;
}

inline int32_t squared_length(const int8_t* code, size_t width) {
    int32_t total = 0;
    for (size_t i = 0; i < width; ++i) total += int16_t(code[i]) * int16_t(code[i]);
    return total;
}

// Layout: [coordinate][lane]. Unused lanes repeat the first query.
void pack_floats(const Codes& queries, const uint32_t* rows, Panel& panel) {
    float* packed = static_cast<float*>(panel.data);
    for (int lane = 0; lane < panel_lanes; ++lane) {
        const float* code = code_of<float>(queries, rows[lane < panel.lanes ? lane : 0]);
        for (size_t i = 0; i < queries.width; ++i) packed[i * panel_lanes + lane] = code[i];
    }
}

// Works from differences, so its error is relative to the distance and not to the rows' lengths.
template <TileKind kind>
inline bool float_tile(const Panel& panel, const Sweep& sweep, const uint32_t* rows, Hits& hits) {
    const float* codes[tile_rows];
    for (int row = 0; row < tile_rows; ++row) codes[row] = code_of<float>(*sweep.codes, rows[row]);
    for (int first = 0; first < panel.lanes; first += vector_lanes) {
        const float* packed = static_cast<const float*>(panel.data) + first;
        Floats totals[tile_rows] = {};
        for (size_t i = 0; i < sweep.codes->width; ++i) {
            const Floats queries = *reinterpret_cast<const Floats*>(packed + i * panel_lanes);
#pragma GCC unroll 8
            for (int row = 0; row < tile_rows; ++row) {
                const Floats difference = queries - codes[row][i];
                if constexpr (kind == TileKind::float_squares) {
                    totals[row] += difference * difference;
                } else {
                    const Floats size = Floats(Ints(difference) & INT32_MAX);
                    totals[row] = totals[row] > size ? totals[row] : size;
                }
            }
        }
#pragma GCC unroll 8
        for (int row = 0; row < tile_rows; ++row)
            *reinterpret_cast<Floats*>(hits.keys[row].lane + first) = totals[row];
    }
    return mark_hits(panel, hits);
}

size_t count_within(const LaneInts* keys, uint32_t* list, size_t length, const LaneInts& limits,
                    const LaneInts& keep, LaneInts& counts, uint32_t* masks) {
    constexpr int vectors = panel_lanes / vector_lanes;
    Ints totals[vectors] = {};
    size_t kept = 0;
    for (size_t i = 0; i < length; ++i) {
        const uint32_t row = list[i];
        uint32_t mask = 0;
#pragma GCC unroll 8
        for (int v = 0; v < vectors; ++v) {
            const Ints values = vector_at(keys[row].lane, v * vector_lanes);
            totals[v] -= values <= vector_at(limits.lane, v * vector_lanes);
            mask |= lanes_within(values, vector_at(keep.lane, v * vector_lanes)) << v * vector_lanes;
        }
        list[kept] = row;
        masks[kept] = mask;
        kept += mask != 0;
    }
    __builtin_memcpy(counts.lane, totals, sizeof totals);
    return kept;
}

constexpr Kernels kernels_with(const char* name, Tile byte_tile) {
    return {name,
            {byte_tile,
             {pack_floats, sweep_with<float_tile<TileKind::float_squares>>},
             {pack_floats, sweep_with<float_tile<TileKind::float_maximum>>}},
            count_within, load, distance, encode_bytes, encode_floats, bias, add_bytes};
}

}  // namespace
}  // namespace kmlsh
