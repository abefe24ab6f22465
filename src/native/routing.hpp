// The nearest-centroid reducer. It works on codes alone: a cell is defined by its centroid's code.
#pragma once

#include <vector>

#include "ranked.hpp"

namespace kmlsh {

// The `count` nearest centroids of each query; ties go to the lower number.
struct NearestCells {
    size_t count;
    std::vector<uint64_t> best;

    NearestCells(size_t n_queries, size_t count) : count(count), best(n_queries * count, ranked(INT32_MAX, 0)) {}

    int32_t limit(uint32_t query) const { return key_in(best[query * count + count - 1]); }

    int32_t offer(uint32_t query, uint32_t cell, int32_t key) {
        uint64_t* list = &best[query * count];
        const uint64_t entry = ranked(key, cell);
        size_t place = count - 1;
        if (entry < list[place]) {
            for (; place && entry < list[place - 1]; --place) list[place] = list[place - 1];
            list[place] = entry;
        }
        return limit(query);
    }

    size_t wanted() const { return count; }
    const uint8_t* unranked() const { return nullptr; }
    int32_t limit_given(uint32_t, int32_t key) const { return key; }
};

}  // namespace kmlsh
