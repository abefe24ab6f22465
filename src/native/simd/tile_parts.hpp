// The parts of the tile that all instruction sets share, among them the whole float tile.
#pragma once

#include "simd/bit_loops.hpp"
#include "simd/kernels.hpp"
#include "simd/key_loops.hpp"
#include "simd/link_loops.hpp"
#include "simd/registers.hpp"
#include "simd/row_loops.hpp"
#include "simd/sweeping.hpp"

namespace kmlsh {
namespace {

inline int32_t squared_code_length(const int8_t* code, size_t width) {
    int32_t total = 0;
    for (size_t i = 0; i < width; ++i) total += int16_t(code[i]) * int16_t(code[i]);
    return total;
}

// Works from differences, so its error is relative to the distance and not to the rows' lengths.
template <TileKind kind>
inline bool float_tile(const TileWork& work) {
    const auto& [panel, sweep, rows, keys, lanes] = work;
    const float* codes[tile_rows];
    for (int row = 0; row < tile_rows; ++row) codes[row] = code_of<float>(*sweep.codes, rows[row]);
    for (int first = 0; first < panel.lanes; first += vector_lanes) {
        const float* packed = static_cast<const float*>(panel.data) + first;
        Floats totals[tile_rows] = {};
        for (size_t i = 0; i < sweep.codes->width; ++i) {
            const Floats queries = read<Floats>(packed + i * panel_lanes);
#pragma GCC unroll 8
            for (int row = 0; row < tile_rows; ++row) {
                const Floats difference = queries - codes[row][i];
                if constexpr (kind == TileKind::float_squares) {
                    totals[row] += difference * difference;
                } else {
                    const Floats size = Floats(Ints(difference) & INT32_MAX);
                    totals[row] = totals[row] > size ? totals[row] : size;
                }
            }
        }
#pragma GCC unroll 8
        for (int row = 0; row < tile_rows; ++row)
            write(keys[row].lane + first, totals[row]);
    }
    return mark_hits(work);
}

constexpr float least_code = 1e-20f, largest_code = 1e14f;  // past these it may have been rounded to 0, or clipped

// Each query is scaled to unit length. One whose code has lost its direction becomes NaN.
void pack_directions(const Codes& queries, const uint32_t* rows, Panel& panel) {
    pack_words(queries, rows, panel);
    for (int lane = 0; lane < panel_lanes; ++lane) {
        float* values = static_cast<float*>(panel.data) + lane;
        const double size = length(queries.width, [=](size_t i) { return double(values[i * panel_lanes]); });
        const double factor = size > least_code && size < largest_code ? 1 / size : __builtin_nan("");
        for (size_t i = 0; i < queries.width; ++i) values[i * panel_lanes] *= factor;
    }
}

// A key is a lower bound and no more: `top_product` less the product and all that it can have lost, or else 0.
inline bool product_tile(const TileWork& work) {
    const auto& [panel, sweep, rows, keys, lanes] = work;
    const size_t width = sweep.codes->width;
    const float* codes[tile_rows];
    float tops[tile_rows];
    for (int row = 0; row < tile_rows; ++row) {
        const float* code = codes[row] = code_of<float>(*sweep.codes, rows[row]);
        const float size = __builtin_sqrt(sum_of_squares(width, [=](size_t i) { return double(code[i]); }));
        tops[row] = size < largest_code ? top_product - 1e-6f - size * (width + 8) * 0x1p-23f : __builtin_nanf("");
    }
    for (int first = 0; first < panel.lanes; first += vector_lanes) {
        const float* packed = static_cast<const float*>(panel.data) + first;
        Floats totals[tile_rows] = {};
        for (size_t i = 0; i < width; ++i) {
            const Floats queries = read<Floats>(packed + i * panel_lanes);
#pragma GCC unroll 8
            for (int row = 0; row < tile_rows; ++row) totals[row] += queries * codes[row][i];
        }
#pragma GCC unroll 8
        for (int row = 0; row < tile_rows; ++row) {
            const Floats bounds = tops[row] - totals[row];
            write(keys[row].lane + first, bounds > 0 ? bounds : 0);
        }
    }
    return mark_hits(work);
}

constexpr Kernels kernels_with(const char* name, Tile byte_tile, Tile narrow_tile,
                               RowKeys byte_keys, decltype(Kernels::bits) bits = own_bit_kernels) {
    return {name,
            {byte_tile,
             {pack_words, sweep_with<float_tile<TileKind::float_squares>>},
             {pack_words, sweep_with<float_tile<TileKind::float_maximum>>},
             {pack_directions, sweep_with<product_tile>}},
            narrow_tile, count_within, bound_kth, insert, nearest_lanes,
            load, squared_length, euclidean, cosine, chebyshev, minus_product, squared_byte_distance,
            encode_bytes, encode_floats, bias, add_bytes,
            byte_keys, keys_by_lane, limit_holding, places_within, link_kernels, bits};
}

}  // namespace
}  // namespace kmlsh
