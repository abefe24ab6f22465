// The cells that a query probes beside its home, in an exact search or a self-join.
//
// A cell's gap is how much farther its centroid is from the query than the home cell's, and its
// rank is the number of centroids at least as near. A query probes the cells with
//
//     exact       gap <= reach                             all that matter, if the reach is twice the radius
//     damped      gap * rank^(1/4) <= reach                a query amid many cells stops sooner
//     by_density  gap * midway^2 * rank^(1/2) <= reach     and so does one far from every centroid
//
// where midway is the mean of the distances to the two centroids. With byte codes, whose keys are
// exact, the first rule also passes over a cell if the ball stays on the home's side of their border.
//
// The tile writes a panel's keys to all centroids, and the largest gap that passes is found by
// bisection in all lanes at once. That costs far less than sorting each query's centroids.
#pragma once

#include <optional>
#include <utility>
#include <vector>

#include "search/scan.hpp"

namespace kmlsh {

enum class ReachRule { exact, damped, by_density };

class ReachProber {
public:
    ReachProber(const Codes& queries, const Codes& centroids, ReachRule rule)
        : kernels_(kernels()), rule_(rule), scale_(euclidean_scale(centroids)), queries_(queries),
          centroids_(centroids), matrix_(queries, centroids), list_(centroids.rows), masks_(centroids.rows) {
        if (rule == ReachRule::exact && scale_.kind == TileKind::bytes) from_homes_.emplace(centroids, centroids);
    }

    Visits probe(const uint32_t* homes, const double* reach, const volatile uint8_t* cancelled) {
        Visits visits;
        for (size_t first = 0; first < queries_.rows; first += panel_lanes) {
            stop_if(cancelled);
            fill_keys(first, homes);
            LaneInts limits = closed(), counts;
            if (rule_ != ReachRule::exact) limits = damped_limits(reach + first);
            else for (int lane = 0; lane < lanes_; ++lane) limits.lane[lane] = exact_limit(lane, reach[first + lane]);
            count(limits, limits, counts);
            const bool same_homes = first && std::equal(homes + first, homes + first + lanes_, homes + first - panel_lanes);
            if (from_homes_ && !same_homes) from_homes_->fill(homes + first, lanes_);
            for (size_t i = 0; i < length_; ++i) {
                for (uint32_t mask = masks_[i] & UINT32_MAX >> (panel_lanes - lanes_); mask; mask &= mask - 1) {
                    const int lane = __builtin_ctz(mask);
                    const uint32_t query = first + lane;
                    if (list_[i] == homes[query]) continue;
                    if (from_homes_ && stays_clear(lane, homes[query], list_[i], reach[query])) continue;
                    visits.push_back({query, list_[i]});
                }
            }
        }
        return visits;
    }

    // The least reach with which each query probes each of its `columns` wanted cells.
    void needed(const uint32_t* homes, const uint32_t* wanted, size_t columns, double* reach) {
        for (size_t first = 0; first < queries_.rows; first += panel_lanes) {
            fill_keys(first, homes);
            for (size_t column = 0; column < columns; ++column) {
                LaneInts limits = closed(), everything, counts;
                std::fill_n(everything.lane, panel_lanes, INT32_MAX);
                float gaps[panel_lanes];
                for (int lane = 0; lane < lanes_; ++lane) {
                    const double gap = steps_to(wanted[(first + lane) * columns + column], lane) - home_steps_[lane];
                    gaps[lane] = gap > 0 ? gap_at(mark_below(gap) + 1) : 0;
                    limits.lane[lane] = limit_at(lane, gaps[lane]);
                }
                count(limits, everything, counts);
                for (int lane = 0; lane < lanes_; ++lane)
                    reach[(first + lane) * columns + column] = score(lane, gaps[lane], counts.lane[lane]);
            }
        }
    }

private:
    // Gaps are tried at fixed marks, 64 an octave: the high bits of a float. Because the marks do
    // not depend on the reach, a larger reach probes every cell that a smaller one does.
    static constexpr int mark_shift = 17;

    static int32_t mark_below(double gap) {
        const float value = float(std::min(gap, 1e30));
        int32_t bits;
        std::memcpy(&bits, &value, sizeof bits);
        return std::max(bits, 0) >> mark_shift;
    }

    static float gap_at(int32_t mark) {
        const int32_t bits = mark << mark_shift;
        float value;
        std::memcpy(&value, &bits, sizeof value);
        return value;
    }

    // The left side of a damped rule. It rises with the gap and with the rank.
    double score(int lane, float gap, int32_t rank) const {
        const float root = std::sqrt(float(rank));
        if (rule_ != ReachRule::by_density) return gap * std::sqrt(root);
        const double midway = home_steps_[lane] + gap / 2;
        return gap * midway * midway * root;
    }

    // Gaps that lie on either side of the largest one that passes, whatever the ranks.
    std::pair<double, double> gaps_around(int lane, double reach) const {
        const double most_root = std::sqrt(double(centroids_.rows));
        if (rule_ != ReachRule::by_density) return {reach / std::sqrt(most_root), reach};
        // Midway is at least the larger of its two terms, and at most twice that.
        const double home = std::max(home_steps_[lane], 1e-100);
        const auto largest = [=](double allowed) { return std::min(allowed / (home * home), std::cbrt(4 * allowed)); };
        return {largest(reach / most_root / 4), largest(reach)};
    }

    static LaneInts closed() {
        LaneInts limits;
        std::fill_n(limits.lane, panel_lanes, closed_lane);
        return limits;
    }

    double steps_to(uint32_t cell, int lane) const {
        if (cell >= centroids_.rows) damaged();
        return scale_.steps(matrix_.keys()[cell].lane[lane]);
    }

    int32_t limit_at(int lane, double gap) const { return scale_.key_above(home_steps_[lane] + gap); }

    // The triangle inequality behind exact search chains several rounded distances.
    int32_t exact_limit(int lane, double reach) const {
        return scale_.key_above((home_steps_[lane] + reach) * (1 + 8 * scale_.relative_error));
    }

    // The plane halfway between two centroids is (difference of the keys) / (2 * their distance) away.
    bool stays_clear(int lane, uint32_t home, uint32_t cell, double diameter) const {
        const double difference = matrix_.keys()[cell].lane[lane] - matrix_.keys()[home].lane[lane];
        const double apart_squared = from_homes_->keys()[cell].lane[lane];
        return difference > 0 && difference * difference > diameter * diameter * apart_squared * (1 + 1e-8);
    }

    void count(const LaneInts& limits, const LaneInts& keep, LaneInts& counts) {
        length_ = kernels_.count_within(matrix_.keys(), list_.data(), length_, limits, keep, counts, masks_.data());
    }

    LaneInts damped_limits(const double* reach) {
        int32_t passing[panel_lanes], failing[panel_lanes], middle[panel_lanes];
        LaneInts passed = closed(), keep = closed(), tried = closed(), counts;
        int32_t widest = 0;
        for (int lane = 0; lane < lanes_; ++lane) {
            const auto [low, high] = gaps_around(lane, reach[lane]);
            passing[lane] = std::max(mark_below(low) - 1, 0);
            failing[lane] = mark_below(high) + 1;
            passed.lane[lane] = limit_at(lane, gap_at(passing[lane]));
            keep.lane[lane] = limit_at(lane, gap_at(failing[lane]));
            widest = std::max(widest, failing[lane] - passing[lane]);
        }
        for (; widest > 1; widest = (widest + 1) / 2) {
            for (int lane = 0; lane < lanes_; ++lane) {
                middle[lane] = (passing[lane] + failing[lane]) / 2;
                tried.lane[lane] = limit_at(lane, gap_at(middle[lane]));
            }
            count(tried, keep, counts);
            for (int lane = 0; lane < lanes_; ++lane) {
                const bool passes = score(lane, gap_at(middle[lane]), counts.lane[lane]) <= reach[lane];
                passing[lane] = passes ? middle[lane] : passing[lane];
                failing[lane] = passes ? failing[lane] : middle[lane];
                passed.lane[lane] = passes ? tried.lane[lane] : passed.lane[lane];
                keep.lane[lane] = passes ? keep.lane[lane] : tried.lane[lane];
            }
        }
        return passed;
    }

    void fill_keys(size_t first, const uint32_t* homes) {
        lanes_ = matrix_.fill(first);
        for (int lane = 0; lane < lanes_; ++lane) home_steps_[lane] = steps_to(homes[first + lane], lane);
        length_ = centroids_.rows;
        std::iota(list_.begin(), list_.end(), 0);
    }

    const Kernels& kernels_;
    const ReachRule rule_;
    const KeyScale scale_;
    const Codes queries_, centroids_;
    KeyMatrix matrix_;
    std::optional<KeyMatrix> from_homes_;
    std::vector<uint32_t> list_, masks_;  // the cells that some lane may still reach
    size_t length_ = 0;
    int lanes_ = 0;
    double home_steps_[panel_lanes];
};

}  // namespace kmlsh
