// What every tile is made of: taking it over the rows, and noting its hits.
#pragma once

#include "simd/kernels.hpp"
#include "simd/registers.hpp"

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

// For codes of 32-bit words. Layout: [word][lane]. Unused lanes repeat the first query.
void pack_words(const Codes& queries, const uint32_t* rows, Panel& panel) {
    char* packed = static_cast<char*>(panel.data);
    for (int lane = 0; lane < panel_lanes; ++lane) {
        const char* code = code_of<char>(queries, rows[lane < panel.lanes ? lane : 0]);
        for (size_t i = 0, width = queries.width; i < width; ++i) write(packed + 4 * (i * panel_lanes + lane), read<uint32_t>(code + 4 * i));
    }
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

}  // namespace
}  // namespace kmlsh
