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

// The most bits that may differ within a limit.
inline int16_t count_at(int32_t limit) {
    constexpr int32_t key_of_most = 0x46fffe00;  // 32,767
    return limit < 0 ? -1 : limit > key_of_most ? INT16_MAX : int16_t(read<float>(&limit));
}

// The scratch holds the lanes' limits, as counts.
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
    const auto write_keys = [&](int row) {
        const int32_t size = size_of<kind>(code_of<uint32_t>(*work.sweep.codes, work.rows[row]), width);
#pragma GCC unroll 4
        for (int first = 0; first < panel_lanes; first += vector_lanes) {
            const __m256i both = __m256i(totals[row][first / 16]);
            const __m128i half = first % 16 ? _mm256_extracti128_si256(both, 1) : _mm256_castsi256_si128(both);
            const Ints sizes = vector_at(work.panel.base, first) + size;
            write(work.keys[row].lane + first, bit_keys_of<kind>(Ints(_mm256_cvtepu16_epi32(half)), sizes));
        }
    };
    const int16_t* limits = static_cast<const int16_t*>(sweep.scratch);
    uint32_t any = 0;
#pragma GCC unroll 8
    for (int row = 0; kind == TileKind::hamming && row < tile_rows; ++row) {
        Shorts beyond[2];
        for (int half = 0; half < 2; ++half) beyond[half] = totals[row][half] > read<Shorts>(limits + 16 * half);
        for (int half = 0; sweep.row_limits && half < 2; ++half)
            beyond[half] &= totals[row][half] > count_at(row_limit(sweep, rows[row]));
        const __m256i bytes = _mm256_packs_epi16(__m256i(beyond[0]), __m256i(beyond[1]));
        any |= lanes[row] = ~_mm256_movemask_epi8(_mm256_permute4x64_epi64(bytes, 0xd8));
    }
    if (kind == TileKind::hamming && !any) return false;
#pragma GCC unroll 8
    for (int row = 0; row < tile_rows; ++row) write_keys(row);
    return kind == TileKind::hamming || mark_hits(work);
}

template <TileKind kind>
size_t sweep_bit_bytes(const Panel& panel, const Sweep& sweep, size_t position, size_t room, TileHits& hits) {
    const size_t width = sweep.codes->width;
    if (!goes_by_bytes(panel.lanes, width)) return sweep_bits<kind>(panel, sweep, position, room, hits);
    int16_t limits[panel_lanes];
    for (int lane = 0; lane < panel_lanes; ++lane) limits[lane] = count_at(panel.limit[lane]);
    Sweep limited = sweep;
    limited.scratch = limits;
    if (width == 2) return sweep_with<bit_byte_tile<kind, 2>>(panel, limited, position, room, hits);
    return sweep_with<bit_byte_tile<kind, 0>>(panel, limited, position, room, hits);
}

template <TileKind kind>
constexpr BitKernels by_bytes{{pack_bit_bytes, sweep_bit_bytes<kind>}, bit_keys<kind>, bit_distance<kind, double>};

const BitKernels& avx2_bit_kernels(TileKind kind) {
    return kind == TileKind::hamming ? by_bytes<TileKind::hamming> : by_bytes<TileKind::jaccard>;
}

}  // namespace
}  // namespace kmlsh
