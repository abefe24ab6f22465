// Loops that make and scan sketches (see sketches.hpp). Compiled once for each instruction set.
// Floats meet only elementwise or in 16 fixed lanes, so all sets give the same bits.
#pragma once

#include "simd/kernels.hpp"
#include "simd/registers.hpp"

namespace kmlsh {
namespace {

constexpr int block_vectors = block_rows / vector_lanes;

// Adds to each row's sum the entries that its half bytes pick, in `count` blocks that lie
// `block_size` apart. Defined by the including file.
template <int count>
inline void add_entries(const uint8_t* lookups, const uint8_t* blocks, size_t block_size, size_t bytes,
                        Ints (&sums)[count][block_vectors]);

// Each stage pairs the two halves and interleaves the results. That is a Hadamard transform if
// the size is a power of two, and orthogonal for any even size.
inline void mix(const float* __restrict from, float* __restrict to, size_t half) {
    for (size_t first = 0; first < half; first += 16) {
#pragma GCC unroll 1
        for (size_t i = 0; i < 16; ++i) {
            to[2 * (first + i)] = from[first + i] + from[half + first + i];
            to[2 * (first + i) + 1] = from[first + i] - from[half + first + i];
        }
    }
}

const float* rotate(const Rotation& rotation, const int8_t* code, const int8_t* origin, float* room) {
    const size_t size = rotation.size;
    float *values = room, *spare = room + size;
    for (size_t i = 0; i < rotation.width; ++i) values[i] = code[i] - origin[i];
    for (size_t i = rotation.width; i < size; ++i) values[i] = 0;
    for (int round = 0; round < rotation_rounds; ++round) {
        for (size_t i = 0; i < size; i += vector_lanes)
            write(values + i, read<Floats>(values + i) * read<Floats>(rotation.factors + round * size + i));
        for (size_t reached = 1; reached < size; reached *= 2) {
            mix(values, spare, size / 2);
            float* const mixed = spare;
            spare = values, values = mixed;
        }
    }
    return values;
}

inline float total_of(const Floats (&lanes)[block_vectors]) {
    float values[16];
    __builtin_memcpy(values, lanes, sizeof values);
    for (int half = 8; half; half /= 2)
        for (int lane = 0; lane < half; ++lane) values[lane] += values[lane + half];
    return values[0];
}

void sketch(const float* residual, const float* centroid, size_t size, uint8_t* record) {
    Floats squares[block_vectors] = {}, sizes[block_vectors] = {}, along[block_vectors] = {};
    for (size_t first = 0; first < size; first += 16) {
        uint16_t bits = 0;
        for (int v = 0; v < block_vectors; ++v) {
            const Floats values = read<Floats>(residual + first + v * vector_lanes);
            const Floats middle = read<Floats>(centroid + first + v * vector_lanes);
            bits |= lanes_within(Ints(values), Ints{}) << v * vector_lanes;
            squares[v] += values * values;
            sizes[v] += Floats(Ints(values) & INT32_MAX);
            along[v] += Ints(values) <= 0 ? -middle : middle;
        }
        write(record + first / 8, bits);
    }
    const float square = total_of(squares), weight = square > 0 ? 2 * square / total_of(sizes) : 0;
    write(record + size / 8, square + weight * total_of(along));
    write(record + size / 8 + 4, weight);
}

float make_lookups(const float* query, size_t size, uint8_t* lookups) {
    static constexpr float signs[4][16] = {{1, -1, 1, -1, 1, -1, 1, -1, 1, -1, 1, -1, 1, -1, 1, -1},
                                           {1, 1, -1, -1, 1, 1, -1, -1, 1, 1, -1, -1, 1, 1, -1, -1},
                                           {1, 1, 1, 1, -1, -1, -1, -1, 1, 1, 1, 1, -1, -1, -1, -1},
                                           {1, 1, 1, 1, 1, 1, 1, 1, -1, -1, -1, -1, -1, -1, -1, -1}};
    typedef uint8_t Entries __attribute__((vector_size(vector_lanes)));
    int32_t largest = 0;  // as bits, which order alike and let the loop be vectorised
    for (size_t group = 0; group < size / 4; ++group) {
        const float* four = query + 4 * group;
        const float sum = (__builtin_fabsf(four[0]) + __builtin_fabsf(four[1])) +
                          (__builtin_fabsf(four[2]) + __builtin_fabsf(four[3]));
        largest = read<int32_t>(&sum) > largest ? read<int32_t>(&sum) : largest;
    }
    const float step = read<float>(&largest) / (middle_entry - 0.01f) + 1e-4f, scale = 1 / step;
    for (size_t group = 0; group < size / 4; ++group) {
        const float* four = query + 4 * group;
        for (int first = 0; first < 16; first += vector_lanes) {
            const auto term = [=](int i) { return read<Floats>(signs[i] + first) * four[i]; };
            const Floats entries = ((term(0) + term(1)) + (term(2) + term(3))) * scale + (middle_entry + 0.5f);
            write(lookups + group % 2 * 2 * size + group / 2 * 16 + first,
                  __builtin_convertvector(__builtin_convertvector(entries, Ints), Entries));
        }
    }
    return step;
}

template <int count>
[[gnu::always_inline]] inline uint32_t sift_blocks(const Sifting& work, const uint8_t* blocks, size_t block_size,
                                                   float* floors) {
    Ints sums[count][block_vectors];
#pragma GCC unroll 8
    for (int i = 0; i < count * block_vectors; ++i) sums[i / block_vectors][i % block_vectors] = Ints{} + work.shift;
    add_entries<count>(work.lookups, blocks, block_size, work.bytes, sums);
    uint32_t passed = 0;
#pragma GCC unroll 4
    for (int block = 0; block < count; ++block) {
        const uint8_t* factors = blocks + block * block_size + work.bytes * block_rows;
#pragma GCC unroll 4
        for (int v = 0; v < block_vectors; ++v) {
            const Floats weights = read<Floats>(factors + 4 * block_rows + v * vector_bytes) * work.step;
            const Floats floor = (read<Floats>(factors + v * vector_bytes) + work.base) -
                                 weights * __builtin_convertvector(sums[block][v], Floats);
            const int first = block * block_rows + v * vector_lanes;
            write(floors + first, floor);
            passed |= lanes_within(Ints(floor), Ints{} + work.limit) << first;
        }
    }
    return passed;
}

// Those that pass are listed in a second loop. A store whose address waits for a sum holds up later loads.
size_t sift(const Sifting& sifting, uint32_t* places, int32_t* floors) {
    const Sifting work = sifting;  // a copy, which the stores below cannot be thought to change
    constexpr uint32_t pair_rows = 2 * block_rows, most_pairs = 16;
    const size_t block_size = (work.bytes + sketch_factor_bytes) * block_rows;
    const uint8_t *blocks = work.blocks + work.first / block_rows * block_size, *ahead = work.ahead;
    size_t count = 0;
    for (uint32_t first = work.first / block_rows * block_rows; first < work.end; first += most_pairs * pair_rows) {
        alignas(64) float found[most_pairs * pair_rows];
        uint32_t passed[most_pairs], n_pairs = 0, place = first;
        for (; n_pairs < most_pairs && place < work.end; ++n_pairs, place += pair_rows, blocks += 2 * block_size) {
            for (const uint8_t* until = ahead + 2 * block_size; ahead < until && ahead < work.ahead_end; ahead += 128)
                prefetch_line(ahead), prefetch_line(ahead + 64);
            float* into = found + n_pairs * pair_rows;
            passed[n_pairs] = work.end - place > block_rows ? sift_blocks<2>(work, blocks, block_size, into)
                                                            : sift_blocks<1>(work, blocks, block_size, into);
        }
        if (first < work.first) passed[0] &= UINT32_MAX << (work.first - first);
        if (place > work.end) passed[n_pairs - 1] &= UINT32_MAX >> (place - work.end);
        uint32_t any = 0;
        for (uint32_t pair = 0; pair < n_pairs; ++pair) any |= uint32_t(passed[pair] != 0) << pair;
        for (; any; any &= any - 1) {
            const uint32_t pair = __builtin_ctz(any);
#pragma GCC unroll 8
            for (uint32_t lane = 0; lane < pair_rows; lane += vector_lanes) {
                const uint32_t lanes = passed[pair] >> lane & ((1u << vector_lanes) - 1), at = pair * pair_rows + lane;
                append(lanes, higher(read<Ints>(found + at), Ints{}), floors + count);
                count += append(lanes, lane_numbers() + int32_t(first + at), places + count);
            }
        }
    }
    return count;
}

}  // namespace
}  // namespace kmlsh
