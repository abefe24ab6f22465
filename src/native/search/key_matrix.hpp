// What a caller of the tile needs, and the keys from a panel of queries to all the centroids.
#pragma once

#include <algorithm>
#include <memory>
#include <numeric>
#include <optional>
#include <utility>
#include <vector>

#include "rows/bounds.hpp"

namespace kmlsh {

struct Cancelled : std::runtime_error {
    Cancelled() : std::runtime_error("the work was cancelled") {}
};

inline void stop_if(const volatile uint8_t* cancelled) {
    if (cancelled && *cancelled) throw Cancelled();
}

// Centroids are compared by Euclidean distance under every metric.
inline KeyScale euclidean_scale(const Codes& codes) { return {codes.bias ? TileKind::bytes : codes.plain, codes.width}; }

inline void require_alike(const Codes& a, const Codes& b) {
    if (a.width != b.width || a.stride != b.stride || a.plain != b.plain) throw std::invalid_argument("the codes differ in kind");
}

inline const int8_t* bytes_of(const Codes& codes, size_t row) {
    return reinterpret_cast<const int8_t*>(codes.data + row * codes.stride);
}

// Room for a packed panel: two bytes a coordinate for byte codes, four for words.
inline size_t panel_size(const Codes& codes) { return codes.bias ? codes.width / 2 + 4 : codes.width; }

// Room for the hits of one sweep. The keys start unset, since most of them are never touched.
class HitBuffer : public TileHits {
public:
    explicit HitBuffer(size_t room) : keys_(new LaneInts[room + tile_rows]), words_(3 * (room + tile_rows)) {
        keys = keys_.get();
        rows = words_.data();
        slots = rows + room + tile_rows;
        lanes = slots + room + tile_rows;
    }

private:
    std::unique_ptr<LaneInts[]> keys_;
    std::vector<uint32_t> words_;
};

class KeyMatrix {
public:
    KeyMatrix(const Codes& queries, const Codes& rows)
        : hits_(rows.rows), tile_(tile_for(euclidean_scale(rows).kind, queries, rows)), queries_(queries), rows_(rows),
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

// One query's keys to all the centroids, in a row.
class CentroidKeys {
public:
    CentroidKeys(const Codes& queries, const Codes& centroids)
        : queries_(queries), centroids_(centroids), stride_((centroids.rows + 2 * spare_keys) / 16 * 16 | 16) {}

    // Queries that come `in_turn` share the tile. So must float keys, since rows were routed by its sums.
    int32_t* of(uint32_t query, bool in_turn) {
        if (const RowKeys row_keys = row_keys_for(centroids_); row_keys && !(in_turn && queries_.rows > 8)) {
            own_.resize(stride_);
            row_keys(bytes_of(queries_, query), centroids_, nullptr, centroids_.rows, own_.data());
            return own_.data();
        }
        if (!matrix_) matrix_.emplace(queries_, centroids_), by_lane_.resize(panel_lanes * stride_);
        const uint32_t first = query - query % panel_lanes;
        if (std::exchange(first_, first) != first) {
            const int lanes = matrix_->fill(first);
            kernels().keys_by_lane(matrix_->keys(), centroids_.rows, lanes, by_lane_.data(), stride_);
        }
        return &by_lane_[(query - first) * stride_];
    }

private:
    const Codes queries_, centroids_;
    const size_t stride_;  // an odd number of lines, which spreads the lanes over the cache
    std::optional<KeyMatrix> matrix_;
    uint32_t first_ = UINT32_MAX;  // the first query in `by_lane_`
    std::vector<int32_t> own_, by_lane_;
};

}  // namespace kmlsh
