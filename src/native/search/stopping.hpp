// When a walk stops. It goes on while its nearest unexpanded row is within
//
//     d * (1 + (factor - 1) * sqrt(10 / k)),
//
// where d is the k-th length so far. For an easy query the factor is the index's `stretch`, its one fitted
// number. It rises to what the hardest queries need with three signs: that many rows are hardly farther than
// the k-th, that d is long beside the spans of the hits, and that few links led to the hits, so that others like
// them were probably not met at all. The constants were fitted on real and made-up sets at once, to the least work
// for plain queries with which unusual ones keep their recall.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>

namespace kmlsh {

constexpr size_t least_k = 10;  // a smaller one walks as this does

struct StoppingRule {
    double stretch, hardest;  // the factors for easy and for hard queries
    double usual_spans;       // a plain query's tenth length, in its hits' spans
    double misses;            // the share that the target allows
};

// The rule, with what one query has seen. Lengths are squared, and in steps.
class Stopper {
public:
    static constexpr double crowd_squares = 1.1 * 1.1;  // rows within this, times the k-th, are hardly farther

    explicit Stopper(const StoppingRule& rule) : rule_(rule), hard_(std::max(rule.hardest, rule.stretch + 0.08)) {}

    static double per_k(size_t k) { return std::sqrt(double(least_k) / std::max(k, least_k)); }

    void see_hits(double mean_span, double mean_rarity) { per_span_ = 1 / mean_span, rarity_ = mean_rarity; }
    void see_crowd(double rows_a_hit) { crowding_ = rows_a_hit / 25; }

    double farness(double squares) const { return std::clamp(spans_beyond(squares) / 0.15, 0.0, 1.0); }
    bool hits_are_a_group(double squares) const { return spans_beyond(squares) > 2; }

    double bound(double squares, double per_k) const { return scaled(squares, factor(squares), per_k); }

    // Any hit looks rare to a short walk. So the factor is approached in strides, and the signs are read after each.
    double bound_so_far(double squares, double per_k) const {
        const double so_far = hard_ - 0.04 * strides_left_;
        return scaled(squares, per_span_ ? std::min(factor(squares), so_far) : so_far, per_k);
    }

    // Returns whether another is left.
    bool stride() { return strides_left_ && --strides_left_; }

    // That of the hardest query for one row at this length.
    double bound_for_one(double squares) const { return scaled(squares, std::max(hard_, 1.0), std::sqrt(double(least_k))); }

    // The longer a walk, the more cells it enters by, since its hits may lie in several places.
    size_t cells(size_t hops, double squares) const { return first_cells + hops / 8 + size_t(3 * farness(squares)); }
    static constexpr size_t first_cells = 2;

private:
    static double scaled(double squares, double factor, double per_k) {
        const double times = 1 + (factor - 1) * per_k;
        return squares * times * times;
    }

    double factor(double squares) const {
        // Hits nearer to the query than to each other are less often linked to each other.
        const double easy = rule_.stretch + 0.35 * std::clamp(-spans_beyond(squares), 0.0, 0.25);
        const double hardness = std::min(crowding_ + farness(squares) / 2, 1.0);
        return std::min(easy + hardness * (hard_ - easy) + 0.75 * (rarity_ - rule_.misses), hard_);
    }

    double spans_beyond(double squares) const { return std::sqrt(squares) * per_span_ - rule_.usual_spans; }

    StoppingRule rule_;
    double hard_, per_span_ = 0, crowding_ = 0, rarity_ = 0;
    int strides_left_ = 3;
};

}  // namespace kmlsh
