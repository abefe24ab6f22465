// Runs the tile over cells. All queries that visit a cell meet its rows together, so the rows are
// read once and the work is a dense product. A reducer says which keys it still wants for a query,
// `limit(query)`, and takes the hits, `offer(query, row, key)`, returning the new limit.
// A query meets its rows in an order that does not depend on the other queries of the batch.
//
// A reducer that ranks rows also says how many are `wanted()`, which rows' keys are `unranked()`
// because they bound nothing, and the `limit_given(query, key)` that so many rows lie within a key.
// One that serves the stored rows too has `row_limits()`, and is told to `expect(row)`.
#pragma once

#include <algorithm>
#include <numeric>
#include <type_traits>
#include <vector>

#include "buffers.hpp"
#include "dispatch.hpp"
#include "visits.hpp"

namespace kmlsh {

template <class Reducer, class = void>
constexpr bool ranks_rows = false;
template <class Reducer>
constexpr bool ranks_rows<Reducer, std::void_t<decltype(&Reducer::wanted)>> = true;

template <class Reducer, class = void>
constexpr bool serves_rows = false;
template <class Reducer>
constexpr bool serves_rows<Reducer, std::void_t<decltype(&Reducer::row_limits)>> = true;

template <class Reducer>
class Scanner {
public:
    Scanner(TileKind kind, const Codes& queries, const Codes& stored, const ScanRules& rules, Reducer& reducer)
        : tile_(kernels().tiles[int(kind)]), queries_(queries), stored_(stored), rules_(rules), reducer_(reducer),
          block_rows_(std::clamp<size_t>(block_bytes / stored.stride, tile_rows, 2048)),
          rows_(block_rows_ + tile_rows + lookahead_rows), scratch_(tile_rows * (stored.width + 16)),
          wanted_(wanted()), opening_rows_(std::min<size_t>(128 * wanted_, 1024)),
          hits_(std::max(opening_rows_, usual_room)), least_(wanted_) {
        require_alike(queries, stored);
        if constexpr (serves_rows<Reducer>) row_limits_ = reducer.row_limits();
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
    static constexpr size_t usual_room = 64;          // limits are brought up to date this often
    static constexpr size_t longest_opening = 128;    // of a list; past it, bound_kth costs more than it saves

    // With a row of its own among the first, a query needs one more.
    size_t wanted() const {
        if constexpr (ranks_rows<Reducer>)
            if (reducer_.wanted() && reducer_.wanted() <= longest_opening && !rules_.later_only)
                return reducer_.wanted() + (rules_.own_rows != nullptr);
        return 0;
    }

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
        const int32_t loosest = *std::max_element(panel.limit, panel.limit + panel.lanes);
        if (loosest == closed_lane) return;
        const uint32_t* rows = rows_.data();
        const Sweep sweep{&stored_, rows, n_rows, first_panel, scratch_.data(), row_limits_};
        size_t position = 0;
        if (rules_.later_only)
            position = std::lower_bound(rows, rows + n_rows, first_wanted(queries, panel.lanes)) - rows;
        if constexpr (ranks_rows<Reducer>) {
            if (wanted_ && loosest == INT32_MAX && n_rows >= 2 * wanted_) {
                position = tile_.sweep(panel, sweep, position, opening_rows_, hits_);
                open_lists(panel, queries);
                offer_hits(panel, queries);
            }
        }
        while (position < n_rows) {
            position = tile_.sweep(panel, sweep, position, usual_room, hits_);
            offer_hits(panel, queries);
        }
    }

    // An empty list would take row after row only to drop most of them. So all lanes at once find
    // a limit among the first rows, every one of which is a hit, and only those within it stay hits.
    void open_lists(Panel& panel, const uint32_t* queries) {
        const uint8_t* unranked = reducer_.unranked();
        uint32_t* ranked_slots = hits_.lanes;
        size_t n_ranked = 0;
        for (size_t slot = 0; slot < hits_.count; ++slot) {
            ranked_slots[n_ranked] = slot;
            n_ranked += !unranked || !unranked[hits_.rows[slot]];
        }
        kernels().bound_kth(hits_.keys, ranked_slots, n_ranked, wanted_, least_.data());
        for (int lane = 0; lane < panel.lanes; ++lane)
            if (const int32_t key = least_.back().lane[lane]; panel.limit[lane] == INT32_MAX && key != INT32_MAX)
                panel.limit[lane] = reducer_.limit_given(queries[lane], std::max(key, 0));
        LaneInts limits, counts;
        std::copy_n(panel.limit, panel_lanes, limits.lane);
        std::fill(limits.lane + panel.lanes, limits.lane + panel_lanes, INT32_MIN);  // their keys are unset
        hits_.count = kernels().count_within(hits_.keys, hits_.slots, hits_.count, limits, limits, counts, hits_.lanes);
    }

    void offer_hits(Panel& panel, const uint32_t* queries) {
        if constexpr (serves_rows<Reducer>)
            for (size_t i = 0; row_limits_ && i < hits_.count; ++i) reducer_.expect(hits_.rows[hits_.slots[i]]);
        const uint32_t used_lanes = UINT32_MAX >> (panel_lanes - panel.lanes);
        for (size_t i = 0; i < hits_.count; ++i) {
            const uint32_t slot = hits_.slots[i], row = hits_.rows[slot];
            for (uint32_t lanes = hits_.lanes[i] & used_lanes; lanes; lanes &= lanes - 1) {
                const int lane = __builtin_ctz(lanes);
                const int32_t key = hits_.keys[slot].lane[lane];
                int32_t& limit = panel.limit[lane];
                if ((key <= limit || row_limits_) && !left_out(queries[lane], row))
                    limit = std::min(limit, reducer_.offer(queries[lane], row, std::max(key, 0)));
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
    const size_t wanted_, opening_rows_;
    HitBuffer hits_;
    std::vector<LaneInts> least_;
    const int32_t* row_limits_ = nullptr;
};

}  // namespace kmlsh
