// The byte tiles for NEON without dot products. Eight products an instruction are summed in 16 bits
// for as long as they fit: a whole chunk of narrow codes, and two of any others.
#include "simd/neon_parts.hpp"

namespace kmlsh {
namespace {

inline void add_squares(uint32x4_t& totals, uint8x16_t sizes) {
    const uint8x8_t low = vget_low_u8(sizes);
    totals = vpadalq_u16(vpadalq_u16(totals, vmull_u8(low, low)), vmull_high_u8(sizes, sizes));
}

inline void add_products(int16x8_t& sums, int8x16_t a, int8x16_t b) {
    sums = vmlal_high_s8(vmlal_s8(sums, vget_low_s8(a), vget_low_s8(b)), a, b);
}

inline void add_widened(int32x4_t& totals, int16x8_t sums) { totals = vpadalq_s16(totals, sums); }

inline Ints bit_counts(Ints words) { return Ints(vpaddlq_u16(vpaddlq_u8(vcntq_u8(uint8x16_t(words))))); }

// Layout: [four lanes][16 coordinates][lane], padded with zeros.
inline int8_t* packed_lanes(const Panel& panel, size_t width, int first_lane) {
    return static_cast<int8_t*>(panel.data) + first_lane * ((width + 15) / 16 * 16);
}

// The sum of two products of -128 would not fit, but any difference does. So in a part of a full-range row, the
// last eight values x are held as -1 - x, and their products subtracted. That adds the query's own values
// to the dot product, which its base makes up for.
template <bool narrow>
void pack_bytes(const Codes& queries, const uint32_t* rows, Panel& panel) {
    pack_with(queries, rows, panel, [&](int first, size_t start, Ints (&parts)[4], uint32x4_t* bases) {
#pragma GCC unroll 4
        for (int lane = 0; lane < 4; ++lane) {
            write(packed_lanes(panel, queries.width, first) + 4 * start + 16 * lane, parts[lane]);
            if (!narrow) bases[lane] += uint32x4_t(vpaddlq_s16(vshll_high_n_s8(int8x16_t(parts[lane]), 1)));
        }
    });
}

// Layout: [16 coordinates][row], padded like the queries.
template <bool narrow>
inline void copy_rows(const TileRows& rows, size_t width, int8_t* copy) {
    const int8x16_t flipped = vcombine_s8(vdup_n_s8(0), vdup_n_s8(narrow ? 0 : -1));
    for_each_part(width, [&](size_t start, size_t end) __attribute__((always_inline)) {
#pragma GCC unroll 8
        for (int row = 0; row < tile_rows; ++row)
            write(copy + tile_rows * start + 16 * row, load_part(rows.code[row], start, end) ^ flipped);
    });
}

// Calls `add` with the sum and the parts of each of four rows and four queries, for `size` coordinates.
template <class Sums, class Add>
[[gnu::always_inline]] inline void add_block(Sums (&sums)[4][4], const int8_t* rows, const int8_t* queries, size_t size, Add add) {
    for (const int8_t* end = queries + 4 * size; queries < end; queries += 4 * 16, rows += tile_rows * 16) {
#pragma GCC unroll 16
        for (int i = 0; i < 16; ++i) add(sums[i / 4][i % 4], vld1q_s8(rows + 16 * (i / 4)), vld1q_s8(queries + 16 * (i % 4)));
    }
}

[[gnu::always_inline]] inline void full_dots(const int8_t* rows, const int8_t* queries, size_t width, int32x4_t (&dots)[4]) {
    int32x4_t totals[4][4] = {};
    add_block(totals, rows, queries, width, [](int32x4_t& total, int8x16_t row, int8x16_t query) {
        add_widened(total, vmlsl_high_s8(vmull_s8(vget_low_s8(row), vget_low_s8(query)), row, query));
    });
#pragma GCC unroll 4
    for (int row = 0; row < 4; ++row) dots[row] = int32x4_t(four_sums(totals[row]));
}

// Each sum, and each two neighbours' too, holds only even pairs of coordinates or only odd ones.
[[gnu::always_inline]] inline void narrow_dots(const int8_t* rows, const int8_t* queries, size_t width, int32x4_t (&dots)[4]) {
    for (size_t first = 0; first < width; first += narrow_chunk) {
        int16x8_t sums[4][4] = {};
        const size_t size = width - first < narrow_chunk ? width - first : narrow_chunk;
        add_block(sums, rows + tile_rows * first, queries + 4 * first, size,
                  [](int16x8_t& sum, int8x16_t row, int8x16_t query) { add_products(sum, row, query); });
#pragma GCC unroll 4
        for (int row = 0; row < 4; ++row) {
            const auto two = [&](int lane) { return vpaddlq_s16(vpaddq_s16(sums[row][lane], sums[row][lane + 1])); };
            dots[row] += add_pairs(two(0), two(2));
        }
    }
}

template <bool narrow>
inline bool byte_tile(const TileWork& work) {
    const TileRows rows(work);
    const size_t width = work.sweep.codes->width;
    int8_t* const copy = static_cast<int8_t*>(work.sweep.scratch);
    copy_rows<narrow>(rows, width, copy);
    Ints within = {};
    for (int lane = 0; lane < work.panel.lanes; lane += 4) {
#pragma GCC unroll 1
        for (int row = 0; row < tile_rows; row += 4) {
            int32x4_t dots[4] = {};
            if constexpr (narrow) narrow_dots(copy + 16 * row, packed_lanes(work.panel, width, lane), width, dots);
            else full_dots(copy + 16 * row, packed_lanes(work.panel, width, lane), width, dots);
            within |= write_keys(work, rows, row, lane, dots);
        }
    }
    return mark_byte_hits(work, within);
}

// Products of halves and bytes are small, so those of four registers are summed in 16 bits.
[[gnu::always_inline]] inline void eight_small_dots(const RoundedQuery& query, const uint8_t* const* codes, size_t bytes,
                                                    int32_t* dots) {
    int32x4_t totals[8] = {};
    for (size_t start = 0; start < bytes;) {
        int16x8_t sums[8] = {};
        for (const size_t end = bytes - start < 64 ? bytes : start + 64; start < end; start += 16) {
            const int8x16_t low = vld1q_s8(query.low + start), high = vld1q_s8(query.high + start);
#pragma GCC unroll 8
            for (int row = 0; row < 8; ++row) {
                const uint8x16_t both = vld1q_u8(codes[row] + start);
                add_products(sums[row], int8x16_t(both & 15), low), add_products(sums[row], int8x16_t(both >> 4), high);
            }
        }
#pragma GCC unroll 8
        for (int row = 0; row < 8; ++row) add_widened(totals[row], sums[row]);
    }
    write(dots, four_sums(totals)), write(dots + 4, four_sums(totals + 4));
}

}  // namespace

extern const Kernels neon_kernels = kernels_with("neon", {pack_bytes<false>, sweep_with<byte_tile<false>>},
                                                 {pack_bytes<true>, sweep_with<byte_tile<true>>}, byte_keys);

}  // namespace kmlsh
