// An index as walks see it. It never changes, so any number of threads may use it.
#pragma once

#include "rows/small_codes.hpp"
#include "search/links.hpp"
#include "search/stopping.hpp"
#include "search/top_k.hpp"

namespace kmlsh {

using Hit = TopK::Neighbour;
constexpr uint32_t no_row = UINT32_MAX;

struct Walker {
    CodedRows stored;  // without codes
    const Metric& metric;
    SmallCodec codec;
    SmallCodes codes;
    const uint32_t* entries;  // by cell
    size_t entries_a_cell;
    LinkLists lists;
    FingerprintTable<const uint64_t> fingerprints;
    const uint8_t *alive, *allowed;  // null for all. Walks pass through rows that are alive but not allowed.
    const int64_t* ids;              // null for the rows' numbers
    StoppingRule rule;
    float deviations;
    size_t most_scored;
    const uint32_t* long_rows;  // see product_walk.hpp
    size_t n_long_rows;

    bool is_vertex(uint32_t row) const { return row < codes.rows && (!alive || alive[row]) && lists.of(row).is_vertex(); }

    Hit hit(uint32_t row, double distance) const { return {distance, ids ? ids[row] : int64_t(row), row}; }

    void see(SeenRows& seen, const uint32_t* rows, size_t count) const {
        const size_t first = seen.size;
        require_rows(rows, count, codes.rows);
        seen.make_room(count), seen.see(rows, count);
        if (alive) seen.keep_marked(first, alive);
    }

    void prefetch_code(uint32_t row) const {
        const size_t stride = codes.stride();
        for (size_t byte = 0; byte < stride; byte += 64) prefetch_line(codes.data + row * stride + byte);
    }

    // The vertex, and then its copies for as long as `visit` returns true.
    template <class Visit>
    void each_copy(uint32_t row, Visit visit) const {
        for (size_t left = codes.rows; left-- && visit(row);) {
            const uint32_t next = lists.of(row).next_copy;
            if (next == row) break;
            require_rows(&next, 1, codes.rows), row = next;
        }
    }
};

// Sorts them, by distance and then id.
inline void keep_nearest(std::vector<Hit>& hits, size_t k) {
    const auto last = hits.begin() + std::min(k, hits.size());
    if (hits.end() - last > 32) std::nth_element(hits.begin(), last, hits.end()), hits.erase(last, hits.end());
    std::sort(hits.begin(), hits.end());
    hits.resize(std::min(k, hits.size()));
}

}  // namespace kmlsh
