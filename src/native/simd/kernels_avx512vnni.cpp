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

// The sum of each register's lanes, in the first eight.
[[gnu::always_inline]] inline Ints eight_sums(const Ints (&parts)[8]) {
    const Ints even = {0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30};
    const auto add_pairs = [=](Ints a, Ints b) { return pick(a, b, even) + pick(a, b, even + 1); };
    const Ints pairs = add_pairs(add_pairs(add_pairs(parts[0], parts[1]), add_pairs(parts[2], parts[3])),
                                 add_pairs(add_pairs(parts[4], parts[5]), add_pairs(parts[6], parts[7])));
    return add_pairs(pairs, pairs);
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
#pragma GCC unroll 8
    for (int row = 0; row < tile_rows; ++row) dots[row] = with_bias ? biases[row] - dots[row] - dots[row] : dots[row];
    return eight_sums(dots);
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

// As assembly, so that the compiler uses the instruction nowhere else: the first processors with VNNI lack it.
inline Ints bit_counts(Ints words) {
    Ints counts;
    asm("vpopcntd %1, %0" : "=v"(counts) : "v"(words));
    return counts;
}

const BitKernels& runnable_bit_kernels(TileKind kind) {
    return __builtin_cpu_supports("avx512vpopcntdq") ? own_bit_kernels(kind) : avx2_kernels.bits(kind);
}

inline Floats roots(Floats squares) { return _mm512_maskz_sqrt_ps(0xffff, squares); }

inline int32_t least_lane(Ints keys) {
#pragma GCC unroll 4
    for (int apart = 8; apart; apart /= 2) keys = lower(keys, pick(keys, keys, lane_numbers() ^ apart));
    return keys[0];
}

[[gnu::always_inline]] inline void eight_small_dots(const RoundedQuery& query, const uint8_t* const* codes, size_t bytes,
                                                    int32_t* dots) {
    Ints totals[8] = {};
    const auto add = [&](size_t start, auto load) __attribute__((always_inline)) {
        const Ints low = read<Ints>(query.low + start), high = read<Ints>(query.high + start);
#pragma GCC unroll 8
        for (int row = 0; row < 8; ++row) {
            const Ints both = load(codes[row] + start);
            add_dots(totals[row], both & 0x0f0f0f0f, low), add_dots(totals[row], both >> 4 & 0x0f0f0f0f, high);
        }
    };
    size_t start = 0;
    for (; start + 32 < bytes; start += 64) add(start, [](const uint8_t* code) { return read<Ints>(code); });
    if (start < bytes) add(start, [](const uint8_t* code) { return Ints(_mm512_maskz_broadcast_i64x4(0xff, read<__m256i>(code))); });
    const Ints sums = eight_sums(totals);
    __builtin_memcpy(dots, &sums, 8 * sizeof *dots);
}

}  // namespace

const Kernels avx512vnni_kernels =
    kernels_with("avx512vnni", {pack_bytes, sweep_bytes}, {pack_bytes, sweep_bytes}, byte_keys, runnable_bit_kernels);

}  // namespace kmlsh
