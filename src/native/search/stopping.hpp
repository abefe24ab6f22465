// When a walk stops. It goes on while its nearest unexpanded row is within
//
//     d * (1 + (factor - 1) * sqrt(10 / k)),
//
// where d is the k-th length so far. For an easy query the factor is the index's `stretch`, its one fitted
// number. It rises to what the hardest queries need with two signs: that many rows are hardly farther than
// the k-th, and that d is long beside the spans of the hits. The constants were fitted on real and made-up sets
// at once, to the least work for plain queries with which unusual ones keep their recall.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>

namespace kmlsh {

constexpr size_t least_k = 10;  // a smaller one walks as this does

struct StoppingRule {
    double stretch, hardest;  // the factors for easy and for hard queries
    double usual_spans;       // a plain query's tenth length, in its hits' spans
};

// The rule, with what one query has seen. Lengths are squared, and in steps.
class Stopper {
public:
    static constexpr double crowd_squares = 1.1 * 1.1;  // rows within this, times the k-th, are hardly farther

    explicit Stopper(const StoppingRule& rule) : rule_(rule) {}

    static double per_k(size_t k) { return std::sqrt(double(least_k) / std::max(k, least_k)); }

    void see_span(double mean) { per_span_ = 1 / mean; }
    void see_crowd(double rows_a_hit) { crowding_ = std::clamp((rows_a_hit - 2.3) / 7.8, 0.0, 1.0); }

    double farness(double squares) const { return std::clamp(spans_beyond(squares) / 0.15, 0.0, 1.0); }
    bool hits_are_a_group(double squares) const { return spans_beyond(squares) > 2; }

    double bound(double squares, double per_k) const {
        // Hits nearer to the query than to each other are less often linked to each other.
        const double easy = rule_.stretch + 0.35 * std::clamp(-spans_beyond(squares), 0.0, 0.25);
        const double hardness = std::min(crowding_ + farness(squares), 1.0);
        const double factor =
            per_span_ ? easy + hardness * (hard() - easy) : rule_.hardest - 0.1;  // until the signs are seen
        const double scaled = 1 + (factor - 1) * per_k;
        return squares * scaled * scaled;
    }

    // That of the hardest query for one row at this length.
    double bound_for_one(double squares) const {
        const double scaled = 1 + std::max(hard() - 1, 0.0) * std::sqrt(double(least_k));
        return squares * scaled * scaled;
    }

    // The longer a walk, the more cells it enters by, since its hits may lie in several places.
    size_t cells(size_t hops, double squares) const { return first_cells + hops / 8 + size_t(3 * farness(squares)); }
    static constexpr size_t first_cells = 2;

private:
    double hard() const { return std::max(rule_.hardest, rule_.stretch + 0.1); }
    double spans_beyond(double squares) const { return std::sqrt(squares) * per_span_ - rule_.usual_spans; }

    StoppingRule rule_;
    double per_span_ = 0, crowding_ = 0;
};

}  // namespace kmlsh
