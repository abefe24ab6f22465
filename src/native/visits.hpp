// Which queries visit which cells, and which rows of those they may meet.
#pragma once

#include <algorithm>
#include <cstdint>
#include <numeric>
#include <stdexcept>
#include <vector>

namespace kmlsh {

struct Visits {
    const uint32_t* queries;
    const uint32_t* cells;
    size_t count;
};

struct Cells {
    const int64_t* offsets;
    size_t count;
    const uint32_t* members;  // null: a cell is a run of rows; `later_only` needs them ascending
    size_t n_members;
};

struct ScanRules {
    const uint8_t* allowed = nullptr;    // by stored row
    const uint32_t* own_rows = nullptr;  // by query: a stored row that it does not meet
    bool later_only = false;             // nor the rows before that one
    const volatile uint8_t* cancelled = nullptr;
};

struct Cancelled : std::runtime_error {
    Cancelled() : std::runtime_error("the work was cancelled") {}
};

// Lists may come unverified from a mapped file, so nothing in them is trusted.
[[noreturn]] inline void damaged() {
    throw std::invalid_argument("the index is damaged: a cell lists rows that do not exist");
}

// (cell << 32 | query), by cell.
inline std::vector<uint64_t> by_cell(const Visits& visits, size_t n_cells, size_t n_queries) {
    std::vector<uint64_t> sorted(visits.count);
    const auto packed = [&](size_t i) { return uint64_t(visits.cells[i]) << 32 | visits.queries[i]; };
    for (size_t i = 0; i < visits.count; ++i)
        if (visits.cells[i] >= n_cells || visits.queries[i] >= n_queries) damaged();
    if (visits.count * 16 < n_cells) {
        for (size_t i = 0; i < visits.count; ++i) sorted[i] = packed(i);
        std::sort(sorted.begin(), sorted.end());
        return sorted;
    }
    std::vector<size_t> next(n_cells + 1);
    for (size_t i = 0; i < visits.count; ++i) ++next[visits.cells[i] + 1];
    std::partial_sum(next.begin(), next.end(), next.begin());
    for (size_t i = 0; i < visits.count; ++i) sorted[next[visits.cells[i]]++] = packed(i);
    return sorted;
}

}  // namespace kmlsh
