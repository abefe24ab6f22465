// A query's walk over the links to the rows with the largest inner products.
//
// Links join rows that are near once *inverted* about their centre, as x / |x|^1.5, which puts the longest amid all
// others. With |x|^2 the rows above any product would form a ball, but the longest would then stand for so many
// others that those got too few links. So does a row that is added later, which matters if it is longer than
// nearly all before it. Such *long rows* are scored by every query.
//
// Products have no unit in which to say how far to go on. So the walk expands its best rows until its hits are old:
// until it has scored `patience` times as many rows as it had when it met them, on average. While good rows
// keep turning up, as they do for a query unlike the rows, it goes on, and at last gives way to a scan of all.
#pragma once

#include "search/key_matrix.hpp"
#include "search/walker.hpp"

namespace kmlsh {

class ProductWalk {
public:
    ProductWalk(const Walker& walker, const Vectors& queries, const volatile uint8_t* cancelled)
        : walker_(walker),
          loops_(kernels()),
          cancelled_(cancelled),
          room_(room()),
          comparison_({{}, nullptr, queries}, walker.stored, walker.metric, walker.codec.grid.step, nullptr) {
        room_.coder.start(walker.codec);
    }

    ~ProductWalk() {
        if (room_.keys.size() > 1 << 20) room_ = {};
    }

    void ask(uint32_t query, uint32_t own_row, double) { query_ = query, own_row_ = own_row, n_hops = n_scored = 0; }

    // By distance and then id. Fewer only if no more rows are allowed.
    const std::vector<Hit>& nearest(size_t k) {
        direction_ = room_.coder.load_direction(comparison_.queries.vector(query_));
        scoring_ = {room_.coder.query, nullptr, walker_.deviations, 0};
        const bool walked = direction_.length > 0 && walk_until_old(k + more_judged);
        if (walked) see_long_rows();
        else see_all();
        score_up_to(seen().size, false);
        return measured(k, walked);
    }

    std::vector<Hit>& within(double) { throw std::invalid_argument("inner products have no radius"); }

    // The vertices that a new row could link to: about the `count` nearest once inverted.
    void surroundings(size_t count, std::vector<uint32_t>& rows) {
        room_.coder.load(comparison_.queries.vector(query_));
        const float length = room_.coder.round_direction();
        scoring_ = {room_.coder.query, nullptr, 0, 1 / std::sqrt(std::max(length, 1e-6f))};
        start(count, nullptr);
        while (n_hops < 2 * count && turn()) {}
        for (size_t i = 0; i < room_.best.size; ++i) rows.push_back(seen().rows[room_.best.places[i]]);
    }

    // The vertex of which the query is a copy, if there is one.
    uint32_t vertex_of_copies() {
        const Vectors vector = comparison_.queries.vector(query_);
        std::vector<double> values(vector.dim);
        loops_.load(vector, 0, values.data());
        uint32_t found = no_row;
        walker_.fingerprints.find(room_.coder.load(vector), [&](uint32_t row) {
            if (walker_.is_vertex(row) && loops_.chebyshev(values.data(), 0, walker_.stored.vector(row)) == 0) found = row;
        });
        return found;
    }

    uint32_t n_hops = 0, n_scored = 0;  // of the last query

private:
    static constexpr size_t more_judged = 30;  // than k; the age of fewer rows would be mostly chance
    static constexpr int32_t left_out = INT32_MAX;

    // Every seen row of some kind with a key up to `limit`, as its place among the seen.
    struct Pool {
        std::vector<int32_t> keys;
        std::vector<uint32_t> places;
        size_t size;
        int32_t limit;

        void restart() { size = 0, limit = left_out - 1; }
        void add(int32_t key, uint32_t place, bool wanted) { keys[size] = key, places[size] = place, size += wanted; }

        // Moves out those with keys up to `taken`, and returns their number. Drops those over the limit.
        size_t take(int32_t taken, uint32_t* into) {
            KeyedRows rows{keys.data(), places.data(), size};
            const size_t count = kernels().links.take(rows, taken, limit, into);
            return size = rows.size, count;
        }

        int32_t limit_holding(size_t wanted) const {
            return wanted < size ? kernels().limit_holding(keys.data(), size, wanted) : limit;
        }
    };

    // Kept from call to call, as a Walk's is.
    struct Room {
        SmallCoder coder;
        SeenRows seen;
        std::vector<int32_t> keys, open_keys, cell_keys;  // the first two by seen row; the second omits some
        Pool frontier, best;                              // rows that are not expanded, and rows that count
        std::vector<uint32_t> places;
        std::vector<float> by_cell;
        std::vector<Hit> hits;
    };

    static Room& room() {
        static thread_local Room kept;
        return kept;
    }

    SeenRows& seen() { return room_.seen; }
    bool counts(uint32_t row) const { return row != own_row_ && (!walker_.allowed || walker_.allowed[row]); }

    void route() {
        const SmallCodes& centroids = walker_.codec.centroids;
        room_.by_cell.resize(cell_mask + 1 + scored_at_once), room_.cell_keys.resize(centroids.rows + spare_keys);
        loops_.links.to_centroid_products(scoring_.query, centroids, room_.by_cell.data());
        for (size_t cell = 0; cell < centroids.rows; ++cell) room_.cell_keys[cell] = rising_key(-room_.by_cell[cell]);
        scoring_.by_cell = room_.by_cell.data();
    }

    void restart() { seen().restart(walker_.codes.rows), scored_ = fetched_ = 0; }

    void start(size_t judged, const uint8_t* counted) {
        route(), restart(), room_.frontier.restart(), room_.best.restart();
        judged_ = judged, counted_ = counted, entered_ = closed_lane, n_cells_ = 0;
    }

    // False if that took too long.
    bool walk_until_old(size_t judged) {
        const double stretch = walker_.rule.stretch, patience = 5 * stretch * stretch * stretch * stretch;
        const Pool& best = room_.best;
        for (start(judged, walker_.allowed); turn() && scored_ <= walker_.most_scored;) {
            if (best.size < judged) continue;
            const double places = std::accumulate(best.places.begin(), best.places.begin() + best.size, uint64_t(0));
            if (patience * places <= double(scored_) * best.size) return true;
        }
        return false;
    }

    // Expands the best few rows, ever more of them. Their links' codes arrive while the last turn's are scored.
    // False if nothing is left.
    bool turn() {
        const size_t wanted = 1 + n_hops / 12, end = seen().size;
        Pool &frontier = room_.frontier, &best = room_.best;
        if (frontier.size < wanted) refill(8 * wanted);
        if (frontier.size > 16 * wanted + 32) frontier.limit = frontier.limit_holding(8 * wanted + 16);
        const size_t count = frontier.take(frontier.limit_holding(wanted), room_.places.data());
        for (size_t i = 0; i < count; ++i) walker_.lists.prefetch(seen().rows[room_.places[i]]);
        enter(2 + n_hops / 8);
        for (size_t i = 0; i < count; ++i) {
            room_.open_keys[room_.places[i]] = left_out;
            walker_.see(seen(), walker_.lists.of(seen().rows[room_.places[i]]).links, most_links);
            prefetch_codes();
        }
        n_hops += count;
        score_up_to(count ? end : seen().size, true);
        if (best.size > judged_ + judged_ / 4) best.limit = best.limit_holding(judged_), best.take(closed_lane, room_.places.data());
        return count || frontier.size;
    }

    void refill(size_t wanted) {
        Pool& frontier = room_.frontier;
        if (frontier.limit == left_out - 1) return;
        const int32_t* keys = room_.open_keys.data();
        frontier.limit = loops_.limit_holding(keys, scored_, wanted);
        frontier.size = loops_.places_within(keys, scored_, frontier.limit, frontier.places.data());
        for (size_t i = 0; i < frontier.size; ++i) frontier.keys[i] = keys[frontier.places[i]];
    }

    // By the `count` cells whose centroids have the largest products.
    void enter(size_t count) {
        const size_t n_cells = walker_.codec.centroids.rows;
        if ((count = std::min(count, n_cells)) <= n_cells_) return;
        const int32_t* keys = room_.cell_keys.data();
        const int32_t limit = loops_.limit_holding(keys, n_cells, count);
        uint32_t cells[cell_mask + 1 + spare_keys];
        n_cells_ = loops_.places_within(keys, n_cells, limit, cells);
        for (size_t i = 0; i < n_cells_; ++i)
            if (keys[cells[i]] > entered_)
                walker_.see(seen(), walker_.entries + cells[i] * walker_.entries_a_cell, walker_.entries_a_cell);
        entered_ = limit;
    }

    void prefetch_codes() {
        for (const size_t end = std::min(scored_ + 4 * scored_at_once, seen().size); fetched_ < end; ++fetched_)
            walker_.prefetch_code(seen().rows[fetched_]);
    }

    void score_up_to(size_t end, bool pooling) {
        if (const size_t size = seen().rows.size(); room_.keys.size() < size) {
            room_.keys.resize(size), room_.open_keys.resize(size), room_.places.resize(size);
            for (Pool* pool : {&room_.frontier, &room_.best}) pool->keys.resize(size), pool->places.resize(size);
        }
        for (size_t count; (count = std::min(end - scored_, scored_at_once)); scored_ += count, n_scored += count) {
            stop_if(cancelled_), prefetch_codes();
            loops_.links.score_products(scoring_, walker_.codes, &seen().rows[scored_], count, &room_.keys[scored_]);
            if (pooling) pool(count);
        }
    }

    // The rows that were just scored.
    void pool(size_t count) {
        Pool &frontier = room_.frontier, &best = room_.best;
        const int32_t* keys = &room_.keys[scored_];
        std::copy_n(keys, count, &room_.open_keys[scored_]);
        uint32_t leaders[scored_at_once + spare_keys];
        for (size_t i = 0, found = loops_.places_within(keys, count, std::max(frontier.limit, best.limit), leaders); i < found; ++i) {
            const int32_t key = keys[leaders[i]];
            const uint32_t place = scored_ + leaders[i], row = seen().rows[place];
            frontier.add(key, place, key <= frontier.limit);
            best.add(key, place, key <= best.limit && row != own_row_ && (!counted_ || counted_[row]));
        }
    }

    void see_long_rows() {
        for (size_t i = 0; i < walker_.n_long_rows; ++i)
            if (walker_.is_vertex(walker_.long_rows[i])) walker_.see(seen(), walker_.long_rows + i, 1);
    }

    // The codes are then trusted no further than is sure.
    void see_all() {
        route(), restart(), scoring_.deviations = sure_deviations;
        for (uint32_t row = 0; row < walker_.codes.rows; ++row)
            if (counts(row)) seen().make_room(1), seen().see(&row, 1);
    }

    // Gives true distances to the best k, and then to all whose codes could put them before the k-th.
    const std::vector<Hit>& measured(size_t k, bool walked) {
        std::vector<Hit>& hits = room_.hits;
        const int32_t* keys = room_.keys.data();
        hits.clear();
        int32_t limit = walked ? room_.best.limit_holding(k) : loops_.limit_holding(keys, scored_, k);
        for (int32_t done = closed_lane; done < limit;) {
            uint32_t* places = room_.places.data();
            size_t count = 0;
            for (size_t i = 0, found = loops_.places_within(keys, scored_, limit, places); i < found; ++i)
                if (keys[places[i]] > done) places[count++] = seen().rows[places[i]];
            for (size_t i = 0, fetched = 0; i < count; ++i) {
                for (; fetched < std::min(i + 8, count); ++fetched) walker_.stored.prefetch(places[fetched]);
                measure(places[i], walked ? k : 1);  // a scan meets the copies themselves
            }
            keep_nearest(hits, k);
            const bool open = hits.size() < k || direction_.length == 0;
            done = std::exchange(limit, open ? left_out : rising_key(direction_.minus_product_at(hits.back().distance)));
        }
        return hits;
    }

    void measure(uint32_t vertex, size_t most) {
        std::optional<double> distance;
        walker_.each_copy(vertex, [&](uint32_t row) {
            if (!counts(row)) return true;
            if (!distance) distance = comparison_.true_distance(query_, row);
            room_.hits.push_back(walker_.hit(row, *distance));
            return --most > 0;
        });
    }

    const Walker& walker_;
    const Kernels& loops_;
    const volatile uint8_t* const cancelled_;
    Room& room_;
    Comparison comparison_;

    uint32_t query_, own_row_;
    Direction direction_;
    ProductScoring scoring_;
    size_t judged_;
    const uint8_t* counted_;
    size_t n_cells_;           // entered so far,
    int32_t entered_;          // and the key up to which they are
    size_t scored_, fetched_;  // of the seen rows
};

}  // namespace kmlsh
