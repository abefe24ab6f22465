// Chooses a row's links among its candidates. The tile compares them all with each other.
#pragma once

#include "search/links.hpp"
#include "search/searcher.hpp"

namespace kmlsh {

class Thinner {
public:
    // Spans are measured in steps of `span_step`. Rows that are not `alive` are no candidates.
    Thinner(const Searcher& all, const uint8_t* alive, size_t most, float widest, double span_step, SeenRows& seen)
        : codes_(all.stored.codes),
          alive_(alive),
          clipped_(all.stored.clipped),
          to_span_(all.grid.step / span_step),
          comparison_(all.stored, all.stored, all.metric, all.grid.step, nullptr),
          tile_(tile_for(comparison_.scale.kind, codes_, codes_)),
          seen_(seen),
          hits_(n_panels * panel_rows),
          packed_(panel_size(codes_)),
          scratch_(tile_rows * (codes_.width + 16)) {
        const bool bytes = codes_.bias;
        const float trusted = all.metric.takes_bits() ? 0 : !bytes ? 1e-9f * codes_.width : all.rounding > 0 ? 4.f * codes_.width + 100 : 0;
        thinning_ = {hits_.keys->lane,
                     0,
                     panel_rows * panel_lanes,
                     bytes,
                     all.metric.sums_squares(),
                     trusted,
                     is_clipped_,
                     true_squares,
                     this,
                     widest,
                     most};
    }

    void start(uint32_t row) {
        seen_.restart(codes_.rows);
        offer(&row, 1);
    }

    void offer(const uint32_t* rows, size_t count) {
        const size_t first = seen_.size;
        require_rows(rows, count, codes_.rows);
        seen_.make_room(count), seen_.see(rows, count);
        if (alive_ && first) seen_.keep_marked(first, alive_);
        for (size_t i = first; i < std::min(seen_.size, thinned_at_once); ++i) prefetch_code(codes_, seen_.rows[i]);
    }

    // Too many candidates take turns, each lot with the links so far.
    LinkList finish() {
        LinkList list;
        float squares[most_links];
        size_t n_links = 0;
        rows_[0] = seen_.rows[0];
        for (size_t next = 1, count; (count = std::min(seen_.size - next, thinned_at_once - 1 - n_links));
             next += count) {
            std::copy_n(&seen_.rows[next], count, std::copy_n(list.links, n_links, rows_ + 1));
            compare(1 + n_links + count);
            n_links = kernels().links.thin(thinning_, list.links, squares);
            for (size_t i = 0; i < n_links; ++i) list.links[i] = rows_[list.links[i]];
        }
        std::fill(list.links + n_links, list.links + most_links, list.next_copy = rows_[0]);
        list.span = float(std::min(std::sqrt(fifth_least(squares, n_links)) * to_span_, 1e30));
        return list;
    }

private:
    static constexpr size_t n_panels = thinned_at_once / panel_lanes, panel_rows = thinned_at_once + tile_rows;

    static float fifth_least(const float* values, size_t count) {
        float least[5] = {INFINITY, INFINITY, INFINITY, INFINITY, INFINITY};
        for (size_t i = 0; i < count; ++i) {
            float value = values[i];
            for (float& held : least) {
                const float lower = std::min(held, value);
                value = std::max(held, value), held = lower;
            }
        }
        return count ? least[std::min<size_t>(count, 5) - 1] : 0;
    }

    static float true_squares(void* context, size_t a, size_t b) {
        Thinner& self = *static_cast<Thinner*>(context);
        const double steps = self.comparison_.steps(self.comparison_.true_distance(self.rows_[a], self.rows_[b]));
        return float(std::min(steps * steps, 1e37));
    }

    void compare(size_t count) {
        thinning_.count = count;
        std::fill_n(rows_ + count, tile_rows + lookahead_rows, rows_[0]);
        for (size_t i = 0; clipped_ && i < count; ++i) is_clipped_[i] = -(clipped_[rows_[i]] != 0);
        Panel panel = {};
        panel.data = packed_.data();
        std::fill_n(panel.limit, panel_lanes, INT32_MAX);  // so every tile has hits, and is written
        for (size_t first = 0; first < count; first += panel_lanes) {
            TileHits hits = hits_;
            hits.keys += first / panel_lanes * panel_rows;
            panel.lanes = int(std::min<size_t>(panel_lanes, count - first));
            tile_.pack(codes_, rows_ + first, panel);
            tile_.sweep(panel, {&codes_, rows_, count, false, scratch_.data(), nullptr}, 0, count, hits);
        }
    }

    const Codes codes_;
    const uint8_t *const alive_, *const clipped_;
    const double to_span_;
    Comparison comparison_;
    const Tile tile_;
    SeenRows& seen_;
    HitBuffer hits_;
    std::vector<LaneInts> packed_;
    std::vector<int16_t> scratch_;
    Thinning thinning_;
    uint32_t rows_[thinned_at_once + tile_rows + lookahead_rows];
    int32_t is_clipped_[thinned_at_once] = {};
};

}  // namespace kmlsh
