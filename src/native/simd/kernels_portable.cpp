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

inline Ints bit_counts(Ints words) {
    typedef uint32_t Words __attribute__((vector_size(vector_bytes)));
    Words sums = Words(words) - (Words(words) >> 1 & 0x55555555);
    sums = (sums & 0x33333333) + (sums >> 2 & 0x33333333);
    sums = (sums + (sums >> 4)) & 0x0f0f0f0f;
    sums += sums >> 8;
    return Ints((sums + (sums >> 16)) & 63);
}

inline Floats roots(Floats squares) {
    for (int lane = 0; lane < vector_lanes; ++lane) squares[lane] = __builtin_sqrtf(squares[lane]);
    return squares;
}

inline int32_t least_lane(Ints keys) {
    keys = lower(keys, Ints{keys[2], keys[3], keys[0], keys[1]});
    return keys[0] < keys[1] ? keys[0] : keys[1];
}

inline void eight_small_dots(const RoundedQuery& query, const uint8_t* const* codes, size_t bytes, int32_t* dots) {
    const size_t whole = (bytes + 31) / 32 * 32;
    for (int row = 0; row < 8; ++row) {
        int32_t total = 0;
        for (size_t i = 0; i < whole; ++i)
            total += int16_t((codes[row][i] & 15) * query.low[i] + (codes[row][i] >> 4) * query.high[i]);
        dots[row] = total;
    }
}

}  // namespace

const Kernels portable_kernels =
    kernels_with("portable", {pack_bytes, sweep_with<byte_tile>}, {pack_bytes, sweep_with<byte_tile>}, byte_keys);

}  // namespace kmlsh
