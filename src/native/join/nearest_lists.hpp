// The nearest rows so far of every stored row, in a kNN graph that is made table by table.
//
// A list goes by estimated distance, and is a little longer than k since that can reorder near
// ties. So it may lose one: this is for audited recall targets.
#pragma once

#include <thread>

#include "join/cell_join.hpp"

namespace kmlsh {

// An entry is a row, ranked by the bits of a float: its squared distance in steps of the stored codes.
// A list starts vacant. Before it stand its *votes*: the times that one of its first k was found
// again since those last changed. A row with many is probably finished. While threads share rows, no
// votes are added, and a bit of that word is a lock.
struct NearestLists {
    uint64_t* words;
    size_t length, k;
    int32_t trusted;  // see Ranking
    uint64_t enough_votes;

    uint64_t* entries(uint32_t row) const { return words + row * (length + 1) + 1; }
    bool finished(uint32_t row) const { return entries(row)[-1] >= enough_votes; }

    void prefetch(uint32_t row) const {
        for (size_t word = 0; word <= std::min<size_t>(length, 31); word += 8) prefetch_line(entries(row) + word - 1);
    }

    // A list ends as the lowest entries offered, in whatever order they came. Returns its last one.
    uint64_t insert_locked(uint32_t row, uint64_t entry) const {
        constexpr uint64_t lock = 1 << 30;
        uint64_t *list = entries(row), votes;
        while ((votes = __atomic_fetch_or(list - 1, lock, __ATOMIC_ACQUIRE)) & lock) std::this_thread::yield();
        const bool leads = entry <= list[k - 1];
        if (kernels().insert(list, length, entry) && leads) votes = 0;
        const uint64_t last = list[length - 1];
        __atomic_store_n(list - 1, votes, __ATOMIC_RELEASE);
        return last;
    }

    static float squared_in(uint64_t entry) {
        const int32_t bits = key_in(entry);
        float value;
        std::memcpy(&value, &bits, sizeof value);
        return value;
    }

    // Never less than a count of votes, as `insert` requires.
    static uint64_t entry_of(float squared, uint32_t row) {
        int32_t bits;
        std::memcpy(&bits, &squared, sizeof bits);
        return ranked(std::max(bits, 1), row);
    }
};

// Converts between keys and the squared distances by which lists go.
// Byte keys under `trusted` are too coarse to rank by, and such pairs get their true distance.
class Ranking {
public:
    Ranking(const Searcher& all, int32_t trusted, Comparison& comparison, double step)
        : comparison_(comparison), squares_(all.metric.sums_squares()),
          bytes_(comparison.scale.kind == TileKind::bytes), trusted_(trusted), zoom_(step / all.grid.step),
          scale_(std::max(float(zoom_ * zoom_), 1e-30f)), per_scale_(1 / scale_),
          excess_(all.rounding > 0 ? std::min(all.stored.given.dim, all.stored.codes.width) / 6.f : 0), past_trusted_(trusted + noise(trusted)) {}

    // Rounding two rows adds `excess_` to their key on average, and seldom moves it further than this.
    float noise(float key) const { return excess_ > 0 ? excess_ / 2 + 3 * std::sqrt(key) + 2 : 0; }

    // The largest key that could go before this entry.
    int32_t limit(uint64_t last) const {
        if (last == vacant) return INT32_MAX;
        if (!bytes_) return key_in(last);
        float key = NearestLists::squared_in(last) * per_scale_ + excess_;
        key = key < trusted_ ? key + noise(key) : std::max(key, past_trusted_);
        return key < 2e9f ? int32_t(key) + 1 : INT32_MAX;
    }

    bool trusts(uint32_t a, uint32_t b, int32_t key) const { return key >= trusted_ && !comparison_.clipped(a, b); }
    float squared(int32_t key) const { return bytes_ ? (key - excess_) * scale_ : NearestLists::squared_in(ranked(key, 0)); }

    // Never so low that a list could want the pair and yet have a limit under its key.
    float true_squared(uint32_t a, uint32_t b, int32_t key) {
        const double steps = comparison_.steps(comparison_.true_distance(a, b)) * zoom_;
        const float value = float(std::min(squares_ ? steps * steps : steps, 3e38));
        return key <= limit(NearestLists::entry_of(value, 0)) ? value : squared(key);
    }

private:
    Comparison& comparison_;
    const bool squares_, bytes_;
    const int32_t trusted_;
    const double zoom_;
    const float scale_, per_scale_, excess_, past_trusted_;
};

// A list takes a row only among its first `depth`. Most of what early tables offer would soon drop out again.
class PairNearest {
public:
    PairNearest(const Searcher& all, const NearestLists& lists, size_t depth, bool locking)
        : all_(all), lists_(lists), depth_(depth), locking_(locking) {}

    void enter(const Cell& cell) {
        ids_ = cell.ids;
        ranking_.emplace(all_, lists_.trusted, cell.comparison, cell.step);
        limits_.resize(cell.size);
        for (size_t row = 0; row < cell.size; ++row) {
            lists_.prefetch(ids_[std::min(row + lookahead_rows, cell.size - 1)]);
            limits_[row] = ranking_->limit(__atomic_load_n(lists_.entries(ids_[row]) + depth_ - 1, __ATOMIC_RELAXED));
        }
    }

    bool asks(uint32_t row) const {
        lists_.prefetch(ids_[row]);  // a large cell has pushed it out again
        return locking_ || !lists_.finished(ids_[row]);
    }

    int32_t limit(uint32_t row) const { return limits_[row]; }
    const int32_t* row_limits() const { return limits_.data(); }
    void leave() {}

    void offer(uint32_t asking, uint32_t met, int32_t key) {
        const bool for_asking = key <= limits_[asking], for_met = key <= limits_[met];
        if (!(for_asking | for_met)) return;
        const float squared = ranking_->trusts(asking, met, key) ? ranking_->squared(key) : true_squared(asking, met, key);
        give(for_asking ? asking : met, for_asking ? met : asking, squared);
        if (for_asking & for_met) give(met, asking, squared);
    }

private:
    float true_squared(uint32_t asking, uint32_t met, int32_t key) {
        for (const auto& [row, other] : {std::pair(met, asking), std::pair(asking, met)}) {
            const uint64_t* list = lists_.entries(ids_[row]);
            for (size_t i = 0; !locking_ && i < lists_.length; ++i)
                if (uint32_t(list[i]) == ids_[other]) return NearestLists::squared_in(list[i]);
        }
        return ranking_->true_squared(met, asking, key);
    }

    void give(uint32_t row, uint32_t other, float squared) {
        uint64_t* list = lists_.entries(ids_[row]);
        const uint64_t entry = NearestLists::entry_of(squared, ids_[other]);
        if (locking_) return void(limits_[row] = ranking_->limit(lists_.insert_locked(ids_[row], entry)));
        const bool leads = entry <= list[lists_.k - 1];
        if (!insert_(list, lists_.length, entry)) return void(list[-1] += leads);
        list[-1] = leads ? 0 : list[-1];
        limits_[row] = ranking_->limit(list[depth_ - 1]);
    }

    const Searcher& all_;
    const NearestLists lists_;
    const size_t depth_;
    const bool locking_;
    const decltype(Kernels::insert) insert_ = kernels().insert;
    const uint32_t* ids_ = nullptr;
    std::optional<Ranking> ranking_;
    std::vector<int32_t> limits_;
};

}  // namespace kmlsh
