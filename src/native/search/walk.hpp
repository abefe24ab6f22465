// A query's walk over the links, from the entry rows of its nearest cells to true distances.
//
// It scores the rows that the nearest unexpanded ones link to, for as long as stopping.hpp says. Rows
// count by their floors. A range query first walks as for the least k; its radius then takes the place of
// the k-th length, and its hits that of k. A walk that has scored too many rows gives way to a scan of all.
// Nothing depends on the rows' numbers, so an index answers alike once it has been compacted.
#pragma once

#include <limits>

#include "search/key_matrix.hpp"
#include "search/walker.hpp"

namespace kmlsh {

class Walk {
public:
    Walk(const Walker& walker, const Vectors& queries, const volatile uint8_t* cancelled)
        : walker_(walker),
          loops_(kernels()),
          cancelled_(cancelled),
          room_(room()),
          comparison_({{}, nullptr, queries}, walker.stored, walker.metric, walker.codec.grid.step, nullptr),
          stopper_(walker.rule) {
        room_.coder.start(walker.codec);
    }

    ~Walk() {
        if (room_.floors.size() > 1 << 20) room_ = {};
    }

    // A stored row that stands in for a query leaves out its `own_row`, and all within a distance that is not negative.
    void ask(uint32_t query, uint32_t own_row = no_row, double hidden = -1) {
        query_ = query, own_row_ = own_row, hidden_ = hidden;
        fingerprint_ = room_.coder.load(comparison_.queries.vector(query));
        prefetch_line(walker_.fingerprints.entries + walker_.fingerprints.home(fingerprint_));
        const float* by_cell = room_.coder.route();
        by_codes_ = !room_.coder.wild && walker_.metric.sums_squares();
        scoring_ = {room_.coder.query, by_cell, walker_.deviations, hidden < 0 ? -1 : squares_in(key_at(hidden))};
    }

    // By distance and then id. Fewer only if no more rows are allowed.
    const std::vector<Hit>& nearest(size_t k) {
        if (!walk_to_nearest(std::max(k, least_k), walker_.allowed) || kth_ == unbounded) scan(k);
        std::vector<Hit>& hits = room_.hits;
        hits.clear();
        if (k < k_)
            std::nth_element(room_.best.begin(), room_.best.begin() + k - 1, room_.best.end()),
                kth_ = room_.best[k - 1];
        for (int32_t done = closed_lane, limit = kth_; done < limit;) {
            measure(done, limit, k, std::numeric_limits<double>::infinity());
            keep_nearest(hits, k);
            done = std::exchange(limit, hits.size() < k ? unbounded : key_at(hits.back().distance));
        }
        return hits;
    }

    // In no order.
    std::vector<Hit>& within(double radius) {
        const int32_t limit = key_at(radius);
        const int32_t enough = key_of(stopper_.bound_for_one(squares_in(limit)));
        const bool near = walk_to_nearest(least_k, nullptr, enough) && kth_ != unbounded;
        if (!near || (widen(std::min(bound_around(limit), enough)) && !walk())) scan(0, limit);
        room_.hits.clear();
        measure(closed_lane, limit, SIZE_MAX, radius);
        return room_.hits;
    }

    // The vertices that a new row could link to: those that its walk expands, and at least `count`.
    void surroundings(size_t count, std::vector<uint32_t>& rows) {
        walk_to_nearest(least_k, nullptr);
        for (size_t i = 0, found = places_between(closed_lane, std::max(floor_of(count), bound_)); i < found; ++i)
            rows.push_back(seen().rows[room_.places[i]]);
    }

    // The vertex of which the query is a copy, if there is one.
    uint32_t vertex_of_copies() {
        uint32_t found = no_row;
        walker_.fingerprints.find(fingerprint_, [&](uint32_t row) {
            if (walker_.is_vertex(row) && comparison_.true_distance(query_, row) == 0) found = row;
        });
        return found;
    }

    uint32_t n_hops = 0, n_scored = 0;  // of the last query

private:
    static constexpr size_t sorted_best = 32;                               // more are a heap
    static constexpr int64_t half_an_octave = 1 << 22;                      // of keys
    static constexpr int32_t unbounded = 0x7f7fffff, left_out = INT32_MAX;  // the first is the largest float

    // Kept from call to call, since a lone query would spend more on making it than on walking.
    struct Room {
        SmallCoder coder;
        SeenRows seen;
        std::vector<int32_t> floors, frontier_keys, best;  // the first by seen row
        std::vector<uint32_t> frontier_rows, places;
        std::vector<Hit> hits;
    };

    static Room& room() {
        static thread_local Room kept;
        return kept;
    }

    SeenRows& seen() { return room_.seen; }

    static float squares_in(int32_t key) {
        float squares;
        std::memcpy(&squares, &key, sizeof squares);
        return squares;
    }

    static int32_t key_of(double squares) {
        const float rounded = float(std::min(squares, 3e38));
        int32_t key;
        std::memcpy(&key, &rounded, sizeof key);
        return key;
    }

    int32_t key_at(double distance) const {
        const double steps = comparison_.steps(distance);
        return key_of(steps * steps);
    }

    bool counts(uint32_t row, const uint8_t* allowed) const { return row != own_row_ && (!allowed || allowed[row]); }

    int32_t bound_at(int32_t key, double per_k) const { return key_of(stopper_.bound(squares_in(key), per_k)); }

    // The hits' spans are read only once the walk would stop, by when their lists are in the cache.
    // A longer walk would see more of a crowd, so that is counted again only in another place.
    void read_signs() {
        read_hits();
        if (kth_ > elsewhere_) return;
        stopper_.see_crowd(double(places_between(closed_lane, key_of(Stopper::crowd_squares * squares_in(kth_)))) / k_);
        elsewhere_ = key_of(squares_in(kth_) / Stopper::crowd_squares);
    }

    void restart(size_t k, const uint8_t* counted) {
        seen().restart(walker_.codes.rows);
        k_ = k, per_k_ = Stopper::per_k(k), counted_ = counted, scanned_ = false,
        scored_ = fetched_ = frontier_.size = 0;
        room_.best.assign(k, unbounded);
        kth_ = bound_ = scoring_.leading = unbounded;
        stopper_ = Stopper(walker_.rule), elsewhere_ = unbounded;
    }

    // False if that took too long. Unless its hits are far, it may end once all within `enough` is expanded.
    bool walk_to_nearest(size_t k, const uint8_t* counted, int32_t enough = left_out) {
        n_hops = n_scored = 0;
        restart(k, counted);
        if (own_row_ < walker_.codes.rows &&
            walker_.lists.of(own_row_).next_copy == own_row_) {  // copies would need it
            see(&own_row_, 1), make_room();
            room_.floors[0] = left_out, scored_ = seen().size;
        }
        walker_.fingerprints.find(fingerprint_, [&](uint32_t row) {
            if (walker_.is_vertex(row)) see(&row, 1);
        });
        entered_ = closed_lane, n_cells_ = 0;
        enter(Stopper::first_cells, false);
        while (walk()) {
            if (kth_ != unbounded) read_signs();
            if (k_ == k && stopper_.hits_are_a_group(squares_in(kth_))) rank_past_group();
            if (enter(stopper_.cells(n_hops, squares_in(kth_)), true)) continue;
            if (enough < bound_ && stopper_.farness(squares_in(kth_)) < 1) return true;
            if (!stride()) return true;
        }
        return false;
    }

    // Returns whether the bound has grown.
    bool stride() {
        while (stopper_.stride())
            if (widen(bound())) return true;
        return widen(bound());
    }

    // By the nearest `count` cells; a `forced` one has its best entry row expanded. Returns whether any is new.
    bool enter(size_t count, bool forced) {
        const int32_t* keys = reinterpret_cast<const int32_t*>(scoring_.by_cell);
        const size_t n_cells = walker_.codec.centroids.rows;
        if ((count = std::min(count, n_cells)) <= n_cells_) return false;
        uint32_t cells[cell_mask + 1 + spare_keys];
        const int32_t limit = loops_.limit_holding(keys, n_cells, count);
        n_cells_ = loops_.places_within(keys, n_cells, limit, cells);
        size_t n_new = 0, first = seen().size;
        for (size_t i = 0; i < n_cells_; ++i) {
            if (keys[cells[i]] <= entered_) continue;
            see(walker_.entries + cells[i] * walker_.entries_a_cell, walker_.entries_a_cell);
            cells[n_new++] = seen().size;  // where its rows end
        }
        if (forced) make_room(), score_up_to(seen().size);
        for (size_t i = 0; forced && i < n_new; first = cells[i++]) {
            const size_t best = std::min_element(&room_.floors[first], &room_.floors[cells[i]]) - room_.floors.data();
            if (best < cells[i] && room_.floors[best] > bound_ && room_.floors[best] != left_out)
                admit(0, seen().rows[best]);
        }
        entered_ = limit;
        return true;
    }

    // Never short of the two nearest rows, or a walk could end before it has come near.
    int32_t bound() const {
        if (kth_ == unbounded) return unbounded;
        return std::max(key_of(stopper_.bound_so_far(squares_in(kth_), per_k_)), k_ > sorted_best ? 0 : room_.best[1]);
    }

    // Hits that lie far closer to each other than to the query say little of what else is near. So more are sought.
    void rank_past_group() {
        k_ = std::max(places_between(closed_lane, kth_), k_) + 2 * least_k,
        per_k_ = std::min(per_k_, Stopper::per_k(3 * least_k));
        room_.best.assign(k_, unbounded);
        for (size_t i = 0; i < scored_; ++i)
            if (counts(seen().rows[i], counted_)) keep_if_best(room_.floors[i]);
        read_kth();
    }

    // About the floor of the row with this rank.
    int32_t floor_of(size_t rank) const {
        return rank < scored_ ? loops_.limit_holding(room_.floors.data(), scored_, rank) : unbounded;
    }

    void read_hits() {
        double spans = 0, rarities = 0, count = 0;
        for (size_t i = 0, found = places_between(closed_lane, kth_); i < found; ++i)
            if (const uint32_t row = seen().rows[room_.places[i]]; counts(row, counted_))
                spans += walker_.lists.of(row).span, rarities += seen().rarity(row), ++count;
        stopper_.see_hits(spans > 0 ? spans / count : 1e-30, rarities / std::max(count, 1.0));
    }

    // The widest bound of any radius up to this one, so that a smaller one never finds more. It ends the ranking.
    int32_t bound_around(int32_t limit) {
        std::vector<int32_t>& keys = room_.best;
        keys.clear();
        for (size_t i = 0, found = places_between(closed_lane, limit); i < found; ++i)
            if (counts(seen().rows[room_.places[i]], walker_.allowed)) keys.push_back(room_.floors[room_.places[i]]);
        std::sort(keys.begin(), keys.end());
        int32_t widest = 0;
        for (size_t hits = least_k, more = 0; more <= keys.size(); hits = more) {
            more = hits + hits / 4 + 1;
            widest = std::max(widest, bound_at(more <= keys.size() ? keys[more - 1] : limit, Stopper::per_k(hits)));
        }
        k_ = scoring_.leading = 0;
        return widest;
    }

    // Returns whether that is wider.
    bool widen(int32_t bound) {
        if (bound <= bound_) return false;
        for (size_t i = 0, found = places_between(bound_, bound); i < found; ++i)
            admit(room_.floors[room_.places[i]], seen().rows[room_.places[i]]);
        bound_ = bound;
        return true;
    }

    // Until no unexpanded row is within the bound. The codes of one turn's rows arrive while the last turn's are
    // scored.
    bool walk() {
        for (size_t end = seen().size;; end = seen().size) {
            stop_if(cancelled_);
            make_room();
            const size_t count = take_nearest();
            if (!count && scored_ == end) return true;
            for (size_t i = 0; i < count; ++i) {
                if (i + 4 < count) walker_.lists.prefetch(room_.places[i + 4]);
                expand(room_.places[i]);
            }
            n_hops += count;
            if (seen().size > walker_.most_scored) return false;
            score_up_to(end);
        }
    }

    // A long walk takes ever more rows at a turn, so that finding them costs no more than expanding them.
    size_t take_nearest() {
        int32_t limit = bound_;
        if (const size_t more = n_hops / 2; k_ && more < frontier_.size) {
            const int64_t least = loops_.links.least_key(frontier_),
                          width = std::clamp<int64_t>(bound_ - least, 0, half_an_octave);
            limit = int32_t(std::min<int64_t>(least + width * more / frontier_.size, bound_));
        }
        return loops_.links.take(frontier_, limit, bound_, room_.places.data());
    }

    void see(const uint32_t* rows, size_t count) { walker_.see(seen(), rows, count); }

    // A short list is filled up with the row itself, which is no link to it.
    void expand(uint32_t row) {
        const uint8_t tally = seen().tallies[row];
        see(walker_.lists.of(row).links, most_links);
        seen().tallies[row] = tally;
    }

    void make_room() {
        if (const size_t size = seen().rows.size(); room_.floors.size() < size) {
            const size_t waiting = size + cell_mask;  // a cell's best entry row may wait twice
            room_.floors.resize(size), room_.frontier_keys.resize(waiting), room_.frontier_rows.resize(waiting);
            room_.places.resize(waiting);
        }
        frontier_.keys = room_.frontier_keys.data(), frontier_.rows = room_.frontier_rows.data();
    }

    void prefetch_codes(size_t end) {
        for (end = std::min(end, seen().size); by_codes_ && fetched_ < end; ++fetched_)
            walker_.prefetch_code(seen().rows[fetched_]);
    }

    void score_up_to(size_t end) {
        int32_t keys[scored_at_once + spare_keys];
        uint32_t places[scored_at_once + spare_keys];
        prefetch_codes(std::min(scored_ + scored_at_once, end) + scored_at_once);
        for (size_t count; (count = std::min(end - scored_, scored_at_once)); scored_ += count, n_scored += count) {
            prefetch_codes(scored_ + count + scored_at_once);
            const uint32_t* rows = &seen().rows[scored_];
            const size_t admitted = frontier_.size;
            KeyedRows leaders{keys, places, 0};
            scoring_.bound = k_ ? std::max(bound_, kth_) : bound_;
            if (by_codes_) loops_.links.score(scoring_, walker_.codes, rows, count, &room_.floors[scored_], frontier_, leaders);
            else std::fill_n(keys, count, blurred_key), std::iota(places, places + (leaders.size = count), 0);
            for (size_t i = admitted; i < frontier_.size; ++i) walker_.lists.prefetch(frontier_.rows[i]);
            if (leaders.size) rank(leaders, rows);
        }
    }

    void rank(const KeyedRows& leaders, const uint32_t* rows) {
        for (size_t i = 0; i < leaders.size; ++i)
            if (leaders.keys[i] == blurred_key) walker_.stored.prefetch(rows[leaders.rows[i]]);
        for (size_t i = 0; i < leaders.size; ++i) {
            const uint32_t row = rows[leaders.rows[i]];
            const int32_t key = leaders.keys[i] == blurred_key ? sharpened(scored_ + leaders.rows[i]) : leaders.keys[i];
            if (k_ && counts(row, counted_)) keep_if_best(key);
        }
        if (!k_) return;
        read_kth();
        bound_ = std::min(bound_, bound());
    }

    void read_kth() { scoring_.leading = kth_ = k_ > sorted_best ? room_.best[0] : room_.best.back(); }

    // Its floor lies as far under its key as that of a usual code, so that walks go alike with and without codes.
    int32_t sharpened(size_t place) {
        const uint32_t row = seen().rows[place];
        const double distance = comparison_.true_distance(query_, row);
        if (distance <= hidden_) return room_.floors[place] = left_out;
        const int32_t key = key_at(distance), floor = room_.floors[place] = key_of(0.94 * squares_in(key));
        if (floor <= scoring_.bound) admit(floor, row);
        return key;
    }

    void admit(int32_t floor, uint32_t row) {
        frontier_.keys[frontier_.size] = floor, frontier_.rows[frontier_.size++] = row;
        walker_.lists.prefetch(row);
    }

    void keep_if_best(int32_t key) {
        std::vector<int32_t>& best = room_.best;
        if (best.size() <= sorted_best) {
            for (int32_t& held : best) {
                const int32_t lower = std::min(held, key);
                key = std::max(held, key), held = lower;
            }
        } else if (key < best[0]) {
            std::pop_heap(best.begin(), best.end());
            best.back() = key;
            std::push_heap(best.begin(), best.end());
        }
    }

    // Scores every row that counts, and trusts the codes no further than is sure. With a k of 0, the `limit` is a
    // radius's.
    void scan(size_t k, int32_t limit = unbounded) {
        restart(k, walker_.allowed);
        if (!k) bound_ = limit, scoring_.leading = 0;
        scanned_ = true;
        for (uint32_t row = 0; row < walker_.codes.rows; ++row)
            if (counts(row, walker_.allowed)) seen().make_room(1), seen().see(&row, 1);
        make_room();
        const float usual = std::exchange(scoring_.deviations, sure_deviations);
        for (; scored_ < seen().size; frontier_.size = 0) {
            stop_if(cancelled_);
            score_up_to(std::min(scored_ + 4096, seen().size));
        }
        scoring_.deviations = usual;
    }

    size_t places_between(int32_t above, int32_t limit) {
        uint32_t* places = room_.places.data();
        const size_t found = loops_.places_within(room_.floors.data(), scored_, limit, places);
        size_t kept = above == closed_lane ? found : 0;
        for (size_t i = kept; i < found; ++i) kept += room_.floors[places[kept] = places[i]] > above;
        return kept;
    }

    // Adds to the hits the rows with floors in this range, each with up to `most` of its copies.
    void measure(int32_t above, int32_t limit, size_t most, double radius) {
        constexpr size_t ahead = 8;
        const size_t count = places_between(above, limit);
        const auto row_at = [&](size_t i) { return seen().rows[room_.places[i]]; };
        for (size_t i = 0, fetched = 0; i < count; ++i) {
            for (; fetched < std::min(i + ahead, count); ++fetched) {
                if (counts(row_at(fetched), walker_.allowed)) walker_.stored.prefetch(row_at(fetched));
                if (walker_.ids) prefetch_line(walker_.ids + row_at(fetched));
            }
            std::optional<double> distance;
            size_t left = scanned_ ? 1 : most;  // a scan meets the copies themselves
            walker_.each_copy(row_at(i), [&](uint32_t row) {
                if (!counts(row, walker_.allowed)) return true;
                if (!distance) distance = comparison_.true_distance(query_, row);
                if (*distance > radius || *distance <= hidden_) return false;
                room_.hits.push_back(walker_.hit(row, *distance));
                return --left > 0;
            });
        }
    }

    const Walker& walker_;
    const Kernels& loops_;
    const volatile uint8_t* const cancelled_;
    Room& room_;
    Comparison comparison_;
    Stopper stopper_;

    uint32_t query_, own_row_;
    size_t n_cells_;   // entered so far,
    int32_t entered_;  // and the key up to which they are
    double hidden_;
    uint64_t fingerprint_;
    bool by_codes_;  // or else every row gets its true distance
    Scoring scoring_;

    size_t k_;  // 0 once the bound is fixed
    double per_k_;
    const uint8_t* counted_;
    KeyedRows frontier_;
    size_t scored_, fetched_;  // of the seen rows
    int32_t kth_, bound_, elsewhere_;
    bool scanned_;
};

}  // namespace kmlsh
