// Runs the tile over cells. All queries that visit a cell meet its rows together, so the rows are
// read once and the work is a dense product. A reducer says which keys it still wants for a query,
// `limit(query)`, and takes the hits, `offer(query, row, key)`, returning the new limit.
// A query meets its rows in an order that does not depend on the other queries of the batch.
#pragma once

#include <algorithm>
#include <numeric>
#include <stdexcept>
#include <vector>

#include "dispatch.hpp"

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

inline void require_alike(const Codes& a, const Codes& b) {
    if (a.width != b.width || a.stride != b.stride) throw std::invalid_argument("the codes differ in kind");
}

// Room for a packed panel: two bytes a coordinate for byte codes, four for floats.
inline size_t panel_size(const Codes& codes) { return codes.bias ? codes.width / 2 + 4 : codes.width; }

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

template <class Reducer>
class Scanner {
public:
    Scanner(TileKind kind, const Codes& queries, const Codes& stored, const ScanRules& rules, Reducer& reducer)
        : tile_(kernels().tiles[int(kind)]), queries_(queries), stored_(stored), rules_(rules), reducer_(reducer),
          block_rows_(std::clamp<size_t>(block_bytes / stored.stride, tile_rows, 2048)),
          rows_(block_rows_ + tile_rows + lookahead_rows), scratch_(tile_rows * (stored.width + 16)) {
        require_alike(queries, stored);
    }

    void run(const Visits& visits, const Cells& cells) {
        const std::vector<uint64_t> sorted = by_cell(visits, cells.count, queries_.rows);
        for (size_t next = 0; next < sorted.size();) {
            const size_t cell = sorted[next] >> 32;
            size_t n_visitors = 0;
            for (; next < sorted.size() && sorted[next] >> 32 == cell && n_visitors < block_queries; ++next) {
                visitors_[n_visitors] = uint32_t(sorted[next]);
                n_visitors += reducer_.limit(uint32_t(sorted[next])) != closed_lane;
            }
            if (n_visitors) scan_cell(cells, cell, n_visitors);
        }
    }

private:
    static constexpr size_t block_panels = 8;
    static constexpr size_t block_queries = block_panels * panel_lanes;
    static constexpr size_t block_bytes = 256 << 10;  // rows that stay in L2 while panels pass them

    void scan_cell(const Cells& cells, size_t cell, size_t n_visitors) {
        size_t position = cells.offsets[cell];
        const size_t end = cells.offsets[cell + 1];
        if (position > end || end > (cells.members ? cells.n_members : stored_.rows)) damaged();
        const uint32_t first_row = first_wanted(visitors_, n_visitors);
        if (cells.members && first_row)
            position = std::lower_bound(cells.members + position, cells.members + end, first_row) - cells.members;
        else if (!cells.members)
            position = std::max<size_t>(position, first_row);
        size_t n_panels = 0;
        while (position < end) {
            if (rules_.cancelled && *rules_.cancelled) throw Cancelled();
            const size_t n_rows = gather_rows(cells.members, position, end);
            if (!n_rows) continue;
            for (int row = 0; row < lookahead_rows; ++row) prefetch_code(stored_, rows_[row]);
            if (!n_panels) n_panels = pack(n_visitors);
            for (size_t p = 0; p < n_panels; ++p)
                sweep_panel(panels_[p], visitors_ + p * panel_lanes, n_rows, p == 0);
        }
    }

    uint32_t first_wanted(const uint32_t* queries, size_t count) const {
        if (!rules_.later_only) return 0;
        uint32_t first = UINT32_MAX;
        for (size_t i = 0; i < count; ++i) first = std::min(first, rules_.own_rows[queries[i]] + 1);
        return first;
    }

    size_t gather_rows(const uint32_t* members, size_t& position, size_t end) {
        const size_t taken = std::min(end - position, block_rows_);
        uint32_t* rows = rows_.data();
        if (members) std::copy_n(members + position, taken, rows);
        else std::iota(rows, rows + taken, uint32_t(position));
        position += taken;
        const uint32_t n_stored = stored_.rows;
        uint32_t outside = 0;
        for (size_t i = 0; i < taken; ++i) outside |= rows[i] >= n_stored;
        if (outside) damaged();
        size_t kept = taken;
        if (const uint8_t* allowed = rules_.allowed) {
            kept = 0;
            for (size_t i = 0; i < taken; ++i) {
                rows[kept] = rows[i];
                kept += allowed[rows[i]] != 0;
            }
        }
        if (kept) std::fill_n(rows + kept, tile_rows + lookahead_rows, rows[kept - 1]);
        return kept;
    }

    size_t pack(size_t n_visitors) {
        const size_t n_panels = (n_visitors + panel_lanes - 1) / panel_lanes;
        const size_t lines = panel_size(queries_);
        if (packed_.size() < n_panels * lines) packed_.resize(n_panels * lines);
        for (size_t p = 0; p < n_panels; ++p) {
            Panel& panel = panels_[p];
            const uint32_t* queries = visitors_ + p * panel_lanes;
            panel.data = &packed_[p * lines];
            panel.lanes = int(std::min<size_t>(panel_lanes, n_visitors - p * panel_lanes));
            tile_.pack(queries_, queries, panel);
            std::fill_n(panel.limit, panel_lanes, closed_lane);
            for (int lane = 0; lane < panel.lanes; ++lane) panel.limit[lane] = reducer_.limit(queries[lane]);
        }
        return n_panels;
    }

    void sweep_panel(Panel& panel, const uint32_t* queries, size_t n_rows, bool first_panel) {
        if (*std::max_element(panel.limit, panel.limit + panel.lanes) == closed_lane) return;
        const uint32_t* rows = rows_.data();
        const Sweep sweep{&stored_, rows, n_rows, first_panel, scratch_.data()};
        size_t position = 0;
        if (rules_.later_only)
            position = std::lower_bound(rows, rows + n_rows, first_wanted(queries, panel.lanes)) - rows;
        for (; (position = tile_.sweep(panel, sweep, position, hits_)) < n_rows; position += tile_rows)
            offer_hits(panel, queries, rows + position, std::min<size_t>(tile_rows, n_rows - position));
    }

    void offer_hits(Panel& panel, const uint32_t* queries, const uint32_t* rows, size_t n_rows) {
        const uint32_t used_lanes = UINT32_MAX >> (panel_lanes - panel.lanes);
        uint32_t hit_rows = 0;
        for (int r = 0; r < tile_rows; ++r) hit_rows |= uint32_t(hits_.lanes[r] != 0) << r;
        for (hit_rows &= (1u << n_rows) - 1; hit_rows; hit_rows &= hit_rows - 1) {
            const int r = __builtin_ctz(hit_rows);
            for (uint32_t lanes = hits_.lanes[r] & used_lanes; lanes; lanes &= lanes - 1) {
                const int lane = __builtin_ctz(lanes);
                const int32_t key = hits_.keys[r].lane[lane];
                if (key <= panel.limit[lane] && !left_out(queries[lane], rows[r]))
                    panel.limit[lane] = reducer_.offer(queries[lane], rows[r], std::max(key, 0));
            }
        }
    }

    bool left_out(uint32_t query, uint32_t row) const {
        if (!rules_.own_rows) return false;
        return rules_.later_only ? row <= rules_.own_rows[query] : row == rules_.own_rows[query];
    }

    const Tile tile_;
    const Codes queries_, stored_;
    const ScanRules rules_;
    Reducer& reducer_;
    const size_t block_rows_;
    std::vector<uint32_t> rows_;
    std::vector<int16_t> scratch_;
    std::vector<LaneInts> packed_;
    uint32_t visitors_[block_queries];
    Panel panels_[block_panels] = {};
    LaneInts keys_[tile_rows] = {};
    Hits hits_ = {keys_, {}};
};

}  // namespace kmlsh
