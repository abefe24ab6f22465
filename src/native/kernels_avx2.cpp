// The byte tile for AVX2. It multiplies int16 pairs, because maddubs saturates on full-range bytes.
#include <immintrin.h>

constexpr int vector_bytes = 32;
#include "tile_parts.hpp"

namespace kmlsh {
namespace {

inline uint32_t lanes_within(Ints keys, Ints limits) {
    return ~_mm256_movemask_ps(__m256(keys > limits)) & 0xff;
}

// Layout: [pair of coordinates][lane], as two int16.
void pack_bytes(const Codes& queries, const uint32_t* rows, Panel& panel) {
    int32_t* __restrict packed = static_cast<int32_t*>(panel.data);
    const size_t width = queries.width;
    for (int lane = 0; lane < panel.lanes; ++lane) {
        const int8_t* __restrict code = code_of<int8_t>(queries, rows[lane]);
        for (size_t pair = 0; pair < width / 2; ++pair)
            packed[pair * panel_lanes + lane] = (code[2 * pair] + 128) | (code[2 * pair + 1] + 128) << 16;
        panel.base[lane] = squared_code_length(code, width);
    }
}

inline void widen(const int8_t* code, size_t width, int16_t* wide) {
    size_t i = 0;
    for (; i + 16 <= width; i += 16)
        _mm256_storeu_si256(reinterpret_cast<__m256i*>(wide + i),
                            _mm256_cvtepi8_epi16(_mm_loadu_si128(reinterpret_cast<const __m128i*>(code + i))));
    for (; i < width; i += 4) _mm_storeu_si64(wide + i, _mm_cvtepi8_epi16(_mm_loadu_si32(code + i)));
}

// Four rows against `vectors` * 8 lanes: as much as sixteen registers hold.
template <int vectors>
inline void block_keys(const TileWork& work, int first_row, int first_lane) {
    const auto& [panel, sweep, rows, keys, lanes] = work;
    const size_t width = sweep.codes->width;
    const int16_t* wide = static_cast<const int16_t*>(sweep.scratch) + first_row * width;
    const int32_t* packed = static_cast<const int32_t*>(panel.data) + first_lane;
    Ints dots[4][vectors] = {};
#pragma GCC unroll 2
    for (size_t i = 0; i < width; i += 2, packed += panel_lanes) {
#pragma GCC unroll 4
        for (int row = 0; row < 4; ++row) {
            const __m256i pair = _mm256_broadcastd_epi32(_mm_loadu_si32(wide + row * width + i));
#pragma GCC unroll 2
            for (int v = 0; v < vectors; ++v)
                dots[row][v] += Ints(_mm256_madd_epi16(__m256i(vector_at(packed, 8 * v)), pair));
        }
    }
#pragma GCC unroll 4
    for (int row = 0; row < 4; ++row)
#pragma GCC unroll 2
        for (int v = 0; v < vectors; ++v)
            *reinterpret_cast<Ints*>(keys[first_row + row].lane + first_lane + 8 * v) =
                vector_at(panel.base, first_lane + 8 * v) + sweep.codes->bias[rows[first_row + row]] -
                2 * dots[row][v];
}

inline bool byte_tile(const TileWork& work) {
    const auto& [panel, sweep, rows, keys, lanes] = work;
    const size_t width = sweep.codes->width;
    for (int row = 0; row < tile_rows; ++row)
        widen(code_of<int8_t>(*sweep.codes, rows[row]), width, static_cast<int16_t*>(sweep.scratch) + row * width);
    for (int lane = 0; lane < panel.lanes; lane += 16) {
        for (int row = 0; row < tile_rows; row += 4) {
            if (panel.lanes - lane > 8) block_keys<2>(work, row, lane);
            else block_keys<1>(work, row, lane);
        }
    }
    return mark_hits(work);
}

}  // namespace

const Kernels avx2_kernels = kernels_with("avx2", {pack_bytes, sweep_with<byte_tile>});

}  // namespace kmlsh
