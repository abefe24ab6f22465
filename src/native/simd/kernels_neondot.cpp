// The byte tile for NEON with dot products: four queries times four bytes of a row, 16 an instruction.
#include "simd/neon_parts.hpp"

namespace kmlsh {
namespace {

inline void add_squares(uint32x4_t& totals, uint8x16_t sizes) { totals = vdotq_u32(totals, sizes, sizes); }

inline void add_dots(int32x4_t& totals, int8x16_t a, int8x16_t b) { totals = vdotq_s32(totals, a, b); }

inline Ints bit_counts(Ints words) { return Ints(vdotq_u32(vdupq_n_u32(0), vcntq_u8(uint8x16_t(words)), vdupq_n_u8(1))); }

// Layout: [four coordinates][lane], padded with zeros to 16 coordinates.
void pack_bytes(const Codes& queries, const uint32_t* rows, Panel& panel) {
    LaneInts* const packed = static_cast<LaneInts*>(panel.data);
    pack_with(queries, rows, panel, [=](int first, size_t start, Ints (&parts)[4], uint32x4_t*) {
        transpose(parts);
#pragma GCC unroll 4
        for (int word = 0; word < 4; ++word) write(packed[start / 4 + word].lane + first, parts[word]);
    });
}

// Adds the products of one word of each row's part with the queries.
template <int word, int vectors, int count>
[[gnu::always_inline]] inline void add_word(int32x4_t (&dots)[vectors][count], const int32_t* packed, const int8x16_t* parts) {
#pragma GCC unroll 4
    for (int v = 0; v < vectors; ++v) {
        const int8x16_t queries = read<int8x16_t>(packed + word * panel_lanes + 4 * v);
#pragma GCC unroll 8
        for (int row = 0; row < count; ++row)
            dots[v][row] = vdotq_laneq_s32(dots[v][row], queries, parts[row], word);
    }
}

// `count` rows at a time against `vectors` * 4 lanes: up to sixteen sums, which keep four pipes busy.
template <int vectors, int count>
[[gnu::always_inline]] inline Ints block_keys(const TileWork& work, const TileRows& rows, int first_lane) {
    const size_t width = work.sweep.codes->width;
    Ints within = {};
#pragma GCC unroll 1
    for (int first_row = 0; first_row < tile_rows; first_row += count) {
        const int8_t* const* code = rows.code + first_row;
        const int32_t* packed = static_cast<const int32_t*>(work.panel.data) + first_lane;
        int32x4_t dots[vectors][count] = {};
        int8x16_t parts[count];
        size_t start = 0;
        for (; start + 16 <= width; start += 16, packed += 4 * panel_lanes) {
#pragma GCC unroll 8
            for (int row = 0; row < count; ++row) parts[row] = vld1q_s8(code[row] + start);
            add_word<0>(dots, packed, parts), add_word<1>(dots, packed, parts);
            add_word<2>(dots, packed, parts), add_word<3>(dots, packed, parts);
        }
        for (; start < width; start += 4, packed += panel_lanes) {
#pragma GCC unroll 8
            for (int row = 0; row < count; ++row) parts[row] = int8x16_t(vdupq_n_s32(read<int32_t>(code[row] + start)));
            add_word<0>(dots, packed, parts);
        }
#pragma GCC unroll 4
        for (int v = 0; v < vectors; ++v) within |= write_keys(work, rows, first_row, first_lane + 4 * v, dots[v]);
    }
    return within;
}

inline bool byte_tile(const TileWork& work) {
    const TileRows rows(work);
    const int lanes = work.panel.lanes;
    Ints within = {};
    int lane = 0;
    for (; lanes - lane > 12; lane += 16) within |= block_keys<4, 4>(work, rows, lane);
    if (lanes - lane > 4) within |= block_keys<2, 8>(work, rows, lane), lane += 8;
    if (lanes > lane) within |= block_keys<1, 8>(work, rows, lane);
    return mark_byte_hits(work, within);
}

[[gnu::always_inline]] inline void eight_small_dots(const RoundedQuery& query, const uint8_t* const* codes, size_t bytes,
                                                    int32_t* dots) {
    int32x4_t totals[8] = {};
    for (size_t start = 0; start < bytes; start += 16) {
        const int8x16_t low = vld1q_s8(query.low + start), high = vld1q_s8(query.high + start);
#pragma GCC unroll 8
        for (int row = 0; row < 8; ++row) {
            const uint8x16_t both = vld1q_u8(codes[row] + start);
            add_dots(totals[row], int8x16_t(both & 15), low), add_dots(totals[row], int8x16_t(both >> 4), high);
        }
    }
    write(dots, four_sums(totals)), write(dots + 4, four_sums(totals + 4));
}

}  // namespace

extern const Kernels neondot_kernels =
    kernels_with("neondot", {pack_bytes, sweep_with<byte_tile>}, {pack_bytes, sweep_with<byte_tile>}, byte_keys);

}  // namespace kmlsh
