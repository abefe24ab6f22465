// The step of Lloyd's k-means that follows routing, for an index's tables and a join's alike.
#pragma once

#include "search/key_matrix.hpp"

namespace kmlsh {

// Row rows[i], or row i if `rows` is null, is in the cell labels[i].
template <class Label>
std::vector<double> cell_sums(const Codes& codes, const uint32_t* rows, const Label* labels, size_t count, size_t n_cells) {
    std::vector<double> sums(n_cells * codes.width);
    for (size_t i = 0; i < count; ++i) {
        if (labels[i] >= n_cells) damaged();
        const int8_t* code = bytes_of(codes, rows ? rows[i] : i);
        double* sum = &sums[labels[i] * codes.width];
        if (codes.bias) kernels().add_bytes(code, codes.width, sum);
        else for (size_t column = 0; column < codes.width; ++column) sum[column] += reinterpret_cast<const float*>(code)[column];
    }
    return sums;
}

// How many of a cell's rows must have a bit for its centroid to. For Jaccard, the number with which the
// rows' total overlap with the centroid is the largest share of their total union with it.
inline size_t least_count(TileKind kind, const uint32_t* counts, size_t n_bits, size_t n_rows) {
    if (kind == TileKind::hamming) return n_rows / 2 + 1;
    std::vector<size_t> with_count(n_rows + 1);
    for (size_t bit = 0; bit < n_bits; ++bit) ++with_count[counts[bit]];
    double in_either = std::accumulate(counts, counts + n_bits, 0.0), in_both = 0, best = 0;
    size_t least = 1;
    for (size_t count = n_rows; count; --count) {
        in_both += count * with_count[count], in_either += (n_rows - count) * with_count[count];
        if (in_both > best * in_either) best = in_both / in_either, least = count;
    }
    return least;
}

template <class Label>
void move_bit_centroids(const Codes& codes, const uint32_t* rows, const Label* labels, size_t count, char* centroids,
                        size_t n_centroids) {
    const size_t n_bits = 32 * codes.width;
    std::vector<uint32_t> counts(n_centroids * n_bits), sizes(n_centroids);
    for (size_t i = 0; i < count; ++i) {
        if (labels[i] >= n_centroids) damaged();
        const uint32_t* code = reinterpret_cast<const uint32_t*>(bytes_of(codes, rows ? rows[i] : i));
        uint32_t* counted = &counts[labels[i] * n_bits];
        for (size_t word = 0; word < codes.width; ++word)
            for (uint32_t left = code[word]; left; left &= left - 1) ++counted[32 * word + __builtin_ctz(left)];
        ++sizes[labels[i]];
    }
    for (size_t centroid = 0; centroid < n_centroids; ++centroid) {
        if (!sizes[centroid]) continue;
        const uint32_t* counted = &counts[centroid * n_bits];
        const size_t least = least_count(codes.plain, counted, n_bits, sizes[centroid]);
        for (size_t word = 0; word < codes.width; ++word) {
            uint32_t bits = 0;
            for (int bit = 0; bit < 32; ++bit) bits |= uint32_t(counted[32 * word + bit] >= least) << bit;
            std::memcpy(centroids + centroid * codes.stride + 4 * word, &bits, 4);
        }
    }
}

// Moves each centroid to the code that is nearest to the mean of its rows. One without rows stays.
template <class Label>
void move_centroids(const Codes& codes, const uint32_t* rows, const Label* labels, size_t count, char* centroids,
                    size_t n_centroids) {
    if (is_of_bits(codes.plain)) return move_bit_centroids(codes, rows, labels, count, centroids, n_centroids);
    const size_t width = codes.width;
    std::vector<double> sums = cell_sums(codes, rows, labels, count, n_centroids), sizes(n_centroids);
    for (size_t i = 0; i < count; ++i) ++sizes[labels[i]];
    constexpr double no_fraction = 0x1.8p52;  // adding it rounds to the nearest integer, and to even in a tie
    for (size_t centroid = 0; centroid < n_centroids; ++centroid) {
        const double *sum = &sums[centroid * width], size = sizes[centroid];
        char* code = centroids + centroid * codes.stride;
        if (!size) continue;
        if (codes.bias) for (size_t i = 0; i < width; ++i) code[i] = int32_t(sum[i] / size + no_fraction - no_fraction);
        else for (size_t i = 0; i < width; ++i) reinterpret_cast<float*>(code)[i] = float(sum[i] / size);
    }
}

}  // namespace kmlsh
