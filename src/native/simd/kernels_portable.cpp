// The byte tile as plain dot products, a form that compilers vectorise on ARM and on SSE2.
constexpr int vector_bytes = 16;
#include "simd/tile_parts.hpp"

namespace kmlsh {
namespace {

inline uint32_t lanes_within(Ints keys, Ints limits) {
    const Ints bits = (keys <= limits) & Ints{1, 2, 4, 8};
    return bits[0] | bits[1] | bits[2] | bits[3];
}

inline void transpose(Ints (&words)[4]) {
    const Ints a = words[0], b = words[1], c = words[2], d = words[3];
    for (int i = 0; i < 4; ++i) words[i] = Ints{a[i], b[i], c[i], d[i]};
}

inline size_t append(uint32_t lanes, Ints values, void* list) {
    size_t count = 0;
    for (int lane = 0; lane < vector_lanes; count += lanes >> lane++ & 1)
        write(static_cast<int32_t*>(list) + count, int32_t(values[lane]));
    return count;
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

void byte_keys(const int8_t* query, const Codes& codes, const uint32_t* rows, size_t count, int32_t* keys) {
    RowGroups<1> groups{codes, rows, count};
    for (size_t first = 0; first < count; ++first) {
        const int8_t* code[1];
        groups.take(first, code);
        int32_t total = 0;
        for (size_t i = 0; i < codes.width; ++i)
            total += int16_t(query[i] - code[0][i]) * int16_t(query[i] - code[0][i]);
        keys[first] = total;
    }
}

template <int count>
inline void add_entries(const uint8_t* lookups, const uint8_t* blocks, size_t block_size, size_t bytes,
                        Ints (&sums)[count][block_vectors]) {
    const size_t size = bytes * block_rows;
    int32_t totals[count][block_rows];
    __builtin_memcpy(totals, sums, sizeof totals);
    for (int block = 0; block < count; ++block, blocks += block_size)
        for (size_t at = 0; at < size; at += block_rows)
            for (size_t row = 0; row < block_rows; ++row)
                totals[block][row] += lookups[at + (blocks[at + row] & 15)] +
                                      lookups[size + at + (blocks[at + row] >> 4)];
    __builtin_memcpy(sums, totals, sizeof totals);
}

}  // namespace

const Kernels portable_kernels =
    kernels_with("portable", {pack_bytes, sweep_with<byte_tile>}, {pack_bytes, sweep_with<byte_tile>}, byte_keys);

}  // namespace kmlsh
