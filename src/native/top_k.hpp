// The k nearest rows of each query, by true distance and then id.
//
// Hits wait in a short list ordered by key. One is dropped once k others are provably nearer.
// Only those left at the end, or when the list overflows, have their true distance computed.
//
// The proof allows for every coordinate's rounding to lie along the line between the two rows. A
// `lossy` search allows only for what independent roundings do, about sqrt(dim) times less.
// It can miss a row that all but ties with the k-th, so it is for audited recall targets alone.
#pragma once

#include <limits>
#include <vector>

#include "bounds.hpp"
#include "routing.hpp"

namespace kmlsh {

class TopK {
public:
    struct Neighbour {
        double distance;
        int64_t id;
        bool operator<(const Neighbour& other) const {
            return distance < other.distance || (distance == other.distance && id < other.id);
        }
    };
    static constexpr double unbounded = std::numeric_limits<double>::infinity();

    // `ids` may be null: a row's id is then its number.
    TopK(const Comparison& comparison, size_t k, const int64_t* ids, bool lossy)
        : comparison(comparison), k_(k), capacity_((k + k / 2 + 40) / 8 * 8), ids_(ids),
          usual_share_(lossy ? std::min(1.0, 1.2 / std::sqrt(comparison.stored.vectors.dim)) : 1),
          states_(comparison.queries.codes.rows), waiting_(states_.size() * capacity_),
          settled_(states_.size() * k) {}

    // Asked as a query enters a cell, by when other cells have pushed its list out of the cache.
    int32_t limit(uint32_t query) const {
        prefetch_line(&waiting_[query * capacity_]);
        prefetch_line(&waiting_[query * capacity_ + 8]);
        return states_[query].limit;
    }

    int32_t offer(uint32_t query, uint32_t row, int32_t key) {
        State& state = states_[query];
        if (state.at_zero && id_of(row) >= settled_[query * k_ + k_ - 1].id) return state.limit;
        if (comparison.clipped(query, row)) {
            settle_one(query, row, key);
        } else {
            wait(query, ranked(key, row));
            if (state.n_waiting == capacity_) settle_waiting(query);
        }
        return state.limit;
    }

    // An upper bound, in steps, on the distance to the k-th neighbour found so far.
    double bound(uint32_t query) {
        if (states_[query].bound == unbounded) settle_waiting(query);  // the two lists may hold k
        return states_[query].bound;
    }

    // k entries a query. If fewer rows were offered, the rest have an infinite distance.
    void finish(std::vector<double>& distances, std::vector<int64_t>& ids) {
        distances.assign(settled_.size(), unbounded);
        ids.assign(settled_.size(), -1);
        Lookahead ahead{*this};
        for (int row = 0; row < rows_ahead; ++row) ahead.advance();
        for (size_t query = 0; query < states_.size(); ++query) {
            settle_waiting(query, &ahead);
            for (size_t i = query * k_; i < query * k_ + states_[query].n_settled; ++i) {
                distances[i] = settled_[i].distance;
                ids[i] = settled_[i].id;
            }
        }
    }

    Comparison comparison;

private:
    struct State {
        double bound = unbounded;
        int32_t limit = INT32_MAX;
        uint32_t n_waiting = 0, n_settled = 0;
        bool at_zero = false;  // k duplicates are known, so only a lower id can matter
    };

    int64_t id_of(uint32_t row) const { return ids_ ? ids_[row] : row; }

    // Among rows hardly farther apart than the slack, roundings are not independent: it all counts.
    double slack_at(uint32_t query, double steps) const {
        const double slack = comparison.slack[query];
        return usual_share_ == 1 || steps < 8 * slack ? slack : slack * usual_share_;
    }

    void tighten(uint32_t query, double bound, double slack) {
        State& state = states_[query];
        state.bound = std::min(state.bound, bound);
        state.limit = std::min(state.limit, comparison.scale.key_above(bound + slack));
    }

    void wait(uint32_t query, uint64_t entry) {
        State& state = states_[query];
        uint64_t* list = &waiting_[query * capacity_];
        size_t count = state.n_waiting;
        if (!insert(list, count, entry)) return;
        if (++count >= k_) {
            const double steps = comparison.scale.steps(key_in(list[k_ - 1])) * (1 + comparison.scale.relative_error);
            const double slack = slack_at(query, steps);
            tighten(query, steps + slack, slack);
            count -= key_in(list[count - 1]) > state.limit;
        }
        state.n_waiting = count;
    }

    // Keeps the list sorted. Returns false for an entry that another table has offered already.
    static bool insert(uint64_t* list, size_t count, uint64_t entry) {
        if (count > 24) {
            uint64_t* place = std::lower_bound(list, list + count, entry);
            if (place != list + count && *place == entry) return false;
            std::copy_backward(place, list + count, list + count + 1);
            *place = entry;
            return true;
        }
        bool seen = false;  // in a short list, touching every entry beats a mispredicted branch
        for (size_t i = 0; i < count; ++i) seen |= list[i] == entry;
        if (seen) return false;
        for (size_t i = 0; i < count; ++i) {
            const uint64_t held = list[i];
            list[i] = held < entry ? held : entry;
            entry = held < entry ? entry : held;
        }
        list[count] = entry;
        return true;
    }

    // Prefetches the vectors of waiting rows in the order in which `finish` reads them.
    struct Lookahead {
        const TopK& top;
        size_t query = 0, place = 0;
        void advance() {
            for (; query < top.states_.size(); ++query, place = 0) {
                const uint64_t* list = &top.waiting_[query * top.capacity_];
                const State& state = top.states_[query];
                if (place < state.n_waiting && key_in(list[place]) <= state.limit)
                    return top.comparison.prefetch(query, uint32_t(list[place++]));
            }
        }
    };

    void settle_waiting(uint32_t query, Lookahead* ahead = nullptr) {
        State& state = states_[query];
        const uint64_t* list = &waiting_[query * capacity_];
        const int32_t limit = state.limit;
        for (size_t i = 0; i < state.n_waiting && key_in(list[i]) <= limit; ++i) {
            if (ahead) ahead->advance();
            if (key_in(list[i]) <= state.limit) settle_one(query, uint32_t(list[i]), key_in(list[i]));
        }
        state.n_waiting = 0;
    }

    void settle_one(uint32_t query, uint32_t row, int32_t key) {
        State& state = states_[query];
        Neighbour* list = &settled_[query * k_];
        const Neighbour neighbour{comparison.distance(query, row, key), id_of(row)};
        size_t place = state.n_settled;
        while (place && neighbour < list[place - 1]) --place;
        if (place == k_ || (place && list[place - 1].id == neighbour.id)) return;
        state.n_settled += state.n_settled < k_;
        std::copy_backward(list + place, list + state.n_settled - 1, list + state.n_settled);
        list[place] = neighbour;
        if (state.n_settled < k_) return;
        tighten(query, comparison.steps(list[k_ - 1].distance), comparison.slack[query]);
        state.at_zero = list[k_ - 1].distance == 0;
    }

    const size_t k_, capacity_;
    const int64_t* const ids_;
    const double usual_share_;
    std::vector<State> states_;
    std::vector<uint64_t> waiting_;
    std::vector<Neighbour> settled_;
};

}  // namespace kmlsh
