// What the scanner asks of a reducer, which decides what is done with the tile's hits.
#pragma once

#include <cstdint>
#include <cstdlib>

namespace kmlsh {

// A reducer defines the first two members, and hides those of the rest that apply to it.
// The scanner is compiled for each reducer, so nothing here is virtual.
struct Reducer {
    // The largest key that a query still wants, or `closed_lane`.
    int32_t limit(uint32_t query) const = delete;
    // Takes a hit, and returns the query's new limit.
    int32_t offer(uint32_t query, uint32_t row, int32_t key) = delete;

    // For one that ranks rows: how many it keeps for a query,
    size_t wanted() const { return 0; }
    // the rows whose keys bound nothing, if there are any,
    const uint8_t* unranked() const { return nullptr; }
    // and a query's limit, given that `wanted` rows lie within a key.
    int32_t limit_given(uint32_t, int32_t key) const { return key; }
};

// Reducers keep short lists of rows in the order of their keys. An entry is one integer, so ties go by row.
constexpr uint64_t vacant = UINT64_MAX;  // after every entry
inline uint64_t ranked(int32_t key, uint32_t row) { return uint64_t(key) << 32 | row; }
inline int32_t key_in(uint64_t entry) { return int32_t(entry >> 32); }

}  // namespace kmlsh
