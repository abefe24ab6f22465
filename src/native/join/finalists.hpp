// The end of a kNN graph: from each row's list to its *finalists*, the rows that may be among its k
// nearest, and from those to their true distances. Lists are only read, so rows may go in any order.
#pragma once

#include "join/nearest_lists.hpp"

namespace kmlsh {

constexpr uint32_t no_finalist = UINT32_MAX;

// One row's own copy of a list, which takes other rows by one store's codes.
class OwnList {
public:
    OwnList(const Searcher& all, int32_t trusted, size_t length)
        : stored(all.stored), length(length), comparison(stored, stored, all.metric, all.grid.step, nullptr),
          ranking(all, trusted, comparison, all.grid.step), words_(length + 1) {}
    OwnList(const OwnList&) = delete;

    uint64_t* entries() { return words_.data() + 1; }
    void start(const uint64_t* from, size_t count) { std::fill(std::copy_n(from, count, entries()), entries() + length, vacant); }

    uint32_t checked(uint64_t entry) const {
        if (uint32_t(entry) >= stored.codes.rows) damaged();
        return uint32_t(entry);
    }

    void look_at(uint32_t row, const uint32_t* others, size_t count) {
        if (keys_.size() < count + spare_keys) keys_.resize(2 * count + spare_keys);
        kernels().byte_keys(bytes_of(stored.codes, row), stored.codes, others, count, keys_.data());
        uint64_t* list = entries();
        int32_t limit = ranking.limit(list[length - 1]);
        for (size_t i = 0; i < count; ++i) {
            if (keys_[i] > limit || others[i] == row) continue;
            const bool trusted = ranking.trusts(row, others[i], keys_[i]);
            const float squared = trusted ? ranking.squared(keys_[i]) : ranking.true_squared(row, others[i], keys_[i]);
            kernels().insert(list, length, NearestLists::entry_of(squared, others[i]));
            limit = ranking.limit(list[length - 1]);
        }
    }

    const CodedRows stored;
    const size_t length;
    Comparison comparison;
    Ranking ranking;

private:
    std::vector<uint64_t> words_;
    std::vector<int32_t> keys_;
};

// With a `beam`, a row that is not finished is first *refined*: it keeps so many of the nearest rows that
// it has seen, and looks at all that their lists hold. That finds most of what tables have missed.
// Where short codes filled the lists, refining keeps more rows, and the `full` codes rank them again.
class FinalistPicker {
public:
    FinalistPicker(const Searcher& filling, const NearestLists& lists, size_t beam, const Searcher* full, int32_t full_trusted)
        : lists_(lists), beam_(filling.stored.codes.bias ? beam : 0),
          first_(filling, lists.trusted, std::max(lists.length + (full && beam ? lists.length / 2 : 0), beam_)),
          seen_(n_slots), expanded_(n_slots), candidates_(beam_ * lists.length + first_.length) {
        if (full) second_.emplace(*full, full_trusted, lists.length);
    }

    // What refining a row will read first, once its own list is in the cache.
    void prefetch(uint32_t row) {
        if (!beam_ || lists_.finished(row)) return;
        const uint64_t* list = lists_.entries(row);
        prefetch_row(first_.stored.codes, row);
        for (size_t i = 0; i < std::min(beam_, lists_.length) && list[i] != vacant; ++i) lists_.prefetch(first_.checked(list[i]));
    }

    // Writes as many entries as a list has, the last of them perhaps `no_finalist`.
    void pick(uint32_t row, uint32_t* finalists) {
        first_.start(lists_.entries(row), lists_.length);
        if (beam_ && !lists_.finished(row)) refine(row);
        if (second_) rank_again(row);
        OwnList& own = second_ ? *second_ : first_;
        const uint64_t* list = own.entries();
        const float kth = list[lists_.k - 1] == vacant ? 3e38f : NearestLists::squared_in(list[lists_.k - 1]);
        const float farthest = kth + 1.3f * own.ranking.noise(kth);
        for (size_t i = 0; i < lists_.length; ++i)
            finalists[i] = list[i] != vacant && NearestLists::squared_in(list[i]) <= farthest ? list[i] : no_finalist;
    }

    size_t n_looked_at = 0;

private:
    static constexpr size_t n_slots = 2048;
    static constexpr int most_rounds = 6;

    // A slot remembers only its last row. Forgetting one costs a second look, which changes nothing.
    static bool first_sight(std::vector<uint64_t>& slots, uint64_t turn, uint32_t row) {
        return std::exchange(slots[row * 2654435761u >> 21], turn | row) != (turn | row);
    }

    void refine(uint32_t row) {
        const uint64_t turn = ++turns_ << 32, *list = first_.entries();
        first_sight(seen_, turn, row);
        for (size_t i = 0; i < lists_.length; ++i) first_sight(seen_, turn, uint32_t(list[i]));
        for (int round = 0; round < most_rounds; ++round) {
            steps_.clear();
            for (size_t i = 0; i < beam_ && list[i] != vacant; ++i)
                if (first_sight(expanded_, turn, first_.checked(list[i]))) steps_.push_back(list[i]), lists_.prefetch(steps_.back());
            size_t count = 0;
            for (const uint32_t step : steps_) {
                const uint64_t* theirs = lists_.entries(step);
                for (size_t i = 0; i < lists_.length && theirs[i] != vacant; ++i)
                    count += first_sight(seen_, turn, candidates_[count] = first_.checked(theirs[i]));
            }
            if (!count) return;
            n_looked_at += count;
            first_.look_at(row, candidates_.data(), count);
        }
    }

    void rank_again(uint32_t row) {
        const uint64_t* list = first_.entries();
        size_t count = 0;
        for (; count < first_.length && list[count] != vacant; ++count) candidates_[count] = second_->checked(list[count]);
        second_->start(list, 0);
        second_->look_at(row, candidates_.data(), count);
    }

    const NearestLists lists_;
    const size_t beam_;
    OwnList first_;
    std::optional<OwnList> second_;
    uint64_t turns_ = 0;
    std::vector<uint64_t> seen_, expanded_;
    std::vector<uint32_t> steps_, candidates_;
};

// The k nearest of each row's `length` finalists. Too few end in infinite distances.
inline void measure_finalists(const Searcher& all, const uint32_t* rows, size_t count, const uint32_t* finalists,
                              size_t length, size_t k, double* distances, uint32_t* ids) {
    Comparison comparison(all.stored, all.stored, all.metric, all.grid.step, nullptr);
    std::vector<TopK::Neighbour> nearest;
    for (size_t turn = 0, fetched = 0; turn < count; ++turn) {
        all.stored.prefetch(rows[std::min(turn + 1, count - 1)]);
        nearest.clear();
        for (size_t place = turn * length; place < (turn + 1) * length; ++place) {
            for (; fetched < std::min(place + rows_ahead, count * length); ++fetched)
                if (finalists[fetched] != no_finalist) all.stored.prefetch(finalists[fetched]);
            if (const uint32_t other = finalists[place]; other != no_finalist)
                nearest.push_back({comparison.true_distance(rows[turn], other), other, other});
        }
        std::sort(nearest.begin(), nearest.end());
        nearest.resize(k, {TopK::unbounded, -1, no_finalist});
        for (const TopK::Neighbour& neighbour : nearest) *distances++ = neighbour.distance, *ids++ = neighbour.row;
    }
}

}  // namespace kmlsh
