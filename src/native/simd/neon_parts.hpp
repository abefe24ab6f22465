// What the two NEON kernels share. Neither multiplies unsigned by signed bytes, so they leave the
// rows' biases aside: key = the query's squared length + the row's - 2 * dot(query, row).
#pragma once

#include <arm_neon.h>

constexpr int vector_bytes = 16;
#include "simd/tile_parts.hpp"

namespace kmlsh {
namespace {

// Adds the squares of sixteen unsigned bytes, to any of the lanes; defined by the including file.
inline void add_squares(uint32x4_t& totals, uint8x16_t sizes);

inline uint32_t lanes_within(Ints keys, Ints limits) {
    return vaddvq_s32(int32x4_t((keys <= limits) & Ints{1, 2, 4, 8}));
}

// For each set of lanes, the places of their bytes, and their number.
constexpr struct Gatherings {
    uint8_t bytes[16][vector_bytes] = {}, counts[16] = {};
    constexpr Gatherings() {
        for (int lanes = 0; lanes < 16; ++lanes) {
            int taken = 0;
            for (int byte = 0; byte < vector_bytes; ++byte)
                if (lanes >> byte / 4 & 1) bytes[lanes][taken++] = byte;
            counts[lanes] = taken / 4;
        }
    }
} gatherings;

inline size_t append(uint32_t lanes, Ints values, void* list) {
    write(list, vqtbl1q_u8(uint8x16_t(values), vld1q_u8(gatherings.bytes[lanes])));
    return gatherings.counts[lanes];
}

inline void transpose(Ints (&words)[4]) {
#pragma GCC unroll 2
    for (int round = 0; round < 2; ++round) {
        const int32x4_t a = int32x4_t(words[0]), b = int32x4_t(words[1]), c = int32x4_t(words[2]), d = int32x4_t(words[3]);
        words[0] = Ints(vzip1q_s32(a, c)), words[1] = Ints(vzip2q_s32(a, c));
        words[2] = Ints(vzip1q_s32(b, d)), words[3] = Ints(vzip2q_s32(b, d));
    }
}

inline Floats roots(Floats squares) { return Floats(vsqrtq_f32(float32x4_t(squares))); }

inline int32_t least_lane(Ints keys) { return vminvq_s32(int32x4_t(keys)); }

inline int32x4_t add_pairs(int32x4_t a, int32x4_t b) { return vpaddq_s32(a, b); }
inline uint32x4_t add_pairs(uint32x4_t a, uint32x4_t b) { return vpaddq_u32(a, b); }

// The sum of each of four registers' lanes. Sums keep their instruction's own type until here, since
// GCC would make a converted copy of each on every turn of its loop.
template <class Sums>
inline Ints four_sums(const Sums* parts) { return Ints(add_pairs(add_pairs(parts[0], parts[1]), add_pairs(parts[2], parts[3]))); }

// The 16 bytes from `start`, with zeros past the row's end.
[[gnu::always_inline]] inline int8x16_t load_part(const int8_t* code, size_t start, size_t width) {
    if (start + 16 <= width) return vld1q_s8(code + start);
    Ints words = {read<int32_t>(code + start)};
    if (start + 4 < width) words[1] = read<int32_t>(code + start + 4);
    if (start + 8 < width) words[2] = read<int32_t>(code + start + 8);
    return int8x16_t(words);
}

// Calls `step` with the bounds of each 16 bytes of a row, so that only the last call checks them.
template <class Step>
[[gnu::always_inline]] inline void for_each_part(size_t width, Step step) {
    size_t start = 0;
    for (; start + 16 <= width; start += 16) step(start, start + 16);
    if (start < width) step(start, width);
}

// Writes eight rows' squared distances from the point whose parts are given by `point`.
template <class Point>
[[gnu::always_inline]] inline void eight_squares(const int8_t* const* code, size_t width, int32_t* squares, Point point) {
    uint32x4_t totals[8] = {};
    for_each_part(width, [&](size_t start, size_t end) __attribute__((always_inline)) {
        const int8x16_t part = point(start, end);
#pragma GCC unroll 8
        for (int row = 0; row < 8; ++row)
            add_squares(totals[row], uint8x16_t(vabdq_s8(part, load_part(code[row], start, end))));
    });
    write(squares, four_sums(totals)), write(squares + 4, four_sums(totals + 4));
}

void byte_keys(const int8_t* query, const Codes& codes, const uint32_t* rows, size_t count, int32_t* keys) {
    RowGroups<8> groups{codes, rows, count};
    for (size_t first = 0; first < count; first += 8) {
        const int8_t* code[8];
        groups.take(first, code);
        eight_squares(code, codes.width, keys + first, [=](size_t start, size_t end) { return load_part(query, start, end); });
    }
}

// Hands `place` each 16 bytes of each four queries, and sets their bases. Unused lanes repeat the first query.
template <class Place>
[[gnu::always_inline]] inline void pack_with(const Codes& queries, const uint32_t* rows, Panel& panel, Place place) {
    for (int first = 0; first < panel.lanes; first += 4) {
        const int8_t* code[4];
        for (int lane = 0; lane < 4; ++lane)
            code[lane] = code_of<int8_t>(queries, rows[first + lane < panel.lanes ? first + lane : 0]);
        uint32x4_t bases[4] = {};
        for_each_part(queries.width, [&](size_t start, size_t end) __attribute__((always_inline)) {
            Ints parts[4];
#pragma GCC unroll 4
            for (int lane = 0; lane < 4; ++lane) {
                parts[lane] = Ints(load_part(code[lane], start, end));
                add_squares(bases[lane], uint8x16_t(vabsq_s8(int8x16_t(parts[lane]))));
            }
            place(first, start, parts, bases);
        });
        write(panel.base + first, four_sums(bases));
    }
}

// A tile's rows.
struct TileRows {
    const int8_t* code[tile_rows];
    int32_t squares[tile_rows];

    [[gnu::always_inline]] explicit TileRows(const TileWork& work) {
#pragma GCC unroll 8
        for (int row = 0; row < tile_rows; ++row) code[row] = code_of<int8_t>(*work.sweep.codes, work.rows[row]);
        eight_squares(code, work.sweep.codes->width, squares, [](size_t, size_t) { return vdupq_n_s8(0); });
    }
};

// Writes the keys of some rows with four lanes. Returns lanes that are all ones where one is within its query's limit.
template <int count>
[[gnu::always_inline]] inline Ints write_keys(const TileWork& work, const TileRows& rows, int first_row, int first_lane,
                                              const int32x4_t (&dots)[count]) {
    const Ints base = vector_at(work.panel.base, first_lane);
    Ints least = Ints{} + INT32_MAX;
#pragma GCC unroll 8
    for (int row = 0; row < count; ++row) {
        const Ints keys = base + rows.squares[first_row + row] - 2 * Ints(dots[row]);
        write(work.keys[first_row + row].lane + first_lane, keys);
        least = lower(least, keys);
    }
    return least <= vector_at(work.panel.limit, first_lane);
}

// As mark_hits, with a row's 32 answers narrowed to bytes and then to bits. Unused lanes read the first keys.
[[gnu::always_inline]] inline bool mark_byte_hits(const TileWork& work, Ints within) {
    if (!work.sweep.row_limits && !vmaxvq_u32(uint32x4_t(within))) return false;
    const uint8x16_t bits = uint8x16_t(vdupq_n_u64(0x8040201008040201));
    int firsts[8];
    Ints limits[8];
#pragma GCC unroll 8
    for (int v = 0; v < 8; ++v)
        firsts[v] = 4 * v < work.panel.lanes ? 4 * v : 0, limits[v] = vector_at(work.panel.limit, firsts[v]);
    uint32_t any = 0;
    for (int row = 0; row < tile_rows; ++row) {
        const Ints own_limit = Ints{} + row_limit(work.sweep, work.rows[row]);
        const auto four = [&](int v) {
            return uint16x8_t(vector_at(work.keys[row].lane, firsts[v]) <= higher(limits[v], own_limit));
        };
        const auto eight = [&](int v) { return uint8x16_t(vuzp1q_u16(four(v), four(v + 1))); };
        uint8x16_t hits = vpaddq_u8(vuzp1q_u8(eight(0), eight(2)) & bits, vuzp1q_u8(eight(4), eight(6)) & bits);
        hits = vpaddq_u8(hits, hits);
        any |= work.lanes[row] = uint32x4_t(vpaddq_u8(hits, hits))[0];
    }
    return any;
}

}  // namespace
}  // namespace kmlsh
