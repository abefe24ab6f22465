// The byte tile for AVX-512 VNNI: unsigned query bytes times signed row bytes, 64 an instruction.
#include <immintrin.h>

constexpr int vector_bytes = 64;
#include "simd/tile_parts.hpp"

namespace kmlsh {
namespace {

// Up to this many queries, lanes would mostly idle, so each query takes whole registers instead.
constexpr int few_lanes = 5;

inline uint32_t lanes_within(Ints keys, Ints limits) {
    return _mm512_cmple_epi32_mask(__m512i(keys), __m512i(limits));
}

inline size_t append(uint32_t lanes, Ints values, void* list) {
    // Merging into `values`, since some processors wait for the old content of a zeroed register.
    write(list, _mm512_mask_compress_epi32(__m512i(values), lanes, __m512i(values)));
    return __builtin_popcount(lanes);
}

// Written as assembly because GCC copies the accumulator on every use of the intrinsic.
inline void add_dots(Ints& totals, Ints unsigned_bytes, Ints signed_bytes) {
    asm("vpdpbusd %2, %1, %0" : "+v"(totals) : "v"(unsigned_bytes), "v"(signed_bytes));
}

inline Ints plus_128(Ints bytes) { return bytes ^ int32_t(0x80808080); }

// The 64 bytes from `start`, with zeros past the row's end.
inline Ints load_part(const void* code, size_t start, size_t width) {
    const size_t words = (width - start) / 4;
    return Ints(_mm512_maskz_loadu_epi32(words >= 16 ? 0xffff : (1u << words) - 1,
                                         static_cast<const char*>(code) + start));
}

inline Ints pick(Ints a, Ints b, Ints places) {
    return Ints(_mm512_permutex2var_epi32(__m512i(a), __m512i(places), __m512i(b)));
}

inline void transpose(Ints (&words)[16]) {
    const Ints low = {0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23};
#pragma GCC unroll 4
    for (int round = 0; round < 4; ++round) {
        Ints zipped[16];
#pragma GCC unroll 8
        for (int i = 0; i < 8; ++i) {
            zipped[2 * i] = pick(words[i], words[i + 8], low);
            zipped[2 * i + 1] = pick(words[i], words[i + 8], low + 8);
        }
#pragma GCC unroll 16
        for (int i = 0; i < 16; ++i) words[i] = zipped[i];
    }
}

// Layout: [four coordinates][lane]. Unused lanes repeat the first query.
void pack_lanes(const Codes& queries, const uint32_t* rows, int first, Panel& panel) {
    const int8_t* codes[16];
    Ints biases, dots = {};
    for (int lane = 0; lane < 16; ++lane) {
        const uint32_t row = rows[first + lane < panel.lanes ? first + lane : 0];
        codes[lane] = code_of<int8_t>(queries, row);
        biases[lane] = queries.bias[row];
    }
    LaneInts* packed = static_cast<LaneInts*>(panel.data);
    for (size_t start = 0; start < queries.width; start += 64) {
        Ints words[16];
#pragma GCC unroll 16
        for (int lane = 0; lane < 16; ++lane) words[lane] = load_part(codes[lane], start, queries.width);
        transpose(words);
#pragma GCC unroll 16
        for (size_t word = 0; word < 16; ++word) {
            if (start + 4 * word >= queries.width) break;
            write(packed[start / 4 + word].lane + first, plus_128(words[word]));
            add_dots(dots, plus_128(words[word]), words[word]);
        }
    }
    write(panel.base + first, 2 * dots - biases);  // a row's key with itself is 0
}

// Layout for few lanes: [64 coordinates][lane].
inline char* few_lanes_part(const Panel& panel, size_t start, int lane) {
    return static_cast<char*>(panel.data) + start * panel.lanes + 64 * lane;
}

void pack_bytes(const Codes& queries, const uint32_t* rows, Panel& panel) {
    if (panel.lanes > few_lanes) {
        for (int first = 0; first < panel.lanes; first += 16) pack_lanes(queries, rows, first, panel);
        return;
    }
    for (int lane = 0; lane < panel.lanes; ++lane) {
        const int8_t* code = code_of<int8_t>(queries, rows[lane]);
        for (size_t start = 0; start < queries.width; start += 64)
            write(few_lanes_part(panel, start, lane), plus_128(load_part(code, start, queries.width)));
        panel.base[lane] = squared_code_length(code, queries.width);
    }
}

// The dot products of eight rows with one query, which is unsigned and in parts `stride` apart.
// `with_bias`: the rows' biases less twice those.
template <bool with_bias>
[[gnu::always_inline]] inline Ints eight_dots(const char* query, size_t stride, const int8_t* const* code,
                                              size_t width) {
    Ints dots[tile_rows], biases[tile_rows];
#pragma GCC unroll 8
    for (int row = 0; row < tile_rows; ++row) dots[row] = biases[row] = Ints{};
    size_t start = 0;
    do {
        const Ints part = read<Ints>(query);
#pragma GCC unroll 8
        for (int row = 0; row < tile_rows; ++row) {
            const Ints values = load_part(code[row], start, width);
            add_dots(dots[row], part, values);
            if (!with_bias) continue;
            add_dots(biases[row], plus_128(values), values);
            add_dots(biases[row], plus_128(Ints{}), values);
        }
        query += stride;
    } while ((start += 64) < width);
    const Ints even = {0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30};
    const auto add_pairs = [=](Ints a, Ints b) { return pick(a, b, even) + pick(a, b, even + 1); };
#pragma GCC unroll 8
    for (int row = 0; row < tile_rows; ++row) dots[row] = with_bias ? biases[row] - dots[row] - dots[row] : dots[row];
    const Ints pairs = add_pairs(add_pairs(add_pairs(dots[0], dots[1]), add_pairs(dots[2], dots[3])),
                                 add_pairs(add_pairs(dots[4], dots[5]), add_pairs(dots[6], dots[7])));
    return add_pairs(pairs, pairs);
}

inline bool few_lanes_tile(const TileWork& work) {
    const auto& [panel, sweep, rows, keys, lanes] = work;
    const Codes& codes = *sweep.codes;
    Ints biases = {}, own_limits = {}, by_row[few_lanes], limits[few_lanes];
    const int8_t* code[tile_rows];
#pragma GCC unroll 8
    for (int row = 0; row < tile_rows; ++row) code[row] = code_of<int8_t>(codes, rows[row]);
    if ((lanes_within(load_part(rows, 0, 4 * tile_rows) ^ (lane_numbers() + int32_t(rows[0])), Ints{}) & 0xff) == 0xff)
        biases = load_part(codes.bias + rows[0], 0, 4 * tile_rows);
    else
        for (int row = 0; row < tile_rows; ++row) biases[row] = codes.bias[rows[row]];
    if (sweep.row_limits)
        for (int row = 0; row < tile_rows; ++row) own_limits[row] = row_limit(sweep, rows[row]);
    else
        own_limits += closed_lane;
    uint32_t any = 0;
    for (int lane = 0; lane < panel.lanes; ++lane) {
        const Ints dots = eight_dots<false>(few_lanes_part(panel, 0, lane), 64 * panel.lanes, code, codes.width);
        by_row[lane] = panel.base[lane] + biases - dots - dots;
        limits[lane] = higher(Ints{} + panel.limit[lane], own_limits);
        any |= lanes_within(by_row[lane], limits[lane]) & 0xff;
    }
    if (!any) return false;
    for (int row = 0; row < tile_rows; ++row) {
        lanes[row] = 0;
        for (int lane = 0; lane < panel.lanes; ++lane) {
            keys[row].lane[lane] = by_row[lane][row];
            lanes[row] |= uint32_t(by_row[lane][row] <= limits[lane][row]) << lane;
        }
    }
    return true;
}

// The sums stay in registers, and reach memory only if one of them may be a hit. They start from
// minus half the row's bias, so that the largest shows the least key, to within one.
template <int vectors>
[[gnu::always_inline]] inline bool full_tile(const TileWork& work) {
    const auto& [panel, sweep, rows, keys, lanes] = work;
    const Codes& codes = *sweep.codes;
    const int8_t* code[tile_rows];
    Ints totals[tile_rows][vectors];
#pragma GCC unroll 8
    for (int row = 0; row < tile_rows; ++row) {
        code[row] = code_of<int8_t>(codes, rows[row]);
#pragma GCC unroll 2
        for (int v = 0; v < vectors; ++v) totals[row][v] = Ints{} - (codes.bias[rows[row]] >> 1);
    }
    const LaneInts* packed = static_cast<const LaneInts*>(panel.data);
    size_t i = 0;
    do {
        const Ints queries[2] = {vector_at(packed->lane, 0), vector_at(packed->lane, 16 * (vectors - 1))};
#pragma GCC unroll 8
        for (int row = 0; row < tile_rows; ++row) {
            int32_t word;
            __builtin_memcpy(&word, code[row] + i, sizeof word);
#pragma GCC unroll 2
            for (int v = 0; v < vectors; ++v) add_dots(totals[row][v], queries[v], Ints{} + word);
        }
        ++packed;
    } while ((i += 4) < codes.width);
#pragma GCC unroll 16
    for (int n = 0; n < tile_rows * vectors; ++n)  // without this, GCC copies each sum twice on every turn
        asm volatile("" : "+v"(totals[n / vectors][n % vectors]));
    uint32_t any = 0;
#pragma GCC unroll 2
    for (int v = 0; v < vectors; ++v) {
        Ints most = totals[0][v];
#pragma GCC unroll 8
        for (int row = 1; row < tile_rows; ++row) most = higher(most, totals[row][v]);
        any |= lanes_within(vector_at(panel.base, 16 * v) - most - most, vector_at(panel.limit, 16 * v));
    }
    if (!any && !sweep.row_limits) return false;
    any = 0;
#pragma GCC unroll 8
    for (int row = 0; row < tile_rows; ++row) {
        const Ints own_limit = Ints{} + row_limit(sweep, rows[row]);
        const Ints odd = (Ints{} + codes.bias[rows[row]]) & 1;
        uint32_t hit = 0;
#pragma GCC unroll 2
        for (int v = 0; v < vectors; ++v) {
            const Ints values = vector_at(panel.base, 16 * v) + odd - totals[row][v] - totals[row][v];
            write(keys[row].lane + 16 * v, values);
            hit |= lanes_within(values, higher(vector_at(panel.limit, 16 * v), own_limit)) << 16 * v;
        }
        any |= lanes[row] = hit;
    }
    return any;
}

size_t sweep_bytes(const Panel& panel, const Sweep& sweep, size_t position, size_t room, TileHits& hits) {
    if (panel.lanes > 16) return sweep_with<full_tile<2>>(panel, sweep, position, room, hits);
    if (panel.lanes > few_lanes) return sweep_with<full_tile<1>>(panel, sweep, position, room, hits);
    return sweep_with<few_lanes_tile>(panel, sweep, position, room, hits);
}

// A row's bias is read if the rows are all read in turn; a lone one's would miss the cache.
template <bool listed>
void keys_of(const int8_t* query, const Codes& codes, const uint32_t* rows, size_t count, int32_t* keys) {
    const size_t width = codes.width;
    alignas(64) char packed[widest_bytes];
    for (size_t start = 0; start < width; start += 64) write(packed + start, plus_128(load_part(query, start, width)));
    const int32_t base = squared_code_length(query, width);
    RowGroups<tile_rows> groups{codes, listed ? rows : nullptr, count};
    for (size_t first = 0; first < count; first += tile_rows) {
        const int8_t* code[tile_rows];
        groups.take(first, code);
        Ints totals = eight_dots<listed>(packed, 64, code, width);
        if (!listed) totals = load_part(codes.bias, 4 * first, 4 * count) - totals - totals;
        totals += base;
        __builtin_memcpy(keys + first, &totals, tile_rows * sizeof *keys);
    }
}

void byte_keys(const int8_t* query, const Codes& codes, const uint32_t* rows, size_t count, int32_t* keys) {
    (rows ? keys_of<true> : keys_of<false>)(query, codes, rows, count, keys);
}

// GCC would load it anew for each use.
inline __m512i in_register(const void* address) {
    __m512i values = read<__m512i>(address);
    asm("" : "+v"(values));
    return values;
}

// A register holds four bytes of each of the 16 rows, a quarter of it for each byte.
template <int count>
[[gnu::always_inline]] inline void add_entries(const uint8_t* lookups, const uint8_t* blocks, size_t block_size,
                                               size_t bytes, Ints (&sums)[count][1]) {
    const __m512i low_half = _mm512_set1_epi8(15);
    const Ints words_by_row = {0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15};
    const __m512i bytes_by_row = _mm512_set4_epi32(0x0f0b0703, 0x0e0a0602, 0x0d090501, 0x0c080400);
    const size_t size = bytes * block_rows;
    for (size_t first = 0; first < size; first += 256) {
        __m512i entries[count] = {};
#pragma GCC unroll 4
        for (int part = 0; part < 4; ++part) {
            const size_t at = first + 64 * part;
            if (part && at == size) break;
            const __m512i low = in_register(lookups + at), high = in_register(lookups + size + at);
#pragma GCC unroll 2
            for (int block = 0; block < count; ++block) {
                const __m512i bits = in_register(blocks + block * block_size + at);
                const __m512i first_four = _mm512_shuffle_epi8(low, bits & low_half);
                const __m512i last_four = _mm512_shuffle_epi8(high, _mm512_srli_epi16(bits, 4) & low_half);
                entries[block] = _mm512_add_epi8(entries[block], _mm512_add_epi8(first_four, last_four));
            }
        }
#pragma GCC unroll 2
        for (int block = 0; block < count; ++block) {
            const Ints gathered = pick(Ints(entries[block]), Ints(entries[block]), words_by_row);
            add_dots(sums[block][0], Ints(_mm512_shuffle_epi8(__m512i(gathered), bytes_by_row)), Ints{} + 0x01010101);
        }
    }
}

}  // namespace

const Kernels avx512vnni_kernels =
    kernels_with("avx512vnni", {pack_bytes, sweep_bytes}, {pack_bytes, sweep_bytes}, byte_keys);

}  // namespace kmlsh
