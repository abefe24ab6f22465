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

inline Ints lower(Ints a, Ints b) { return a < b ? a : b; }
inline Ints higher(Ints a, Ints b) { return a > b ? a : b; }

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
size_t sweep_with(const Panel& panel, const Sweep& sweep, size_t position, size_t room, Hits& hits) {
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
            *reinterpret_cast<Floats*>(keys[row].lane + first) = totals[row];
    }
    return mark_hits(work);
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

// The k-th least of some groups' least keys. With 4k groups, few hold two of the k nearest rows.
void bound_kth(const LaneInts* keys, const uint32_t* list, size_t length, size_t k, LaneInts* least) {
    constexpr int vectors = panel_lanes / vector_lanes;
    const size_t group_rows = length / (4 * k) + 1;
    Ints* sorted = reinterpret_cast<Ints*>(least);
    for (size_t i = 0; i < k * vectors; ++i) sorted[i] = Ints{} + INT32_MAX;
    for (size_t first = 0; first < length; first += group_rows) {
        Ints entering[vectors];
        for (int v = 0; v < vectors; ++v) entering[v] = Ints{} + INT32_MAX;
        for (size_t i = first; i < first + group_rows && i < length; ++i)
            for (int v = 0; v < vectors; ++v) entering[v] = lower(entering[v], vector_at(keys[list[i]].lane, v * vector_lanes));
        for (size_t place = 0; place < k; ++place) {
            for (int v = 0; v < vectors; ++v) {
                const Ints held = sorted[place * vectors + v];
                sorted[place * vectors + v] = lower(held, entering[v]);
                entering[v] = higher(held, entering[v]);
            }
        }
    }
}

// Every place takes its own entry, the one before it or the new one, so no branch is mispredicted.
bool insert(uint64_t* list, size_t length, uint64_t entry) {
    typedef uint64_t Entries __attribute__((vector_size(vector_bytes), aligned(8), may_alias));
    constexpr size_t width = vector_bytes / 8;
    const auto at = [=](ptrdiff_t place) -> Entries& { return *reinterpret_cast<Entries*>(list + place); };
    const auto after_insertion = [=](ptrdiff_t place) {
        const Entries pushed = at(place - 1) > entry ? at(place - 1) : entry;
        return at(place) < pushed ? at(place) : pushed;
    };
    auto seen = at(length - width) == entry;
    for (size_t place = 0; place + width < length; place += width) seen |= at(place) == entry;
    if (lanes_within(Ints(seen), Ints{} - 1)) return false;
    const Entries first = after_insertion(0);  // before its neighbour, which may overlap it, changes
    for (size_t end = length; end > width; end -= width) at(end - width) = after_insertion(end - width);
    at(0) = first;
    return true;
}

constexpr Kernels kernels_with(const char* name, Tile byte_tile) {
    return {name,
            {byte_tile,
             {pack_floats, sweep_with<float_tile<TileKind::float_squares>>},
             {pack_floats, sweep_with<float_tile<TileKind::float_maximum>>}},
            count_within, bound_kth, insert,
            load, squared_length, distance, squared_byte_distance, encode_bytes, encode_floats, bias, add_bytes};
}

}  // namespace
}  // namespace kmlsh
