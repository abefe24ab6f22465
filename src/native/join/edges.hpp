// Passes over a join's pairs that must take them one by one: pruning, and single linkage.
#pragma once

#include <algorithm>
#include <cstdint>
#include <numeric>
#include <stdexcept>
#include <vector>

namespace kmlsh {

// Row r lists earlier rows, nearest first. For each row, the place of the first that lies within the
// radius and is kept; or -1, if there is none, and so the row is kept itself.
inline std::vector<int64_t> first_kept(const int64_t* offsets, size_t n_rows, const int64_t* earlier,
                                       const double* distances, size_t n_pairs, double radius) {
    std::vector<int64_t> places(n_rows, -1);
    for (size_t row = 0; row < n_rows; ++row) {
        for (size_t at = offsets[row]; at < size_t(offsets[row + 1]) && places[row] < 0; ++at) {
            if (at >= n_pairs || size_t(earlier[at]) >= row) throw std::invalid_argument("a row is not an earlier one");
            if (distances[at] <= radius && places[earlier[at]] < 0) places[row] = at;
        }
    }
    return places;
}

enum class Fate : uint8_t { dropped, kept, open };

// The same rule, where some rows' pairs are not all known; such a row is paired with itself. Pairs
// come in the turns of their later rows, and a row in none keeps the fate that it has.
inline void settle_rows(const uint32_t* later, const uint32_t* earlier, size_t n_pairs, uint8_t* fates, size_t n_rows) {
    for (size_t at = 0; at < n_pairs;) {
        const uint32_t row = later[at];
        Fate fate = Fate::kept;
        for (; at < n_pairs && later[at] == row; ++at) {
            if (std::max(row, earlier[at]) >= n_rows) throw std::invalid_argument("a pair ends outside the rows");
            const Fate other = earlier[at] == row ? Fate::open : Fate(fates[earlier[at]]);
            if (other == Fate::kept) fate = Fate::dropped;
            else if (other == Fate::open && fate == Fate::kept) fate = Fate::open;
        }
        fates[row] = uint8_t(fate);
    }
}

// Merges the rows of a tree edge by edge. Rows are the first nodes, and each edge makes one more.
// For each edge: the two nodes that it joins, and the rows under them.
inline std::vector<int64_t> linkage(const int64_t* left, const int64_t* right, size_t n_edges) {
    const size_t rows = n_edges + 1;
    std::vector<int64_t> above(2 * rows - 1), merges(3 * n_edges);
    std::iota(above.begin(), above.end(), 0);
    for (size_t edge = 0; edge < n_edges; ++edge) {
        for (int side : {0, 1}) {
            size_t node = (side ? right : left)[edge];
            if (node >= rows) throw std::invalid_argument("an edge ends outside the rows");
            while (size_t(above[node]) != node) node = above[node] = above[above[node]];
            if (node == rows + edge) throw std::invalid_argument("the edges have a cycle");
            above[node] = rows + edge;
            merges[3 * edge + side] = node;
            merges[3 * edge + 2] += node < rows ? 1 : merges[3 * (node - rows) + 2];
        }
    }
    return merges;
}

}  // namespace kmlsh
