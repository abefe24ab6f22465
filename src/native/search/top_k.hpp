// The k nearest rows of each query, by true distance and then id.
//
// Hits wait in a short list ordered by key. One is dropped once k others are provably nearer.
// Only those left at the end, or when the list overflows, have their true distance computed.
//
// The proof allows for every coordinate's rounding to lie along the line between the two rows. A
// `lossy` search allows only for what independent roundings do, about sqrt(dim) times less.
// It can miss a row that all but ties with the k-th, so it is for audited recall targets alone.
//
// Keeping a long list in order would cost k for each hit. It takes them at its end instead, and is
// put in order when it is full or is asked for.
#pragma once

#include <limits>
#include <vector>

#include "rows/bounds.hpp"
#include "search/reducer.hpp"

namespace kmlsh {

class TopK : public Reducer {
public:
    struct Neighbour {
        double distance;
        int64_t id;
        uint32_t row;
        bool operator<(const Neighbour& other) const {
            return distance < other.distance || (distance == other.distance && id < other.id);
        }
    };
    static constexpr double unbounded = std::numeric_limits<double>::infinity();

    // `ids` may be null: a row's id is then its number.
    TopK(Comparison& comparison, size_t k, const int64_t* ids, bool lossy)
        : comparison(comparison), k_(k), long_(k > 200), room_(long_ ? 2 * k : k),
          capacity_(long_ ? 6 * k : (k + k / 2 + 24) / 8 * 8 - 1),
          usual_length_(std::max(std::min<size_t>(k + 6, 16), shortest_list)), ids_(ids),
          usual_share_(lossy ? std::min(1.0, 1.2 / std::sqrt(comparison.stored.given.dim)) : 1),
          states_(comparison.queries.codes.rows), waiting_(states_.size() * (capacity_ + 1), vacant),
          settled_(states_.size() * room_) {
        for (size_t query = 0; query < states_.size(); ++query) waiting(query)[-1] = 0;
    }

    // Asked as a query enters a cell, by when other cells have pushed its list out of the cache.
    int32_t limit(uint32_t query) const {
        prefetch_line(waiting(query));
        prefetch_line(waiting(query) + 8);
        return states_[query].limit;
    }

    int32_t offer(uint32_t query, uint32_t row, int32_t key) {
        State& state = states_[query];
        if (state.at_zero && id_of(row) >= settled(query)[k_ - 1].id) return state.limit;
        if (comparison.clipped(query, row)) {
            settle_one(query, row, key);
        } else if (long_) {
            waiting(query)[state.n_waiting++] = ranked(key, row);
            if (state.n_waiting == capacity_ && order_waiting(query) > 4 * k_) settle_waiting(query);
        } else {
            wait(query, ranked(key, row));
            if (state.n_waiting == capacity_) settle_waiting(query);
        }
        return state.limit;
    }

    size_t wanted() const { return k_; }
    const uint8_t* unranked() const { return comparison.stored.clipped; }

    int32_t limit_given(uint32_t query, int32_t key) const {
        if (comparison.query_clipped(query)) return INT32_MAX;
        const double steps = steps_above(key);
        return comparison.scale.key_above(steps + 2 * slack_at(query, steps));
    }

    // An upper bound, in steps, on the distance to the k-th neighbour found so far.
    double bound(uint32_t query) {
        if (long_) order_waiting(query), order_settled(query);
        if (states_[query].bound == unbounded) settle_waiting(query);  // the two lists may hold k
        return states_[query].bound;
    }

    // k entries a query. If fewer rows were offered, the rest have an infinite distance.
    void finish(std::vector<double>& distances, std::vector<int64_t>& ids) {
        distances.assign(states_.size() * k_, unbounded);
        ids.assign(distances.size(), -1);
        for (size_t query = 0; long_ && query < states_.size(); ++query) order_waiting(query);
        Lookahead ahead{*this};
        for (int row = 0; row < rows_ahead; ++row) ahead.advance();
        for (size_t query = 0; query < states_.size(); ++query) {
            settle_waiting(query, &ahead);
            for (size_t i = 0; i < states_[query].n_settled; ++i) {
                distances[query * k_ + i] = settled(query)[i].distance;
                ids[query * k_ + i] = settled(query)[i].id;
            }
        }
    }

    Comparison& comparison;

private:
    struct State {
        double bound = unbounded;
        int32_t limit = INT32_MAX;
        uint32_t n_waiting = 0, n_settled = 0;
        uint32_t n_ordered = 0;  // of the waiting, in a long list
        bool at_zero = false;  // k duplicates are known, so only a lower id can matter
    };

    uint64_t* waiting(size_t query) const { return &waiting_[query * (capacity_ + 1) + 1]; }
    Neighbour* settled(size_t query) const { return &settled_[query * room_]; }
    int64_t id_of(uint32_t row) const { return ids_ ? ids_[row] : row; }

    double steps_above(int32_t key) const {
        return comparison.scale.steps(key) * (1 + comparison.scale.relative_error);
    }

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
        uint64_t* list = waiting(query);
        size_t count = state.n_waiting;
        // Vacant entries pad a short list, so that the loops over it have one length and are predicted.
        if (!insert_(list, std::max(count + 1, usual_length_), entry)) return;
        if (++count >= k_) {
            tighten_by_kth(query);
            count -= key_in(list[count - 1]) > state.limit;
        }
        state.n_waiting = count;
    }

    void tighten_by_kth(uint32_t query) {
        const double steps = steps_above(key_in(waiting(query)[k_ - 1])), slack = slack_at(query, steps);
        tighten(query, steps + slack, slack);
    }

    // Returns how many still wait.
    size_t order_waiting(uint32_t query) {
        State& state = states_[query];
        uint64_t *list = waiting(query), *end = list + state.n_waiting;
        std::sort(list + state.n_ordered, end);
        std::inplace_merge(list, list + state.n_ordered, end);
        end = std::unique(list, end);
        if (size_t(end - list) >= k_) tighten_by_kth(query);
        return state.n_waiting = state.n_ordered = std::upper_bound(list, end, ranked(state.limit, UINT32_MAX)) - list;
    }

    void order_settled(uint32_t query) {
        State& state = states_[query];
        Neighbour* list = settled(query);
        std::sort(list, list + state.n_settled);
        const auto same = [](const Neighbour& a, const Neighbour& b) { return a.id == b.id; };
        state.n_settled = std::min<size_t>(std::unique(list, list + state.n_settled, same) - list, k_);
        tighten_by_settled(query);
    }

    void tighten_by_settled(uint32_t query) {
        if (states_[query].n_settled < k_) return;
        const double distance = settled(query)[k_ - 1].distance;
        tighten(query, comparison.steps(query, distance), comparison.slack[query]);
        states_[query].at_zero = comparison.is_least(distance);
    }

    // Prefetches the vectors of waiting rows in the order in which `finish` reads them.
    struct Lookahead {
        const TopK& top;
        size_t query = 0, place = 0;
        void advance() {
            for (; query < top.states_.size(); ++query, place = 0) {
                const uint64_t* list = top.waiting(query);
                const State& state = top.states_[query];
                if (place < state.n_waiting && key_in(list[place]) <= state.limit)
                    return top.comparison.prefetch(query, uint32_t(list[place++]));
            }
        }
    };

    void settle_waiting(uint32_t query, Lookahead* ahead = nullptr) {
        State& state = states_[query];
        uint64_t* list = waiting(query);
        const int32_t limit = state.limit;
        for (size_t i = 0; i < state.n_waiting && key_in(list[i]) <= limit; ++i) {
            if (ahead) ahead->advance();
            else if (long_) comparison.prefetch(query, uint32_t(list[std::min<size_t>(i + rows_ahead, state.n_waiting - 1)]));
            if (key_in(list[i]) <= state.limit) settle_one(query, uint32_t(list[i]), key_in(list[i]));
        }
        if (!ahead) std::fill_n(list, capacity_, vacant);
        state.n_waiting = state.n_ordered = 0;
        if (long_) order_settled(query);
    }

    void settle_one(uint32_t query, uint32_t row, int32_t key) {
        State& state = states_[query];
        Neighbour* list = settled(query);
        const Neighbour neighbour{comparison.distance(query, row, key), id_of(row), row};
        if (long_) {
            list[state.n_settled++] = neighbour;
            if (state.n_settled == room_ || state.n_settled == k_) order_settled(query);
            return;
        }
        size_t place = state.n_settled;
        while (place && neighbour < list[place - 1]) --place;
        if (place == k_ || (place && list[place - 1].id == neighbour.id)) return;
        state.n_settled += state.n_settled < k_;
        std::copy_backward(list + place, list + state.n_settled - 1, list + state.n_settled);
        list[place] = neighbour;
        tighten_by_settled(query);
    }

    const size_t k_;
    const bool long_;
    const size_t room_, capacity_, usual_length_;  // the first is for settled rows, the others for waiting ones
    const int64_t* const ids_;
    const double usual_share_;
    const decltype(Kernels::insert) insert_ = kernels().insert;
    std::vector<State> states_;
    mutable std::vector<uint64_t> waiting_;  // for each query a 0, then its list
    mutable std::vector<Neighbour> settled_;
};

}  // namespace kmlsh
