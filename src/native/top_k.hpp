// The k nearest rows of each query, by true distance and then id.
//
// Hits wait in a short list ordered by key. One is dropped once k others are provably nearer.
// Only those left at the end, or when the list overflows, have their true distance computed.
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
    TopK(const Comparison& comparison, size_t k, const int64_t* ids)
        : comparison(comparison), k_(k), capacity_(k + k / 2 + 33), ids_(ids),
          states_(comparison.queries.codes.rows), waiting_(states_.size() * capacity_),
          settled_(states_.size() * k) {}

    int32_t limit(uint32_t query) const { return states_[query].limit; }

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
        for (size_t query = 0; query < states_.size(); ++query) {
            if (query + 1 < states_.size()) prefetch_waiting(query + 1);
            settle_waiting(query);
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

    void tighten(uint32_t query, double bound) {
        State& state = states_[query];
        state.bound = std::min(state.bound, bound);
        state.limit = comparison.scale.key_above(state.bound + comparison.slack[query]);
    }

    void wait(uint32_t query, uint64_t entry) {
        State& state = states_[query];
        uint64_t* list = &waiting_[query * capacity_];
        size_t count = state.n_waiting, place = count;
        for (; place && entry < list[place - 1]; --place) list[place] = list[place - 1];
        if (place && list[place - 1] == entry) {  // seen in another table
            std::copy(list + place + 1, list + count + 1, list + place);
            return;
        }
        list[place] = entry;
        if (++count >= k_ && place < k_) {
            const KeyScale& scale = comparison.scale;
            tighten(query, scale.steps(key_in(list[k_ - 1])) * (1 + scale.relative_error) + comparison.slack[query]);
            while (count && key_in(list[count - 1]) > state.limit) --count;
        }
        state.n_waiting = count;
    }

    void prefetch_waiting(uint32_t query) const {
        for (size_t i = 0; i < states_[query].n_waiting; ++i)
            comparison.prefetch(query, uint32_t(waiting_[query * capacity_ + i]));
    }

    void settle_waiting(uint32_t query) {
        State& state = states_[query];
        const uint64_t* list = &waiting_[query * capacity_];
        for (size_t i = 0; i < state.n_waiting && key_in(list[i]) <= state.limit; ++i)
            settle_one(query, uint32_t(list[i]), key_in(list[i]));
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
        tighten(query, comparison.steps(list[k_ - 1].distance));
        state.at_zero = list[k_ - 1].distance == 0;
    }

    const size_t k_, capacity_;
    const int64_t* const ids_;
    std::vector<State> states_;
    std::vector<uint64_t> waiting_;
    std::vector<Neighbour> settled_;
};

}  // namespace kmlsh
