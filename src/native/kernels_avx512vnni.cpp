// The byte tile for AVX-512 VNNI: unsigned query bytes times signed row bytes, 64 an instruction.
#include <immintrin.h>

constexpr int vector_bytes = 64;
#include "tile_parts.hpp"

namespace kmlsh {
namespace {

// Up to this many queries, lanes would mostly idle, so each query takes whole registers instead.
constexpr int few_lanes = 5;

inline uint32_t lanes_within(Ints keys, Ints limits) {
    return _mm512_cmple_epi32_mask(__m512i(keys), __m512i(limits));
}

// Written as assembly because GCC copies the accumulator on every use of the intrinsic.
inline void add_dots(Ints& totals, Ints unsigned_bytes, Ints signed_bytes) {
    asm("vpdpbusd %2, %1, %0" : "+v"(totals) : "v"(unsigned_bytes), "v"(signed_bytes));
}

inline Ints plus_128(Ints bytes) { return bytes ^ int32_t(0x80808080); }

// The 64 bytes from `start`, with zeros past the row's end.
inline Ints load_part(const int8_t* code, size_t start, size_t width) {
    const size_t words = (width - start) / 4;
    return Ints(_mm512_maskz_loadu_epi32(words >= 16 ? 0xffff : (1u << words) - 1, code + start));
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

// Lane r of the result is the sum of all lanes of parts[r].
inline Ints sum_each(Ints (&parts)[tile_rows]) {
    const Ints even = {0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30};
    const auto add_pairs = [=](Ints a, Ints b) { return pick(a, b, even) + pick(a, b, even + 1); };
    const Ints pairs = add_pairs(add_pairs(add_pairs(parts[0], parts[1]), add_pairs(parts[2], parts[3])),
                                 add_pairs(add_pairs(parts[4], parts[5]), add_pairs(parts[6], parts[7])));
    return add_pairs(pairs, pairs);
}

inline bool few_lanes_tile(const TileWork& work) {
    const auto& [panel, sweep, rows, keys, lanes] = work;
    const Codes& codes = *sweep.codes;
    Ints biases = {}, own_limits = {}, by_row[few_lanes], limits[few_lanes];
#pragma GCC unroll 8
    for (int row = 0; row < tile_rows; ++row) biases[row] = codes.bias[rows[row]];
    if (sweep.row_limits)
        for (int row = 0; row < tile_rows; ++row) own_limits[row] = row_limit(sweep, rows[row]);
    else
        own_limits += closed_lane;
    uint32_t any = 0;
    for (int lane = 0; lane < panel.lanes; ++lane) {
        Ints dots[tile_rows] = {};
        for (size_t start = 0; start < codes.width; start += 64) {
            const Ints query = read<Ints>(few_lanes_part(panel, start, lane));
#pragma GCC unroll 8
            for (int row = 0; row < tile_rows; ++row)
                add_dots(dots[row], query, load_part(code_of<int8_t>(codes, rows[row]), start, codes.width));
        }
        by_row[lane] = panel.base[lane] + biases - 2 * sum_each(dots);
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

}  // namespace

const Kernels avx512vnni_kernels = kernels_with("avx512vnni", {pack_bytes, sweep_bytes});

}  // namespace kmlsh
