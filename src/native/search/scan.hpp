// Runs the tile over cells. All queries that visit a cell meet its rows together, so the rows are
// read once and the work is a dense product.
// A query meets its rows in an order that does not depend on the other queries of the batch.
#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "search/key_matrix.hpp"
#include "search/reducer.hpp"

namespace kmlsh {

struct Visit {
    uint32_t query, cell;
};
using Visits = std::vector<Visit>;

// Cell c holds the rows members[offsets[c]] up to members[offsets[c + 1]].
struct Cells {
    const int64_t* offsets;
    size_t count;
    const uint32_t* members = nullptr;  // null: a cell is a run of rows
    size_t n_members = 0;
    const Codes* codes = nullptr;  // the members' own copy of their codes, in the same order
};

struct ScanRules {
    const uint8_t* allowed = nullptr;    // by stored row
    const uint32_t* own_rows = nullptr;  // by query: a stored row that it does not meet
    Balls* hidden = nullptr;             // nor the rows inside these
    const volatile uint8_t* cancelled = nullptr;

    bool leaves_out(uint32_t query, uint32_t row, int32_t key) const {
        if (hidden && hidden->contains(query, row, key)) return true;
        return own_rows && row == own_rows[query];
    }
};

// (cell << 32 | query), by cell.
inline std::vector<uint64_t> by_cell(const Visits& visits, size_t n_cells) {
    std::vector<uint64_t> sorted(visits.size());
    const auto packed = [](Visit visit) { return uint64_t(visit.cell) << 32 | visit.query; };
    for (const Visit visit : visits)
        if (visit.cell >= n_cells) damaged();
    if (visits.size() * 16 < n_cells) {
        std::transform(visits.begin(), visits.end(), sorted.begin(), packed);
        std::sort(sorted.begin(), sorted.end());
        return sorted;
    }
    std::vector<size_t> next(n_cells + 1);
    for (const Visit visit : visits) ++next[visit.cell + 1];
    std::partial_sum(next.begin(), next.end(), next.begin());
    for (const Visit visit : visits) sorted[next[visit.cell]++] = packed(visit);
    return sorted;
}

template <class SomeReducer>
class Scanner {
public:
    Scanner(TileKind kind, const Codes& queries, const Codes& stored, const ScanRules& rules, SomeReducer& reducer)
        : kernels_(kernels()), tile_(tile_for(kind, queries, stored)), queries_(queries), stored_(stored),
          rules_(rules), reducer_(reducer),
          rows_at_once_(std::clamp<size_t>(block_bytes / stored.stride, tile_rows, 2048)),
          rows_(rows_at_once_ + tile_rows + lookahead_rows), scratch_(tile_rows * (stored.width + 16)),
          wanted_(wanted()), opening_rows_(std::min<size_t>(128 * wanted_, 1024)),
          hits_(std::max(opening_rows_, usual_room)), least_(wanted_) {
        require_alike(queries, stored);
    }

    void run(const Visits& visits, const Cells& cells) {
        const std::vector<uint64_t> sorted = by_cell(visits, cells.count);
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
    static constexpr size_t most_alone = 3, alone_rows = 512;
    static constexpr size_t longest_opening = 128;    // of a list; past it, bound_kth costs more than it saves

    // With a row of its own among the first, a query needs one more.
    size_t wanted() const {
        if (!reducer_.wanted() || reducer_.wanted() > longest_opening || rules_.hidden) return 0;
        return reducer_.wanted() + (rules_.own_rows != nullptr);
    }

    void scan_cell(const Cells& cells, size_t cell, size_t n_visitors) {
        size_t position = cells.offsets[cell];
        const size_t end = cells.offsets[cell + 1];
        if (position > end || end > (cells.members ? cells.n_members : stored_.rows)) damaged();
        if (n_visitors <= most_alone && scan_alone(cells, position, end, n_visitors)) return;
        size_t n_panels = 0;
        while (position < end) {
            stop_if(rules_.cancelled);
            const size_t n_rows = gather_rows(cells, position, end);
            if (!n_rows) continue;
            for (int row = 0; row < lookahead_rows; ++row)
                prefetch_code(cells.codes ? *cells.codes : stored_, rows_[row]);
            if (!n_panels) n_panels = pack(n_visitors);
            for (size_t p = 0; p < n_panels; ++p)
                sweep_panel(cells, panels_[p], visitors_ + p * panel_lanes, n_rows, p == 0);
        }
    }

    // A few visitors of a run of byte codes need no panel. Each is offered the rows that the tile would offer.
    bool scan_alone(const Cells& cells, size_t start, size_t end, size_t n_visitors) {
        if (!stored_.bias || rules_.allowed || (cells.members && !cells.codes)) return false;
        for (size_t i = 0; i < n_visitors; ++i)
            if (reducer_.limit(visitors_[i]) == INT32_MAX) return false;
        int32_t keys[alone_rows + spare_keys];
        uint32_t places[alone_rows + spare_keys];
        for (size_t first = start; first < end; first += alone_rows) {
            stop_if(rules_.cancelled);
            Codes part = cells.codes ? *cells.codes : stored_;
            part.data += first * part.stride, part.bias += first, part.rows = std::min(alone_rows, end - first);
            for (size_t i = 0; i < n_visitors; ++i) {
                const uint32_t query = visitors_[i];
                int32_t limit = reducer_.limit(query);
                kernels_.byte_keys(bytes_of(queries_, query), part, nullptr, part.rows, keys);
                const size_t count = kernels_.places_within(keys, part.rows, limit, places);
                for (size_t hit = 0; hit < count; ++hit) {
                    const uint32_t place = first + places[hit], row = cells.members ? cells.members[place] : place;
                    const int32_t key = std::max(keys[places[hit]], 0);
                    if (row >= stored_.rows) damaged();
                    if (key <= limit && !rules_.leaves_out(query, row, key))
                        limit = std::min(limit, reducer_.offer(query, row, key));
                }
            }
        }
        return true;
    }

    // Lists the next allowed rows for the tile: by their places among the cells' own codes, if there are such.
    size_t gather_rows(const Cells& cells, size_t& position, size_t end) {
        const size_t taken = std::min(end - position, rows_at_once_);
        uint32_t* rows = rows_.data();
        if (cells.members && !cells.codes) std::copy_n(cells.members + position, taken, rows);
        else std::iota(rows, rows + taken, uint32_t(position));
        const uint32_t *numbers = cells.members ? cells.members + position : rows, n_stored = stored_.rows;
        position += taken;
        uint32_t outside = 0;
        for (size_t i = 0; i < taken; ++i) outside |= numbers[i] >= n_stored;
        if (outside) damaged();
        size_t kept = taken;
        if (const uint8_t* allowed = rules_.allowed) {
            kept = 0;
            for (size_t i = 0; i < taken; ++i) {
                const bool wanted = allowed[numbers[i]];
                rows[kept] = rows[i];
                kept += wanted;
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

    void sweep_panel(const Cells& cells, Panel& panel, const uint32_t* queries, size_t n_rows, bool first_panel) {
        const int32_t loosest = *std::max_element(panel.limit, panel.limit + panel.lanes);
        if (loosest == closed_lane) return;
        const uint32_t* rows = rows_.data();
        const Sweep sweep{cells.codes ? cells.codes : &stored_, rows, n_rows, first_panel, scratch_.data(), nullptr};
        size_t position = 0;
        bool opening = wanted_ && loosest == INT32_MAX && n_rows >= 2 * wanted_;
        for (; position < n_rows; opening = false) {
            position = tile_.sweep(panel, sweep, position, opening ? opening_rows_ : usual_room, hits_);
            for (size_t i = 0; cells.codes && i < hits_.count; ++i)
                hits_.rows[hits_.slots[i]] = cells.members[hits_.rows[hits_.slots[i]]];
            if (opening) open_lists(panel, queries);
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
        kernels_.bound_kth(hits_.keys, ranked_slots, n_ranked, wanted_, least_.data());
        for (int lane = 0; lane < panel.lanes; ++lane)
            if (const int32_t key = least_.back().lane[lane]; panel.limit[lane] == INT32_MAX && key != INT32_MAX)
                panel.limit[lane] = reducer_.limit_given(queries[lane], std::max(key, 0));
        LaneInts limits, counts;
        std::copy_n(panel.limit, panel_lanes, limits.lane);
        std::fill(limits.lane + panel.lanes, limits.lane + panel_lanes, INT32_MIN);  // their keys are unset
        hits_.count = kernels_.count_within(hits_.keys, hits_.slots, hits_.count, limits, limits, counts, hits_.lanes);
    }

    void offer_hits(Panel& panel, const uint32_t* queries) {
        const uint32_t used_lanes = UINT32_MAX >> (panel_lanes - panel.lanes);
        for (size_t i = 0; i < hits_.count; ++i) {
            const uint32_t slot = hits_.slots[i], row = hits_.rows[slot];
            for (uint32_t lanes = hits_.lanes[i] & used_lanes; lanes; lanes &= lanes - 1) {
                const int lane = __builtin_ctz(lanes);
                const int32_t key = hits_.keys[slot].lane[lane];
                int32_t& limit = panel.limit[lane];
                if (key <= limit && !rules_.leaves_out(queries[lane], row, std::max(key, 0)))
                    limit = std::min(limit, reducer_.offer(queries[lane], row, std::max(key, 0)));
            }
        }
    }

    const Kernels& kernels_;
    const Tile tile_;
    const Codes queries_, stored_;
    const ScanRules rules_;
    SomeReducer& reducer_;
    const size_t rows_at_once_;
    std::vector<uint32_t> rows_;
    std::vector<int16_t> scratch_;
    std::vector<LaneInts> packed_;
    uint32_t visitors_[block_queries];
    Panel panels_[block_panels] = {};
    const size_t wanted_, opening_rows_;
    HitBuffer hits_;
    std::vector<LaneInts> least_;
};

// The nearest child of each query's node; ties go to the lower number.
// This works on codes alone: a cell is defined by its centroid's code.
inline std::vector<uint32_t> nearest_cells(const Codes& queries, const Codes& centroids, const Cells& children,
                                           const Visits& nodes, const volatile uint8_t* cancelled) {
    struct Nearest : Reducer {
        std::vector<uint64_t> best;

        size_t wanted() const { return 1; }
        int32_t limit(uint32_t query) const { return key_in(best[query]); }

        int32_t offer(uint32_t query, uint32_t cell, int32_t key) {
            return key_in(best[query] = std::min(best[query], ranked(key, cell)));
        }
    } nearest{{}, std::vector(queries.rows, ranked(INT32_MAX, 0))};
    ScanRules rules;
    rules.cancelled = cancelled;
    Scanner(euclidean_scale(centroids).kind, queries, centroids, rules, nearest).run(nodes, children);
    return {nearest.best.begin(), nearest.best.end()};  // keeps the low halves
}

}  // namespace kmlsh
