// The keys from one panel of queries to every row of a small set, such as the centroids.
#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "buffers.hpp"
#include "dispatch.hpp"

namespace kmlsh {

class KeyMatrix {
public:
    KeyMatrix(TileKind kind, const Codes& queries, const Codes& rows)
        : hits_(rows.rows), tile_(kernels().tiles[int(kind)]), queries_(queries), rows_(rows),
          packed_(panel_size(rows)), all_rows_(rows.rows + tile_rows + lookahead_rows),
          scratch_(tile_rows * (rows.width + 16)) {
        require_alike(queries, rows);
        std::iota(all_rows_.begin(), all_rows_.begin() + rows.rows, 0);
    }

    // Fills `keys` for the queries from `first` on, and returns how many lanes they take.
    int fill(size_t first) {
        uint32_t numbers[panel_lanes];
        std::iota(numbers, numbers + panel_lanes, uint32_t(first));
        return fill(numbers, int(std::min<size_t>(panel_lanes, queries_.rows - first)));
    }

    int fill(const uint32_t* numbers, int lanes) {
        Panel panel = {};
        panel.data = packed_.data();
        panel.lanes = lanes;
        std::fill_n(panel.limit, panel_lanes, INT32_MAX);  // so every tile has hits, and is written
        tile_.pack(queries_, numbers, panel);
        const Sweep sweep{&rows_, all_rows_.data(), rows_.rows, false, scratch_.data(), nullptr};
        tile_.sweep(panel, sweep, 0, rows_.rows, hits_);
        return panel.lanes;
    }

    const LaneInts* keys() const { return hits_.keys; }  // by row

private:
    HitBuffer hits_;
    const Tile tile_;
    const Codes queries_, rows_;
    std::vector<LaneInts> packed_;
    std::vector<uint32_t> all_rows_;
    std::vector<int16_t> scratch_;
};

}  // namespace kmlsh
