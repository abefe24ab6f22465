// The byte tile for AVX2. It multiplies int16 pairs, because maddubs saturates on full-range bytes.
#include <immintrin.h>

constexpr int vector_bytes = 32;
#include "tile_parts.hpp"

namespace kmlsh {
namespace {

inline uint32_t lanes_within(Ints keys, Ints limits) {
    return ~_mm256_movemask_ps(__m256(keys > limits)) & 0xff;
}

inline void add_products(Ints& totals, Ints a, Ints b) { totals += Ints(_mm256_madd_epi16(__m256i(a), __m256i(b))); }

inline void transpose(__m256i (&words)[8]) {
#pragma GCC unroll 2
    for (int round = 0; round < 2; ++round) {  // within each half of the registers
        __m256i zipped[8];
#pragma GCC unroll 4
        for (int i = 0; i < 4; ++i) {
            const int first = i / 2 * 4 + i % 2;
            zipped[2 * i] = _mm256_unpacklo_epi32(words[first], words[first + 2]);
            zipped[2 * i + 1] = _mm256_unpackhi_epi32(words[first], words[first + 2]);
        }
#pragma GCC unroll 8
        for (int i = 0; i < 8; ++i) words[i] = zipped[i];
    }
#pragma GCC unroll 4
    for (int i = 0; i < 4; ++i) {
        const __m256i low = _mm256_permute2x128_si256(words[i], words[i + 4], 0x20);
        words[i + 4] = _mm256_permute2x128_si256(words[i], words[i + 4], 0x31);
        words[i] = low;
    }
}

// Sixteen coordinates as int16, with zeros past the row's end.
inline __m256i load_wide(const int8_t* code, size_t start, size_t width) {
    const __m128i inside = _mm_cmpgt_epi32(_mm_set1_epi32((width - start) / 4), _mm_setr_epi32(0, 1, 2, 3));
    const int* words = reinterpret_cast<const int*>(code + start);
    return _mm256_cvtepi8_epi16(start + 16 <= width ? read<__m128i>(words) : _mm_maskload_epi32(words, inside));
}

// Layout: [pair of coordinates][lane], as two int16. Unused lanes repeat the first query.
void pack_bytes(const Codes& queries, const uint32_t* rows, Panel& panel) {
    for (int first = 0; first < panel.lanes; first += 8) {
        const int8_t* codes[8];
        for (int lane = 0; lane < 8; ++lane)
            codes[lane] = code_of<int8_t>(queries, rows[first + lane < panel.lanes ? first + lane : 0]);
        int32_t* packed = static_cast<int32_t*>(panel.data) + first;
        Ints squares = {};
        for (size_t start = 0; start < queries.width; start += 16) {
            __m256i pairs[8];
#pragma GCC unroll 8
            for (int lane = 0; lane < 8; ++lane) pairs[lane] = load_wide(codes[lane], start, queries.width);
            transpose(pairs);
#pragma GCC unroll 8
            for (size_t pair = 0; pair < 8; ++pair) {
                if (start + 2 * pair >= queries.width) break;
                write(packed + (start / 2 + pair) * panel_lanes, _mm256_add_epi16(pairs[pair], _mm256_set1_epi16(128)));
                add_products(squares, Ints(pairs[pair]), Ints(pairs[pair]));
            }
        }
        write(panel.base + first, squares);
    }
}

// It may write 15 values past the row's end, where the next row or spare room follows.
inline void widen(const int8_t* code, size_t width, int16_t* wide) {
    for (size_t i = 0; i < width; i += 16)
        write(wide + i, load_wide(code, i, width));
}

// Four rows against `vectors` * 8 lanes: as much as sixteen registers hold.
// Returns lanes that are all ones where one of the keys is within its query's limit.
template <int vectors>
[[gnu::always_inline]] inline Ints block_keys(const TileWork& work, int first_row, int first_lane) {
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
            for (int v = 0; v < vectors; ++v) add_products(dots[row][v], vector_at(packed, 8 * v), Ints(pair));
        }
    }
    Ints within = {};
#pragma GCC unroll 2
    for (int v = 0; v < vectors; ++v) {
        const int lane = first_lane + 8 * v;
#pragma GCC unroll 4
        for (int row = 0; row < 4; ++row) {
            dots[row][v] = vector_at(panel.base, lane) + sweep.codes->bias[rows[first_row + row]] - 2 * dots[row][v];
            write(keys[first_row + row].lane + lane, dots[row][v]);
        }
        within |= lower(lower(dots[0][v], dots[1][v]), lower(dots[2][v], dots[3][v])) <= vector_at(panel.limit, lane);
    }
    return within;
}

inline bool byte_tile(const TileWork& work) {
    const auto& [panel, sweep, rows, keys, lanes] = work;
    const size_t width = sweep.codes->width;
    for (int row = 0; row < tile_rows; ++row)
        widen(code_of<int8_t>(*sweep.codes, rows[row]), width, static_cast<int16_t*>(sweep.scratch) + row * width);
    Ints within = {};
    for (int lane = 0; lane < panel.lanes; lane += 16)
        for (int row = 0; row < tile_rows; row += 4)
            within |= panel.lanes - lane > 8 ? block_keys<2>(work, row, lane) : block_keys<1>(work, row, lane);
    return (sweep.row_limits || !_mm256_testz_si256(__m256i(within), __m256i(within))) && mark_hits(work);
}

}  // namespace

const Kernels avx2_kernels = kernels_with("avx2", {pack_bytes, sweep_with<byte_tile>});

}  // namespace kmlsh
