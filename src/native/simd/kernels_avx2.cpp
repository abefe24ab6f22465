// The byte tiles for AVX2. Full-range bytes are multiplied as int16 pairs, because maddubs would
// saturate. Narrow codes cannot, and go half as fast again.
#include <immintrin.h>

constexpr int vector_bytes = 32;
#include "simd/bit_tile_avx2.hpp"
#include "simd/tile_parts.hpp"

namespace kmlsh {
namespace {

inline uint32_t lanes_within(Ints keys, Ints limits) {
    return ~_mm256_movemask_ps(__m256(keys > limits)) & 0xff;
}

// For each set of lanes, their numbers in the low bytes.
constexpr struct Gatherings {
    uint64_t numbers[256] = {};
    constexpr Gatherings() {
        for (int lanes = 0; lanes < 256; ++lanes)
            for (int lane = 8; lane--;)
                if (lanes >> lane & 1) numbers[lanes] = numbers[lanes] << 8 | lane;
    }
} gatherings;

inline size_t append(uint32_t lanes, Ints values, void* list) {
    const __m256i numbers = _mm256_cvtepu8_epi32(_mm_cvtsi64_si128(gatherings.numbers[lanes]));
    write(list, _mm256_permutevar8x32_epi32(__m256i(values), numbers));
    return __builtin_popcount(lanes);
}

inline void add_products(Ints& totals, Ints a, Ints b) { totals += Ints(_mm256_madd_epi16(__m256i(a), __m256i(b))); }

inline void transpose(Ints (&words)[8]) {
#pragma GCC unroll 2
    for (int round = 0; round < 2; ++round) {  // within each half of the registers
        __m256i zipped[8];
#pragma GCC unroll 4
        for (int i = 0; i < 4; ++i) {
            const int first = i / 2 * 4 + i % 2;
            zipped[2 * i] = _mm256_unpacklo_epi32(__m256i(words[first]), __m256i(words[first + 2]));
            zipped[2 * i + 1] = _mm256_unpackhi_epi32(__m256i(words[first]), __m256i(words[first + 2]));
        }
#pragma GCC unroll 8
        for (int i = 0; i < 8; ++i) words[i] = Ints(zipped[i]);
    }
#pragma GCC unroll 4
    for (int i = 0; i < 4; ++i) {
        const __m256i first = __m256i(words[i]), second = __m256i(words[i + 4]);
        words[i] = Ints(_mm256_permute2x128_si256(first, second, 0x20));
        words[i + 4] = Ints(_mm256_permute2x128_si256(first, second, 0x31));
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
            Ints pairs[8];
#pragma GCC unroll 8
            for (int lane = 0; lane < 8; ++lane) pairs[lane] = Ints(load_wide(codes[lane], start, queries.width));
            transpose(pairs);
#pragma GCC unroll 8
            for (size_t pair = 0; pair < 8; ++pair) {
                if (start + 2 * pair >= queries.width) break;
                write(packed + (start / 2 + pair) * panel_lanes,
                      _mm256_add_epi16(__m256i(pairs[pair]), _mm256_set1_epi16(128)));
                add_products(squares, pairs[pair], pairs[pair]);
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

// As mark_hits, with a row's 32 answers packed into one register. Unused lanes read the first keys.
[[gnu::always_inline]] inline bool mark_byte_hits(const TileWork& work, int n_lanes) {
    const int firsts[] = {0, 8 * (n_lanes > 8), 16 * (n_lanes > 16), 24 * (n_lanes > 24)};
    Ints limits[4];
    for (int v = 0; v < 4; ++v) limits[v] = vector_at(work.panel.limit, firsts[v]);
    uint32_t any = 0;
#pragma GCC unroll 2
    for (int row = 0; row < tile_rows; ++row) {
        const Ints own_limit = Ints{} + row_limit(work.sweep, work.rows[row]);
        const auto beyond = [&](int v) { return __m256i(vector_at(work.keys[row].lane, firsts[v]) > higher(limits[v], own_limit)); };
        const __m256i bytes = _mm256_packs_epi16(_mm256_packs_epi32(beyond(0), beyond(1)), _mm256_packs_epi32(beyond(2), beyond(3)));
        any |= work.lanes[row] = ~_mm256_movemask_epi8(_mm256_permutevar8x32_epi32(bytes, _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7)));
    }
    return any;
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
    return (sweep.row_limits || !_mm256_testz_si256(__m256i(within), __m256i(within))) && mark_byte_hits(work, panel.lanes);
}

// The 32 bytes from `start`, with zeros past the row's end.
inline __m256i load_part(const int8_t* code, size_t start, size_t width) {
    if (start + 32 <= width) return read<__m256i>(code + start);
    const Ints inside = lane_numbers() < int32_t(width - start) / 4;
    return _mm256_maskload_epi32(reinterpret_cast<const int*>(code + start), __m256i(inside));
}

// Rows are made unsigned by adding `narrow_value`, and each chunk's sums start from minus what that adds.
// Layout, for each chunk: those starts by lane, then [four coordinates][lane].
void pack_narrow(const Codes& queries, const uint32_t* rows, Panel& panel) {
    const size_t width = queries.width;
    for (int first = 0; first < panel.lanes; first += 8) {
        const int8_t* codes[8];
        for (int lane = 0; lane < 8; ++lane)
            codes[lane] = code_of<int8_t>(queries, rows[first + lane < panel.lanes ? first + lane : 0]);
        int32_t* packed = static_cast<int32_t*>(panel.data) + first;
        Ints squares = {};
        for (size_t chunk = 0; chunk < width; chunk += narrow_chunk) {
            int32_t* const starts = packed;
            __m256i sums = _mm256_setzero_si256();
            for (size_t start = chunk; start < chunk + narrow_chunk && start < width; start += 32) {
                Ints words[8];
#pragma GCC unroll 8
                for (int lane = 0; lane < 8; ++lane) words[lane] = Ints(load_part(codes[lane], start, width));
                transpose(words);
#pragma GCC unroll 8
                for (size_t word = 0; word < 8; ++word) {
                    if (start + 4 * word >= width) break;
                    const __m256i values = __m256i(words[word]), sizes = _mm256_abs_epi8(values);
                    write(packed += panel_lanes, values);
                    sums = _mm256_sub_epi16(sums, _mm256_maddubs_epi16(_mm256_set1_epi8(narrow_value), values));
                    add_products(squares, Ints(_mm256_maddubs_epi16(sizes, sizes)), Ints(_mm256_set1_epi16(1)));
                }
            }
            write(starts, sums);
            packed += panel_lanes;
        }
        write(panel.base + first, squares);
    }
}

// Adds the products of two rows, which lie a chunk apart, with `vectors` * 8 packed queries. The sums may wrap
// on the way. The loop is in assembly because GCC would lengthen it by half with copies of them. The queries
// are multiplied straight from memory, since on Zen a separate load takes a turn from the arithmetic.
#define KMLSH_ADD(vector, row, sum) \
    "vpmaddubsw 32 * " #vector "(%[packed]), %[" #row "], %[products]\n\tvpaddw %[products], %" #sum ", %" #sum "\n\t"
#define KMLSH_VECTOR(vector, first_sum, second_sum) \
    ".if %c[vectors] > " #vector "\n\t" KMLSH_ADD(vector, first, first_sum) KMLSH_ADD(vector, second, second_sum) ".endif\n\t"

template <int vectors>
[[gnu::always_inline]] inline void add_dots(Ints (&sums)[8], const int32_t* packed, const uint8_t* values, const uint8_t* end) {
    Ints first, second, products;
    asm("1:\tsub $-128, %[packed]\n\tvpbroadcastd (%[values]), %[first]\n\tvpbroadcastd %c[apart](%[values]), %[second]\n\t"
        KMLSH_VECTOR(0, 0, 1) KMLSH_VECTOR(1, 2, 3) KMLSH_VECTOR(2, 4, 5) KMLSH_VECTOR(3, 6, 7)
        "add $4, %[values]\n\tcmp %[end], %[values]\n\tjb 1b"
        : "+&x"(sums[0]), "+&x"(sums[1]), "+&x"(sums[2]), "+&x"(sums[3]), "+&x"(sums[4]), "+&x"(sums[5]), "+&x"(sums[6]),
          "+&x"(sums[7]), [packed] "+&r"(packed), [values] "+&r"(values), [first] "=&x"(first), [second] "=&x"(second),
          [products] "=&x"(products)
        : [end] "r"(end), [apart] "i"(narrow_chunk), [vectors] "i"(vectors) : "cc", "memory");
}

struct NarrowChunk {
    alignas(32) uint8_t rows[tile_rows][narrow_chunk];
    alignas(32) int32_t terms[tile_rows];  // what each row adds to its keys
    const int32_t* packed;
    size_t size;
};

// Adds one chunk to the keys so far, in the first `vectors` * 8 lanes.
template <int vectors>
[[gnu::always_inline]] inline void add_chunk(const TileWork& work, const NarrowChunk& chunk, bool first_chunk) {
    LaneInts* const keys = work.keys;
    const int32_t* const base = work.panel.base;
#pragma GCC unroll 1
    for (int first_row = 0; first_row < tile_rows; first_row += 2) {
        Ints dots[8] = {};
#pragma GCC unroll 8
        for (int i = 0; i < 2 * vectors; ++i) dots[i] = vector_at(chunk.packed, i / 2 * 8);
        const uint8_t* values = chunk.rows[0] + first_row * narrow_chunk;
        add_dots<vectors>(dots, chunk.packed, values, values + chunk.size);
#pragma GCC unroll 8
        for (int i = 0; i < 2 * vectors; ++i) {
            const int row = first_row + i % 2, lane = i / 2 * 8;
            Ints totals = vector_at(first_chunk ? base : keys[row].lane, lane) + chunk.terms[row];
            add_products(totals, dots[i], Ints(_mm256_set1_epi16(-2)));
            write(keys[row].lane + lane, totals);
        }
    }
}

template <class Vector>
inline __m256i add_pairs(Vector a, Vector b) { return _mm256_hadd_epi32(__m256i(a), __m256i(b)); }

inline bool narrow_tile(const TileWork& work) {
    const auto& [panel, sweep, rows, keys, lanes] = work;
    const Codes& codes = *sweep.codes;
    const int8_t* code[tile_rows];
    for (int row = 0; row < tile_rows; ++row) code[row] = code_of<int8_t>(codes, rows[row]);
    const ptrdiff_t passed = rows - sweep.rows + tile_rows;
    const int n_lanes = sweep.from_own_rows && passed < panel.lanes ? passed : panel.lanes;
    NarrowChunk chunk;
    for (size_t first = 0; first < codes.width; first += narrow_chunk) {
        chunk.size = codes.width - first < narrow_chunk ? codes.width - first : narrow_chunk;
        chunk.packed = static_cast<const int32_t*>(panel.data) + (first / 4 + first / narrow_chunk) * panel_lanes;
        __m256i sums[tile_rows];
#pragma GCC unroll 8
        for (int row = 0; row < tile_rows; ++row) sums[row] = _mm256_setzero_si256();
        int32_t added = 0;
        const auto raise = [&](size_t start, size_t end) __attribute__((always_inline)) {
#pragma GCC unroll 8
            for (int row = 0; row < tile_rows; ++row) {
                const __m256i raised = _mm256_add_epi8(load_part(code[row] + first, start, end), _mm256_set1_epi8(narrow_value));
                write(chunk.rows[row] + start, raised);
                sums[row] = _mm256_add_epi32(sums[row], _mm256_sad_epu8(raised, _mm256_setzero_si256()));
            }
            added += 32 * narrow_value;
        };
        const size_t size = chunk.size;
        size_t start = 0;
        for (; start + 32 <= size; start += 32) raise(start, start + 32);
        if (start < size) raise(start, size);
        const auto four = [&](int row) {
            return add_pairs(_mm256_packus_epi32(sums[row], sums[row + 1]), _mm256_packus_epi32(sums[row + 2], sums[row + 3]));
        };
        const __m256i low = four(0), high = four(4);
        const Ints totals = Ints(_mm256_permute2x128_si256(low, high, 0x20)) + Ints(_mm256_permute2x128_si256(low, high, 0x31));
        Ints terms = (added - totals) * 256;  // leaves of each bias the row's squared length
        if (!first)
            terms += Ints{codes.bias[rows[0]], codes.bias[rows[1]], codes.bias[rows[2]], codes.bias[rows[3]],
                          codes.bias[rows[4]], codes.bias[rows[5]], codes.bias[rows[6]], codes.bias[rows[7]]};
        write(chunk.terms, terms);
        if (n_lanes > 24) add_chunk<4>(work, chunk, !first);
        else if (n_lanes > 16) add_chunk<3>(work, chunk, !first);
        else if (n_lanes > 8) add_chunk<2>(work, chunk, !first);
        else add_chunk<1>(work, chunk, !first);
    }
    Ints within = {};
    for (int lane = 0; !sweep.row_limits && lane < n_lanes; lane += 8) {
        Ints least = vector_at(keys[0].lane, lane);
#pragma GCC unroll 8
        for (int row = 1; row < tile_rows; ++row) least = lower(least, vector_at(keys[row].lane, lane));
        within |= least <= vector_at(panel.limit, lane);
    }
    return (sweep.row_limits || !_mm256_testz_si256(__m256i(within), __m256i(within))) && mark_byte_hits(work, n_lanes);
}

[[gnu::always_inline]] inline void add_squares(const int8_t* query, const int8_t* (&code)[8], size_t start, size_t end,
                                               Ints (&squares)[8]) {
    const __m256i part = load_wide(query, start, end);
#pragma GCC unroll 8
    for (int row = 0; row < 8; ++row) {
        const Ints differences = Ints(_mm256_sub_epi16(part, load_wide(code[row], start, end)));
        add_products(squares[row], differences, differences);
    }
}

void byte_keys(const int8_t* query, const Codes& codes, const uint32_t* rows, size_t count, int32_t* keys) {
    const size_t width = codes.width;
    RowGroups<8> groups{codes, rows, count};
    for (size_t first = 0; first < count; first += 8) {
        const int8_t* code[8];
        groups.take(first, code);
        Ints squares[8];
#pragma GCC unroll 8
        for (int row = 0; row < 8; ++row) squares[row] = Ints{};
        size_t start = 0;
        for (; start + 16 <= width; start += 16) add_squares(query, code, start, start + 16, squares);
        if (start < width) add_squares(query, code, start, width, squares);
        const __m256i low = add_pairs(add_pairs(squares[0], squares[1]), add_pairs(squares[2], squares[3]));
        const __m256i high = add_pairs(add_pairs(squares[4], squares[5]), add_pairs(squares[6], squares[7]));
        write(keys + first,
              Ints(_mm256_permute2x128_si256(low, high, 0x20)) + Ints(_mm256_permute2x128_si256(low, high, 0x31)));
    }
}

inline Ints bit_counts(Ints words) {
    const __m256i by_half = _mm256_broadcastsi128_si256(_mm_setr_epi8(0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4));
    const auto counts = [=](Ints halves) { return Ints(_mm256_shuffle_epi8(by_half, __m256i(halves & 0x0f0f0f0f))); };
    const __m256i by_pair = _mm256_maddubs_epi16(__m256i(counts(words) + counts(words >> 4)), _mm256_set1_epi8(1));
    return Ints(_mm256_madd_epi16(by_pair, _mm256_set1_epi16(1)));
}

inline Floats roots(Floats squares) { return _mm256_sqrt_ps(squares); }

inline int32_t least_lane(Ints keys) {
    __m128i least = _mm_min_epi32(_mm256_castsi256_si128(__m256i(keys)), _mm256_extracti128_si256(__m256i(keys), 1));
    least = _mm_min_epi32(least, _mm_shuffle_epi32(least, 0x4e));
    return _mm_cvtsi128_si32(_mm_min_epi32(least, _mm_shuffle_epi32(least, 0xb1)));
}

// Products of halves and bytes are small, so those of four registers are summed in 16 bits.
[[gnu::always_inline]] inline void eight_small_dots(const RoundedQuery& query, const uint8_t* const* codes, size_t bytes,
                                                    int32_t* dots) {
    const __m256i half = _mm256_set1_epi8(15);
    Ints totals = {};
    for (size_t start = 0; start < bytes;) {
        __m256i sums[8] = {};
        for (const size_t end = bytes - start < 128 ? bytes : start + 128; start < end; start += 32) {
            const __m256i low = read<__m256i>(query.low + start), high = read<__m256i>(query.high + start);
#pragma GCC unroll 8
            for (int row = 0; row < 8; ++row) {
                const __m256i both = read<__m256i>(codes[row] + start);
                sums[row] = _mm256_add_epi16(sums[row], _mm256_add_epi16(_mm256_maddubs_epi16(both & half, low),
                                             _mm256_maddubs_epi16(_mm256_srli_epi16(both, 4) & half, high)));
            }
        }
        const auto wide = [&](int row) { return _mm256_madd_epi16(sums[row], _mm256_set1_epi16(1)); };
        const __m256i first = add_pairs(add_pairs(wide(0), wide(1)), add_pairs(wide(2), wide(3)));
        const __m256i last = add_pairs(add_pairs(wide(4), wide(5)), add_pairs(wide(6), wide(7)));
        totals += Ints(_mm256_permute2x128_si256(first, last, 0x20)) + Ints(_mm256_permute2x128_si256(first, last, 0x31));
    }
    write(dots, totals);
}

}  // namespace

const Kernels avx2_kernels =
    kernels_with("avx2", {pack_bytes, sweep_with<byte_tile>}, {pack_narrow, sweep_with<narrow_tile>}, byte_keys,
                 avx2_bit_kernels);

}  // namespace kmlsh
