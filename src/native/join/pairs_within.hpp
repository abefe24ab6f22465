// Pairings for the pairs within a radius: list them, count them, or merge them into groups.
// Every decision is proven or settled by the true distance, so only the tables can miss a pair.
#pragma once

#include "join/cell_join.hpp"

namespace kmlsh {

// Row r's cell in table t is labels[r * n_tables + t]. A pair belongs to the first table that has it.
struct EarlierTables {
    const uint32_t* labels;
    size_t n_tables, n_earlier;

    bool have(uint32_t a, uint32_t b) const {
        const uint32_t *of_a = labels + a * n_tables, *of_b = labels + b * n_tables;
        uint32_t shared = 0;
        for (size_t table = 0; table < n_earlier; ++table) shared |= of_a[table] == of_b[table];
        return shared;
    }

    void prefetch(uint32_t row) const {
        if (n_earlier) prefetch_line(labels + row * n_tables), prefetch_line(labels + row * n_tables + n_earlier - 1);
    }
};

class PairWithin {
public:
    PairWithin(double radius, const EarlierTables& earlier) : radius_(radius), earlier_(earlier) {}

    void enter(const Cell& cell) {
        ids_ = cell.ids, comparison_ = &cell.comparison;
        balls_.emplace(cell.comparison, std::vector(cell.size, radius_));
        for (size_t row = 0; row < cell.size; ++row) earlier_.prefetch(ids_[row]);
    }

    int32_t limit(uint32_t row) const { return balls_->outer[row]; }
    const int32_t* row_limits() const { return nullptr; }
    void leave() {}

protected:
    bool is_new(uint32_t asking, uint32_t met) const { return !earlier_.have(ids_[asking], ids_[met]); }

    const double radius_;
    const EarlierTables earlier_;
    const uint32_t* ids_ = nullptr;
    Comparison* comparison_ = nullptr;
    std::optional<Balls> balls_;
};

class ListPairs : public PairWithin {
public:
    ListPairs(double radius, const EarlierTables& earlier, size_t max_hits)
        : PairWithin(radius, earlier), max_hits_(max_hits) {}

    bool asks(uint32_t) const { return true; }

    void offer(uint32_t asking, uint32_t met, int32_t key) {
        if (!is_new(asking, met)) return;
        waiting_.push_back({asking, met, key});
        if (waiting_.size() == 1024) leave();
    }

    void leave() {
        for (size_t i = 0; i < waiting_.size(); ++i) {
            const Hit hit = waiting_[i], later = waiting_[std::min<size_t>(i + rows_ahead, waiting_.size() - 1)];
            comparison_->prefetch(later.asking, later.met), comparison_->prefetch(later.met, later.asking);
            const double distance = comparison_->distance(hit.met, hit.asking, hit.key);
            if (!(distance <= radius_)) continue;
            left.push_back(ids_[hit.asking]), right.push_back(ids_[hit.met]), distances.push_back(distance);
        }
        waiting_.clear();
        if (left.size() > max_hits_) throw TooManyHits();
    }

    std::vector<int64_t> left, right;
    std::vector<double> distances;

private:
    struct Hit {
        uint32_t asking, met;
        int32_t key;
    };

    const size_t max_hits_;
    std::vector<Hit> waiting_;
};

// Adds to each stored row's total the weights of its neighbours, at least until that is `enough`.
class CountPairs : public PairWithin {
public:
    CountPairs(double radius, const EarlierTables& earlier, const double* weights, double enough, double* totals)
        : PairWithin(radius, earlier), weights_(weights), enough_(enough), totals_(totals) {}

    bool asks(uint32_t row) const { return total(row) < enough_; }

    void offer(uint32_t asking, uint32_t met, int32_t key) {
        if (!(asks(asking) || asks(met)) || !is_new(asking, met) || !balls_->contains(met, asking, key)) return;
        add(asking, met), add(met, asking);
    }

private:
    // A guest may be counting in another thread too.
    double total(uint32_t row) const {
        double value;
        __atomic_load(totals_ + ids_[row], &value, __ATOMIC_RELAXED);
        return value;
    }

    void add(uint32_t row, uint32_t other) {
        for (double old = total(row), sum; old < enough_;) {
            sum = old + weights_[ids_[other]];
            if (__atomic_compare_exchange(totals_ + ids_[row], &old, &sum, true, __ATOMIC_RELAXED, __ATOMIC_RELAXED)) return;
        }
    }

    const double* const weights_;
    const double enough_;
    double* const totals_;
};

// Groups of stored rows, shared by threads without locks. A root is always put under a lower
// one, so each group ends under its lowest row, in whatever order the pairs come.
struct UnionFind {
    uint32_t* const parents;

    bool apart(uint32_t a, uint32_t b) { return parent(a) != parent(b) && root(a) != root(b); }

    void merge(uint32_t a, uint32_t b) {
        while ((a = root(a)) != (b = root(b))) {
            uint32_t high = std::max(a, b);
            if (__atomic_compare_exchange_n(parents + high, &high, std::min(a, b), false, __ATOMIC_RELAXED,
                                            __ATOMIC_RELAXED))
                return;
        }
    }

private:
    uint32_t parent(uint32_t row) const { return __atomic_load_n(parents + row, __ATOMIC_RELAXED); }

    uint32_t root(uint32_t row) {
        for (uint32_t above; (above = parent(row)) != row; row = above) {
            const uint32_t higher = parent(above);
            if (higher != above) __atomic_store_n(parents + row, higher, __ATOMIC_RELAXED);
        }
        return row;
    }
};

// Rows in the group of one row, the anchor, need not ask, so a heap of near-copies takes linear time.
class MergePairs : public PairWithin {
public:
    MergePairs(double radius, uint32_t* parents) : PairWithin(radius, {}), groups_{parents} {}

    void enter(const Cell& cell) { PairWithin::enter(cell), n_asked_ = 0; }

    // The first panel's rows all ask, and the one with the most company among them is the anchor.
    bool asks(uint32_t row) {
        if (n_asked_ < panel_lanes) return asked_[n_asked_++] = ids_[row], true;
        if (n_asked_++ == panel_lanes) {
            for (int i = 0, most = 0; i < panel_lanes; ++i) {
                const auto together = [&](uint32_t other) { return !groups_.apart(asked_[i], other); };
                if (const int count = std::count_if(asked_, asked_ + panel_lanes, together); count > most) most = count, anchor_ = asked_[i];
            }
        }
        return groups_.apart(ids_[row], anchor_);
    }

    void offer(uint32_t asking, uint32_t met, int32_t key) {
        if (groups_.apart(ids_[asking], ids_[met]) && balls_->contains(met, asking, key))
            groups_.merge(ids_[asking], ids_[met]);
    }

private:
    UnionFind groups_;
    uint32_t asked_[panel_lanes], anchor_ = 0;  // stored rows
    size_t n_asked_ = 0;
};

}  // namespace kmlsh
