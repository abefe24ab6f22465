// The tile and the row loops for packed bits. Compiled once for each instruction set.
//
// A key is the bits of the distance in float32. Both distances are squares of Euclidean lengths between some
// points, so all that holds of float_squares holds of them.
#pragma once

#include "simd/sweeping.hpp"

namespace kmlsh {
namespace {

inline Ints bit_counts(Ints words);  // of each lane; defined by the including file

constexpr bool vectors_count_sooner = vector_bytes != 32;  // AVX2 has an instruction for words, and none for vectors

template <class Combine>
[[gnu::always_inline]] inline int32_t count_bits(const uint32_t* a, const uint32_t* b, size_t width, Combine combine) {
    int32_t total = 0;
    size_t i = 0;
    if (vectors_count_sooner && width >= 2 * vector_lanes) {
        Ints totals = {};
        for (; i + vector_lanes <= width; i += vector_lanes) totals += bit_counts(combine(read<Ints>(a + i), read<Ints>(b + i)));
        for (int lane = 0; lane < vector_lanes; ++lane) total += totals[lane];
    }
#pragma GCC unroll 4
    for (; i + 2 <= width; i += 2) total += __builtin_popcountll(combine(read<uint64_t>(a + i), read<uint64_t>(b + i)));
    return i < width ? total + __builtin_popcount(combine(a[i], b[i])) : total;
}

inline int32_t bits_in_either(const uint32_t* a, const uint32_t* b, size_t width) {
    return count_bits(a, b, width, [](auto x, auto y) { return x | y; });
}

template <TileKind kind, class Real>
inline Real bit_distance(const uint32_t* a, const uint32_t* b, size_t width) {
    const Real differing = count_bits(a, b, width, [](auto x, auto y) { return x ^ y; });
    return kind == TileKind::hamming || differing == 0 ? differing : differing / bits_in_either(a, b, width);
}

template <TileKind kind>
inline int32_t bit_key(const uint32_t* a, const uint32_t* b, size_t width) {
    const float distance = bit_distance<kind, float>(a, b, width);
    return read<int32_t>(&distance);
}

// The bits that are set, where the distance needs that.
template <TileKind kind>
inline int32_t size_of(const uint32_t* code, size_t width) {
    return kind == TileKind::jaccard ? bits_in_either(code, code, width) : 0;
}

inline void note_sizes(const Codes& queries, const uint32_t* rows, Panel& panel) {
    for (int lane = 0; queries.plain == TileKind::jaccard && lane < panel_lanes; ++lane)
        panel.base[lane] = lane < panel.lanes ? size_of<TileKind::jaccard>(code_of<uint32_t>(queries, rows[lane]), queries.width) : 0;
}

// With so few queries, lanes would mostly idle, so each query takes whole registers instead.
inline bool goes_along_words(int lanes, size_t width) { return 4 * lanes <= vector_lanes && width >= 4; }

// Layout: [word][lane], or along words [lane][word].
void pack_bits(const Codes& queries, const uint32_t* rows, Panel& panel) {
    if (!goes_along_words(panel.lanes, queries.width)) pack_words(queries, rows, panel);
    else for (int lane = 0; lane < panel.lanes; ++lane)
        __builtin_memcpy(static_cast<char*>(panel.data) + lane * queries.stride, code_of<char>(queries, rows[lane]), queries.stride);
    note_sizes(queries, rows, panel);
}

// `sizes` are those of both rows together.
template <TileKind kind>
inline Ints bit_keys_of(Ints differing, Ints sizes) {
    const Floats counts = __builtin_convertvector(differing, Floats);
    if (kind == TileKind::hamming) return Ints(counts);
    return Ints(counts / __builtin_convertvector(higher((sizes + differing) >> 1, Ints{} + 1), Floats));
}

template <TileKind kind>
inline bool along_words_tile(const TileWork& work) {
    const auto& [panel, sweep, rows, keys, lanes] = work;
    const size_t width = sweep.codes->width;
    uint32_t any = 0;
    for (int row = 0; row < tile_rows; ++row) {
        const int32_t own_limit = row_limit(sweep, rows[row]);
        lanes[row] = 0;
        for (int lane = 0; lane < panel.lanes; ++lane) {
            const int32_t key = keys[row].lane[lane] = bit_key<kind>(static_cast<const uint32_t*>(panel.data) + lane * width,
                                                                     code_of<uint32_t>(*sweep.codes, rows[row]), width);
            lanes[row] |= uint32_t(key <= panel.limit[lane] || key <= own_limit) << lane;
        }
        any |= lanes[row];
    }
    return any;
}

// A `fixed_width` that is not 0 lets the compiler unroll it all.
template <TileKind kind, size_t fixed_width>
[[gnu::always_inline]] inline bool bit_tile(const TileWork& work) {
    const auto& [panel, sweep, rows, keys, lanes] = work;
    const size_t width = fixed_width ? fixed_width : sweep.codes->width;
    const uint32_t* codes[tile_rows];
    int32_t sizes[tile_rows];
#pragma GCC unroll 8
    for (int row = 0; row < tile_rows; ++row) {
        codes[row] = code_of<uint32_t>(*sweep.codes, rows[row]);
        sizes[row] = size_of<kind>(codes[row], width);
    }
    uint32_t any = 0;
    for (int first = 0; first < panel.lanes; first += vector_lanes) {
        const int32_t* packed = static_cast<const int32_t*>(panel.data) + first;
        Ints differing[tile_rows] = {}, least = Ints{} + INT32_MAX;
        for (size_t i = 0; i < width; ++i) {
            const Ints queries = read<Ints>(packed + i * panel_lanes);
#pragma GCC unroll 8
            for (int row = 0; row < tile_rows; ++row) differing[row] += bit_counts(queries ^ int32_t(codes[row][i]));
        }
#pragma GCC unroll 8
        for (int row = 0; row < tile_rows; ++row) {
            const Ints found = bit_keys_of<kind>(differing[row], vector_at(panel.base, first) + sizes[row]);
            write(keys[row].lane + first, found);
            least = lower(least, found);
        }
        any |= lanes_within(least, vector_at(panel.limit, first));
    }
    return (any || sweep.row_limits) && mark_hits(work);
}

template <TileKind kind>
size_t sweep_bits(const Panel& panel, const Sweep& sweep, size_t position, size_t room, TileHits& hits) {
    const size_t width = sweep.codes->width;
    if (goes_along_words(panel.lanes, width)) return sweep_with<along_words_tile<kind>>(panel, sweep, position, room, hits);
    if (width == 2) return sweep_with<bit_tile<kind, 2>>(panel, sweep, position, room, hits);
    return sweep_with<bit_tile<kind, 0>>(panel, sweep, position, room, hits);
}

template <TileKind kind>
void bit_keys(const int8_t* query, const Codes& codes, const uint32_t* rows, size_t count, int32_t* keys) {
    RowGroups<1> groups{codes, rows, count};
    for (size_t i = 0; i < count; ++i) {
        const int8_t* code[1];
        groups.take(i, code);
        keys[i] = bit_key<kind>(reinterpret_cast<const uint32_t*>(query), reinterpret_cast<const uint32_t*>(code[0]), codes.width);
    }
}

template <TileKind kind>
constexpr BitKernels bit_kernels_of{{pack_bits, sweep_bits<kind>}, bit_keys<kind>, bit_distance<kind, double>};

inline const BitKernels& own_bit_kernels(TileKind kind) {
    return kind == TileKind::hamming ? bit_kernels_of<TileKind::hamming> : bit_kernels_of<TileKind::jaccard>;
}

}  // namespace
}  // namespace kmlsh
