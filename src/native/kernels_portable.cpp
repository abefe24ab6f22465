// The byte tile as plain dot products, a form that compilers vectorise on ARM and on SSE2.
constexpr int vector_bytes = 16;
#include "tile_parts.hpp"

namespace kmlsh {
namespace {

inline uint32_t lanes_within(Ints keys, Ints limits) {
    const Ints bits = (keys <= limits) & Ints{1, 2, 4, 8};
    return bits[0] | bits[1] | bits[2] | bits[3];
}

// Layout: [lane][coordinate], as int16.
void pack_bytes(const Codes& queries, const uint32_t* rows, Panel& panel) {
    for (int lane = 0; lane < panel.lanes; ++lane) {
        const int8_t* code = code_of<int8_t>(queries, rows[lane]);
        int16_t* packed = static_cast<int16_t*>(panel.data) + lane * queries.width;
        for (size_t i = 0; i < queries.width; ++i) packed[i] = code[i] + 128;
        panel.base[lane] = squared_code_length(code, queries.width);
    }
}

inline bool byte_tile(const TileWork& work) {
    const auto& [panel, sweep, rows, keys, lanes] = work;
    const size_t width = sweep.codes->width;
    int16_t* __restrict wide = static_cast<int16_t*>(sweep.scratch);
    for (int row = 0; row < tile_rows; ++row) {
        const int8_t* __restrict code = code_of<int8_t>(*sweep.codes, rows[row]);
        for (size_t i = 0; i < width; ++i) wide[row * width + i] = code[i];
    }
    for (int lane = 0; lane < panel.lanes; ++lane) {
        const int16_t* query = static_cast<const int16_t*>(panel.data) + lane * width;
        int32_t dots[tile_rows] = {};
        for (size_t i = 0; i < width; ++i) {
#pragma GCC unroll 8
            for (int row = 0; row < tile_rows; ++row) dots[row] += query[i] * wide[row * width + i];
        }
        for (int row = 0; row < tile_rows; ++row)
            keys[row].lane[lane] = uint32_t(panel.base[lane]) + sweep.codes->bias[rows[row]] - 2u * dots[row];
    }
    return mark_hits(work);
}

}  // namespace

const Kernels portable_kernels = kernels_with("portable", {pack_bytes, sweep_with<byte_tile>});

}  // namespace kmlsh
