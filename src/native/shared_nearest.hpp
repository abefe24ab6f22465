// The nearest rows of every stored row, in lists that all threads share.
//
// In a self-join a key serves both of its rows, so a pair is found if either probes the other's
// cell. A list ends as the lowest entries that were offered to it, in whatever order they came.
// Lists go by key alone, which can lose a near tie: this is for audited recall targets.
#pragma once

#include <limits>
#include <thread>

#include "bounds.hpp"
#include "reducer.hpp"

namespace kmlsh {

struct SharedLists {
    uint64_t* words;  // for each row a lock, which is 0 while held, then `room` entries; all vacant at first
    int32_t* limits;  // by row: the key of its last entry, or INT32_MAX
    size_t length;    // the entries that count
    size_t room;      // at least that, and `shortest_list`
    decltype(Kernels::insert) insert = kernels().insert;

    uint64_t* entries(uint32_t row) const { return words + row * (room + 1) + 1; }
    int32_t limit(uint32_t row) const { return __atomic_load_n(limits + row, __ATOMIC_RELAXED); }

    void prefetch(uint32_t row) const {
        prefetch_line(entries(row) - 1);
        prefetch_line(entries(row) + room / 2);
        prefetch_line(entries(row) + room - 1);
    }

    void offer(uint32_t row, uint32_t other, int32_t key) {
        if (key > limit(row)) return;
        uint64_t *list = entries(row), *lock = list - 1;
        while (__atomic_exchange_n(lock, 0, __ATOMIC_ACQUIRE) != vacant) std::this_thread::yield();
        if (insert(list, room, ranked(key, other)) && list[length - 1] != vacant)
            __atomic_store_n(limits + row, key_in(list[length - 1]), __ATOMIC_RELAXED);
        __atomic_store_n(lock, vacant, __ATOMIC_RELEASE);
    }
};

class SharedNearest : public Reducer {
public:
    SharedNearest(Comparison& comparison, size_t k, const uint32_t* own_rows, const SharedLists& lists,
                  bool both_ways)
        : comparison(comparison), k_(k), own_rows_(own_rows), lists_(lists), both_ways_(both_ways) {}

    int32_t limit(uint32_t query) const {
        lists_.prefetch(own_rows_[query]);
        return lists_.limit(own_rows_[query]);
    }

    int32_t offer(uint32_t query, uint32_t row, int32_t key) {
        const uint32_t own = own_rows_[query];
        if (comparison.clipped(query, row))  // its key is only a lower bound, and would jump the queue
            key = std::max(key, comparison.scale.key_above(comparison.steps(comparison.distance(query, row, key))));
        lists_.offer(own, row, key);
        if (both_ways_) lists_.offer(row, own, key);
        return lists_.limit(own);
    }

    const int32_t* row_limits() const { return both_ways_ ? lists_.limits : nullptr; }
    void expect(uint32_t row) const { lists_.prefetch(row); }

    size_t wanted() const { return both_ways_ ? 0 : lists_.length; }
    const uint8_t* unranked() const { return comparison.stored.clipped; }
    int32_t limit_given(uint32_t query, int32_t key) const { return comparison.query_clipped(query) ? INT32_MAX : key; }

    // An upper bound, in steps, on the distance to the k-th neighbour. No other thread may be offering it rows.
    double bound(uint32_t query) const {
        const uint64_t entry = lists_.entries(own_rows_[query])[k_ - 1];
        if (entry == vacant) return std::numeric_limits<double>::infinity();
        return comparison.scale.steps(key_in(entry)) + comparison.slack[query];
    }

    // Passes each query's list on to a reducer that settles true distances.
    template <class SomeReducer>
    void hand_to(SomeReducer& reducer) const {
        for (uint32_t query = 0; query < comparison.queries.codes.rows; ++query) {
            const uint64_t* list = lists_.entries(own_rows_[query]);
            int32_t limit = INT32_MAX;
            for (size_t i = 0; i < lists_.length && list[i] != vacant && key_in(list[i]) <= limit; ++i)
                limit = reducer.offer(query, uint32_t(list[i]), key_in(list[i]));
        }
    }

    Comparison& comparison;

private:
    const size_t k_;
    const uint32_t* const own_rows_;
    SharedLists lists_;
    const bool both_ways_;
};

}  // namespace kmlsh
