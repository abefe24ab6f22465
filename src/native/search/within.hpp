// Reducers for a query's rows within a radius: list them, or count them.
#pragma once

#include <numeric>
#include <stdexcept>
#include <vector>

#include "rows/bounds.hpp"
#include "search/reducer.hpp"

namespace kmlsh {

class Within : public Reducer {
public:
    Within(Comparison& comparison, double radius)
        : radius(radius), comparison(comparison),
          balls_(comparison, std::vector(comparison.queries.codes.rows, radius)) {}

    int32_t limit(uint32_t query) const { return balls_.outer[query]; }

    const double radius;
    Comparison& comparison;

protected:
    Balls balls_;
};

struct TooManyHits : std::runtime_error {
    TooManyHits() : std::runtime_error("too many hits for one batch") {}
};

class ListWithin : public Within {
public:
    struct Pairs {
        std::vector<uint32_t> queries, rows;
        std::vector<double> distances;
    };

    ListWithin(Comparison& comparison, double radius, size_t max_hits)
        : Within(comparison, radius), max_hits_(max_hits) {}

    int32_t offer(uint32_t query, uint32_t row, int32_t key) {
        if (hits_.size() == max_hits_) throw TooManyHits();
        hits_.push_back({query, row, key});
        return limit(query);
    }

    // The pairs within the radius that were offered at least `min_votes` times, by query.
    // `repeats` says whether a pair can have been offered more than once.
    Pairs finish(bool repeats, size_t min_votes) {
        std::vector<size_t> ends(balls_.outer.size() + 1);
        for (const Hit& hit : hits_) ++ends[hit.query + 1];
        std::partial_sum(ends.begin(), ends.end(), ends.begin());
        std::vector<uint64_t> sorted(hits_.size());
        for (const Hit& hit : hits_) sorted[ends[hit.query]++] = ranked(hit.key, hit.row);
        hits_ = {};
        Pairs pairs;
        pairs.queries.reserve(sorted.size());
        pairs.rows.reserve(sorted.size());
        pairs.distances.reserve(sorted.size());
        size_t next = 0;
        for (uint32_t query = 0; query < balls_.outer.size(); ++query) {
            if (repeats) std::sort(sorted.begin() + next, sorted.begin() + ends[query]);
            while (next < ends[query]) {
                const size_t first = next;
                while (next < ends[query] && sorted[next] == sorted[first]) ++next;
                if (next + rows_ahead < sorted.size()) comparison.prefetch(query, uint32_t(sorted[next + rows_ahead]));
                if (next - first >= min_votes) keep_if_within(query, sorted[first], pairs);
            }
        }
        return pairs;
    }

private:
    struct Hit {
        uint32_t query, row;
        int32_t key;
    };

    void keep_if_within(uint32_t query, uint64_t entry, Pairs& pairs) {
        const double distance = comparison.distance(query, uint32_t(entry), key_in(entry));
        if (!(distance <= radius)) return;
        pairs.queries.push_back(query);
        pairs.rows.push_back(uint32_t(entry));
        pairs.distances.push_back(distance);
    }

    const size_t max_hits_;
    std::vector<Hit> hits_;
};

// Counts the rows in each ball until they are `enough`. Offer each pair only once.
class CountWithin : public Within {
public:
    CountWithin(Comparison& comparison, double radius, double enough)
        : Within(comparison, radius), totals(balls_.outer.size()), enough_(enough) {}

    int32_t offer(uint32_t query, uint32_t row, int32_t key) {
        if (balls_.contains(query, row, key) && ++totals[query] >= enough_) balls_.outer[query] = closed_lane;
        return limit(query);
    }

    std::vector<double> totals;

private:
    const double enough_;
};

}  // namespace kmlsh
