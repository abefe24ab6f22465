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

// Moves each centroid to the code that is nearest to the mean of its rows. One without rows stays.
template <class Label>
void move_centroids(const Codes& codes, const uint32_t* rows, const Label* labels, size_t count, char* centroids,
                    size_t n_centroids) {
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
