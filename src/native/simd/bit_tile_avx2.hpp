// The tile for bits on AVX2, which cannot count the bits of a vector. Each of the 32 lanes is a byte, and a
// row's byte picks the two tables in which the lanes look up how many bits of each half differ.
#pragma once

#include <immintrin.h>

#include "simd/bit_loops.hpp"

namespace kmlsh {
namespace {

constexpr struct HalfDistances {
    alignas(32) uint8_t from[256][2][16] = {};
    constexpr HalfDistances() {
        for (int byte = 0; byte < 256; ++byte)
            for (int half = 0; half < 32; ++half)
                from[byte][half / 16][half % 16] = __builtin_popcount((byte >> half / 16 * 4 ^ half) & 15);
    }
} half_distances;

typedef int16_t Shorts __attribute__((vector_size(32)));

// Counts are held in 16 bits.
inline bool goes_by_bytes(int lanes, size_t width) { return lanes > vector_lanes && width < 1024; }

// Layout: [byte][lane]. Unused lanes repeat the first query.
void pack_bit_bytes(const Codes& queries, const uint32_t* rows, Panel& panel) {
    if (!goes_by_bytes(panel.lanes, queries.width)) return pack_bits(queries, rows, panel);
    uint8_t* __restrict packed = static_cast<uint8_t*>(panel.data);
    for (int lane = 0; lane < panel_lanes; ++lane) {
        const uint8_t* code = code_of<uint8_t>(queries, rows[lane < panel.lanes ? lane : 0]);
        for (size_t i = 0, bytes = queries.stride; i < bytes; ++i) packed[i * panel_lanes + lane] = code[i];
    }
    note_sizes(queries, rows, panel);
}

template <TileKind kind, size_t fixed_width>
[[gnu::always_inline]] inline bool bit_byte_tile(const TileWork& work) {
    const auto& [panel, sweep, rows, keys, lanes] = work;
    const size_t width = fixed_width ? fixed_width : sweep.codes->width, bytes = 4 * width;
    const uint8_t* codes[tile_rows];
#pragma GCC unroll 8
    for (int row = 0; row < tile_rows; ++row) codes[row] = code_of<uint8_t>(*sweep.codes, rows[row]);
    Shorts totals[tile_rows][2] = {};
    for (size_t i = 0; i < bytes;) {
        __m256i counts[tile_rows] = {};
#pragma GCC unroll 1
        for (const size_t end = bytes - i < 31 ? bytes : i + 31; i < end; ++i) {  // more could overflow a byte
            const Ints both = read<Ints>(static_cast<const char*>(panel.data) + i * panel_lanes);
            const __m256i halves[] = {__m256i(both & 0x0f0f0f0f), __m256i(both >> 4 & 0x0f0f0f0f)};
#pragma GCC unroll 16
            for (int turn = 0; turn < 2 * tile_rows; ++turn) {
                const __m256i table = _mm256_broadcastsi128_si256(read<__m128i>(half_distances.from[codes[turn / 2][i]][turn % 2]));
                counts[turn / 2] = _mm256_add_epi8(counts[turn / 2], _mm256_shuffle_epi8(table, halves[turn % 2]));
            }
        }
#pragma GCC unroll 8
        for (int row = 0; row < tile_rows; ++row) {
            totals[row][0] += Shorts(_mm256_cvtepu8_epi16(_mm256_castsi256_si128(counts[row])));
            totals[row][1] += Shorts(_mm256_cvtepu8_epi16(_mm256_extracti128_si256(counts[row], 1)));
        }
    }
    const auto widened = [](const Shorts* both, int first) {
        return Ints(_mm256_cvtepu16_epi32(read<__m128i>(reinterpret_cast<const int16_t*>(both) + first)));
    };
    if (kind == TileKind::hamming && !sweep.row_limits) {
        Shorts least[2] = {totals[0][0], totals[0][1]};
#pragma GCC unroll 16
        for (int turn = 2; turn < 2 * tile_rows; ++turn)
            least[turn % 2] = totals[turn / 2][turn % 2] < least[turn % 2] ? totals[turn / 2][turn % 2] : least[turn % 2];
        Ints within = {};
#pragma GCC unroll 4
        for (int first = 0; first < panel_lanes; first += vector_lanes)
            within |= Ints(__builtin_convertvector(widened(least, first), Floats)) <= vector_at(panel.limit, first);
        if (_mm256_testz_si256(__m256i(within), __m256i(within))) return false;
    }
#pragma GCC unroll 8
    for (int row = 0; row < tile_rows; ++row) {
        const int32_t size = size_of<kind>(code_of<uint32_t>(*sweep.codes, rows[row]), width);
        for (int first = 0; first < panel_lanes; first += vector_lanes)
            write(keys[row].lane + first, bit_keys_of<kind>(widened(totals[row], first), vector_at(panel.base, first) + size));
    }
    return mark_hits(work);
}

template <TileKind kind>
size_t sweep_bit_bytes(const Panel& panel, const Sweep& sweep, size_t position, size_t room, TileHits& hits) {
    const size_t width = sweep.codes->width;
    if (!goes_by_bytes(panel.lanes, width)) return sweep_bits<kind>(panel, sweep, position, room, hits);
    if (width == 2) return sweep_with<bit_byte_tile<kind, 2>>(panel, sweep, position, room, hits);
    return sweep_with<bit_byte_tile<kind, 0>>(panel, sweep, position, room, hits);
}

template <TileKind kind>
constexpr BitKernels by_bytes{{pack_bit_bytes, sweep_bit_bytes<kind>}, bit_keys<kind>, bit_distance<kind, double>};

const BitKernels& avx2_bit_kernels(TileKind kind) {
    return kind == TileKind::hamming ? by_bytes<TileKind::hamming> : by_bytes<TileKind::jaccard>;
}

}  // namespace
}  // namespace kmlsh
