// Joins each cell of a table with itself: a dense, symmetric product that stays in the cache.
//
// Rows *ask* 32 at a time, and meet the rows that have not asked yet, so a pair comes once. A row
// that is finished does not ask, but is still met by those that do. A row is in one cell of a
// table, so threads that take different cells need no locks, and their order changes nothing.
//
// *Guests* are rows from other cells. They meet only the hosts, and may be in several cells at once.
// Those that do not ask are then met by the hosts that do.
#pragma once

#include "join/local_codes.hpp"

namespace kmlsh {

// One cell's rows, numbered from 0. Row r is the stored row ids[r].
struct Cell {
    const uint32_t* ids;
    size_t size;
    Comparison& comparison;
    double step;
};

// Whom the rows that ask meet: all of the cell, the others in it only, or the hosts of a cell that is not theirs.
enum class Meeting { all, across, hosts };

// A pairing takes the hits of a cell. It has these members, where rows are numbered within the cell:
//
//     void enter(const Cell&)
//     bool asks(row)                      it is not asked twice
//     int32_t limit(row)                  the largest key that it wants as it asks
//     const int32_t* row_limits()         and as it is met, if that may be larger; or null
//     void offer(asking, met, key)
//     void leave()
class CellJoiner {
public:
    CellJoiner(const Searcher& all, const volatile uint8_t* cancelled)
        : all_(all), cancelled_(cancelled), local_(all), hits_(room) {}

    // Only the first `n_asking` rows may ask.
    template <class Pairing>
    void join(const uint32_t* ids, size_t size, size_t n_asking, Meeting meeting, Pairing& pairing) {
        const bool apart = meeting != Meeting::all;
        if (size < 2 || (apart && size == n_asking)) return;
        local_.copy(ids, size);
        order_.assign(size + tile_rows + lookahead_rows, 0);
        std::iota(order_.begin(), order_.begin() + size, 0);
        if (meeting != Meeting::hosts && blurred(local_.codes, order_.data(), size)) local_.zoom(ids, size, local_.step);
        places_.assign(ids, ids + size);
        for (size_t row = 0; all_.stored.places && row < size; ++row) places_[row] = all_.stored.places[ids[row]];
        const CodedRows rows{local_.codes, local_.clipped.data(), all_.stored.given, all_.stored.added, places_.data()};
        Comparison comparison(rows, rows, all_.metric, local_.step, local_.slack.data());
        pairing.enter({ids, size, comparison, local_.step});
        packed_.resize(panel_size(rows.codes)), scratch_.resize(tile_rows * (rows.codes.width + 16));
        lanes_before_.assign(size, UINT32_MAX);
        const Tile& tile = tile_for(comparison.scale.kind, rows.codes, rows.codes);
        const size_t n_asked = ask(tile, 0, n_asking, apart ? n_asking : no_fixed_start, size, pairing);
        if (apart && n_asked < n_asking) ask(tile, n_asking, size, n_asked, n_asking, pairing);
        pairing.leave();
    }

private:
    static constexpr size_t room = 64;  // limits are brought up to date this often
    static constexpr size_t no_fixed_start = SIZE_MAX;  // a panel meets all that have not asked before it

    // Of the places from `next` up to `last`, the rows that ask move to the front, and meet those from
    // `start` up to `stop`. Returns where they end.
    template <class Pairing>
    size_t ask(const Tile& tile, size_t next, size_t last, size_t start, size_t stop, Pairing& pairing) {
        const Codes& codes = local_.codes;
        const bool streaming = codes.rows * codes.stride > 1 << 19;  // too large for the nearer caches
        Panel panel = {};
        panel.data = packed_.data();
        for (size_t done = next;; done += panel.lanes) {
            stop_if(cancelled_);
            for (panel.lanes = 0; next < last && panel.lanes < panel_lanes; ++next)
                if (pairing.asks(order_[next])) std::swap(order_[done + panel.lanes++], order_[next]);
            if (!panel.lanes) return done;
            const uint32_t* asking = &order_[done];
            tile.pack(codes, asking, panel);
            std::fill_n(panel.limit, panel_lanes, closed_lane);
            for (int lane = 0; lane < panel.lanes; ++lane) lanes_before_[asking[lane]] = (1u << lane) - 1;
            const size_t first = start == no_fixed_start ? done : start;
            const Sweep sweep{&codes, &order_[first], stop - first, streaming, scratch_.data(), pairing.row_limits(),
                              start == no_fixed_start};
            for (size_t position = 0; position < sweep.end;) {
                for (int lane = 0; lane < panel.lanes; ++lane) panel.limit[lane] = pairing.limit(asking[lane]);
                position = tile.sweep(panel, sweep, position, room, hits_);
                offer_hits(asking, pairing);
            }
        }
    }

    template <class Pairing>
    void offer_hits(const uint32_t* asking, Pairing& pairing) {
        for (size_t i = 0; i < hits_.count; ++i) {
            const uint32_t slot = hits_.slots[i], met = hits_.rows[slot];
            for (uint32_t lanes = hits_.lanes[i] & lanes_before_[met]; lanes; lanes &= lanes - 1) {
                const int lane = __builtin_ctz(lanes);
                pairing.offer(asking[lane], met, std::max(hits_.keys[slot].lane[lane], 0));
            }
        }
    }

    const Searcher& all_;
    const volatile uint8_t* const cancelled_;
    LocalCodes local_;
    HitBuffer hits_;
    std::vector<uint32_t> order_, lanes_before_, places_;
    std::vector<LaneInts> packed_;
    std::vector<int16_t> scratch_;
};

}  // namespace kmlsh
