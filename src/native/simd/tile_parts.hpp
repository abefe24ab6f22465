// The parts of the tile that all instruction sets share, among them the whole float tile.
#pragma once

#include "simd/kernels.hpp"
#include "simd/key_loops.hpp"
#include "simd/link_loops.hpp"
#include "simd/registers.hpp"
#include "simd/row_loops.hpp"

namespace kmlsh {
namespace {

template <class T>
inline const T* code_of(const Codes& codes, uint32_t row) {
    return reinterpret_cast<const T*>(codes.data + row * codes.stride);
}

inline void prefetch_ahead(const Sweep& sweep, size_t position) {
    if (!sweep.prefetch) return;
    for (int row = 0; row < tile_rows; ++row) prefetch_code(*sweep.codes, sweep.rows[position + lookahead_rows + row]);
}

// One tile's work. If a row hits, it fills `keys` and `lanes` and returns true.
struct TileWork {
    const Panel& panel;
    const Sweep& sweep;
    const uint32_t* rows;
    LaneInts* keys;
    uint32_t* lanes;
};

// Other threads may be lowering it.
inline int32_t row_limit(const Sweep& sweep, uint32_t row) {
    return sweep.row_limits ? __atomic_load_n(sweep.row_limits + row, __ATOMIC_RELAXED) : closed_lane;
}

// Sets `lanes` from `keys`. Returns whether there is any hit.
inline bool mark_hits(const TileWork& work) {
    uint32_t any = 0;
    for (int row = 0; row < tile_rows; ++row) {
        const Ints own_limit = Ints{} + row_limit(work.sweep, work.rows[row]);
        uint32_t lanes = 0;
#pragma GCC unroll 8
        for (int first = 0; first < panel_lanes; first += vector_lanes) {
            if (first >= work.panel.lanes) break;
            const Ints limits = higher(vector_at(work.panel.limit, first), own_limit);
            lanes |= lanes_within(vector_at(work.keys[row].lane, first), limits) << first;
        }
        any |= work.lanes[row] = lanes;
    }
    return any;
}

template <bool (*tile)(const TileWork&)>
size_t sweep_with(const Panel& panel, const Sweep& sweep, size_t position, size_t room, TileHits& hits) {
    const uint32_t used_lanes = UINT32_MAX >> (panel_lanes - panel.lanes);
    size_t count = 0;
    for (size_t slot = 0; position < sweep.end && slot < room; position += tile_rows) {
        prefetch_ahead(sweep, position);
        uint32_t lanes[tile_rows];
        if (!tile({panel, sweep, sweep.rows + position, hits.keys + slot, lanes})) continue;
        __builtin_memcpy(hits.rows + slot, sweep.rows + position, sizeof lanes);
#pragma GCC unroll 8
        for (int row = 0; row < tile_rows; ++row) {  // without a branch, which could not be predicted
            hits.slots[count] = slot++;
            hits.lanes[count] = lanes[row] & used_lanes;
            count += ((lanes[row] & used_lanes) != 0) & (position + row < sweep.end);
        }
    }
    hits.count = count;
    return position;
}

inline int32_t squared_code_length(const int8_t* code, size_t width) {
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
inline bool float_tile(const TileWork& work) {
    const auto& [panel, sweep, rows, keys, lanes] = work;
    const float* codes[tile_rows];
    for (int row = 0; row < tile_rows; ++row) codes[row] = code_of<float>(*sweep.codes, rows[row]);
    for (int first = 0; first < panel.lanes; first += vector_lanes) {
        const float* packed = static_cast<const float*>(panel.data) + first;
        Floats totals[tile_rows] = {};
        for (size_t i = 0; i < sweep.codes->width; ++i) {
            const Floats queries = read<Floats>(packed + i * panel_lanes);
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
            write(keys[row].lane + first, totals[row]);
    }
    return mark_hits(work);
}

// Takes the listed rows, or else the first `count`, a group at a time. The last group repeats its last row.
template <size_t group>
struct RowGroups {
    const Codes codes;
    const uint32_t* const rows;
    const size_t count;
    size_t fetched = 0;

    [[gnu::always_inline]] void take(size_t first, const int8_t* (&code)[group]) {
        for (; rows && fetched < count && fetched < first + group + lookahead_rows; ++fetched)
            prefetch_row(codes, rows[fetched]);
        if (!rows && count * codes.stride > 8192) {  // the processor's own prefetching stops at each page
            const char* ahead = codes.data + first * codes.stride + 2048;
            for (size_t byte = 0; byte < group * codes.stride; byte += 64) prefetch_line(ahead + byte);
        }
        const int8_t* next = code_of<int8_t>(codes, rows ? rows[first] : first);
#pragma GCC unroll 8
        for (size_t i = 0; i < group; ++i) {
            code[i] = next;
            if (first + i + 1 < count) next = rows ? code_of<int8_t>(codes, rows[first + i + 1]) : next + codes.stride;
        }
    }
};

constexpr Kernels kernels_with(const char* name, Tile byte_tile, Tile narrow_tile,
                               decltype(Kernels::byte_keys) byte_keys) {
    return {name,
            {byte_tile,
             {pack_floats, sweep_with<float_tile<TileKind::float_squares>>},
             {pack_floats, sweep_with<float_tile<TileKind::float_maximum>>}},
            narrow_tile, count_within, bound_kth, insert, nearest_lanes,
            load, squared_length, euclidean, cosine, chebyshev, squared_byte_distance, encode_bytes, encode_floats, bias, add_bytes,
            byte_keys, keys_by_lane, limit_holding, places_within, link_kernels};
}

}  // namespace
}  // namespace kmlsh
