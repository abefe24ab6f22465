// Joins a row's *neighbourhood* with itself: the rows on its list, and its *listers*, whose lists it is on.
//
// This is the local join of NN-descent (Dong, Charikar and Li, 2011). Such cells are small, but hold most of
// the pairs that trees have missed. They overlap, so lists are only read, and what they lack is noted as
// *offers*. The lists take those afterwards, and end the same in whatever order they come.
#pragma once

#include "join/nearest_lists.hpp"

namespace kmlsh {

// The rows whose neighbourhoods are joined in one go. Each run of 2^shift rows has a *place*, and gives
// one row, by lot. So many waves in a row have every row once.
struct Wave {
    uint32_t number, shift;

    uint32_t place_of(uint32_t row) const { return row >> shift; }
    bool has(uint32_t row) const { return !((row + number + (place_of(row) * 2654435761u >> 24)) & ((1u << shift) - 1)); }
};

// Counts, by place, the listers among the rows from `start` up to `stop`. Given room for `listers`, it
// files them instead, and counts down from where each place's run ends.
inline void note_listers(const NearestLists& lists, Wave wave, size_t n_rows, uint32_t start, uint32_t stop, int64_t* counts,
                         uint32_t* listers, size_t room) {
    constexpr size_t at_once = 64;  // rows; an atomic step waits for memory, so that is asked for first
    std::vector<int64_t> places(at_once * lists.length);
    std::vector<uint32_t> rows(places.size());
    for (size_t first = start; first < stop; first += at_once) {
        size_t count = 0;
        for (uint32_t row = first; row < std::min<size_t>(first + at_once, stop); ++row) {
            const uint64_t* list = lists.entries(row);
            for (size_t i = 0; i < lists.length; ++i) {
                const uint32_t listed = list[i];
                places[count] = wave.place_of(listed), rows[count] = row;
                count += wave.has(listed) & (listed < n_rows);
            }
        }
        for (size_t i = 0; i < count; ++i) prefetch_line(counts + places[i]);
        for (size_t i = 0; i < count; ++i) places[i] = __atomic_add_fetch(counts + places[i], listers ? -1 : 1, __ATOMIC_RELAXED);
        for (size_t i = 0; listers && i < count; ++i) {
            if (size_t(places[i]) >= room) damaged();
            listers[places[i]] = rows[i];
        }
    }
}

// A few rows, which a small hash table finds again. Of two that collide, the later one is left out.
class Neighbourhood {
public:
    static constexpr size_t most_rows = 255;

    void restart(uint32_t lot) {
        for (; size; --size) numbers_[slot(rows[size - 1])] = 0;
        factor_ = (2 * lot + 1) * 2654435761u;
    }

    void add(uint32_t row) {
        uint8_t& number = numbers_[slot(rows[size] = row)];
        const bool fresh = !number;
        size += fresh, number |= fresh * size;
    }

    // Sets marks[1 + i] if the list has row i; and now and then if not, which differs with the lot.
    void mark_listed(const uint64_t* list, size_t length, uint8_t* __restrict marks) const {
#pragma GCC unroll 4
        for (size_t i = 0; i < length; ++i) marks[numbers_[slot(uint32_t(list[i]))]] = 1;
    }

    uint32_t rows[most_rows];
    size_t size = 0;

private:
    size_t slot(uint32_t row) const { return row * factor_ >> 19; }

    uint32_t factor_ = 1;
    uint8_t numbers_[1 << 13] = {};  // from 1
};

constexpr size_t offer_words = 3;  // the row whose list it is for, and the halves of an entry

// Each neighbourhood is joined once the next is known, whose rows meanwhile come from memory.
class NeighbourhoodJoiner {
public:
    NeighbourhoodJoiner(const Searcher& all, const NearestLists& lists, Wave wave)
        : stored_(all.stored.codes), lists_(lists), wave_(wave), most_rows_(std::min(4 * lists.length + 4, Neighbourhood::most_rows)),
          comparison_(all.stored, all.stored, all.metric, all.grid.step, nullptr),
          ranking_(all, lists.trusted, comparison_, all.grid.step), tile_(tile_for(comparison_.scale.kind, stored_, stored_)),
          hits_(tile_rows), packed_(panel_size(stored_)), lines_(most_rows_ * stored_.stride / sizeof(LaneInts) + 1),
          scratch_(tile_rows * (stored_.width + 16)), pairs_(most_rows_ * panel_lanes) {}
    NeighbourhoodJoiner(const NeighbourhoodJoiner&) = delete;

    // Many listers take turns.
    void add(uint32_t row, const uint32_t* listers, size_t n_listers) {
        const uint64_t* list = lists_.entries(row);
        listers_.assign(listers, listers + n_listers);
        std::sort(listers_.begin(), listers_.end());  // threads filed them in any order
        size_t next = 0;
        do {
            coming_->restart(row + wave_.number * 0x9e3779b9);
            for (size_t i = 0; i < std::min(lists_.length, most_rows_ / 2) && list[i] != vacant; ++i) coming_->add(checked(list[i]));
            while (next < n_listers && coming_->size < most_rows_) coming_->add(checked(listers_[next++]));
            advance();
        } while (next < n_listers);
    }

    void finish() { coming_->restart(0), advance(); }

    std::vector<uint32_t> offers;

private:
    struct Pair {
        uint16_t asking, met;
        int32_t key;
    };

    uint32_t checked(uint32_t row) const {
        if (row >= stored_.rows) damaged();
        return row;
    }

    void advance() {
        if (present_->size > 1) {
            const Codes codes = load();
            for (size_t first = 0; first + 1 < codes.rows; first += panel_lanes) offer(unlisted_hits(codes, first));
        }
        prefetch_coming(Neighbourhood::most_rows);
        std::swap(present_, coming_), fetched_ = 0;
    }

    void prefetch_coming(size_t count) {
        for (const size_t end = std::min(fetched_ + count, coming_->size); fetched_ < end; ++fetched_)
            lists_.prefetch(coming_->rows[fetched_]), prefetch_code(stored_, coming_->rows[fetched_]);
    }

    // The present rows' codes side by side, their limits, and which of them each one lists.
    Codes load() {
        const size_t size = present_->size;
        char* data = reinterpret_cast<char*>(lines_.data());
        listed_.assign(size * (size + 1), 0);
        for (size_t row = 0; row < size; ++row) {
            const uint32_t id = present_->rows[row];
            const uint64_t* list = lists_.entries(id);
            std::memcpy(data + row * stored_.stride, bytes_of(stored_, id), stored_.stride);
            if (stored_.bias) biases_[row] = stored_.bias[id];
            numbers_[row] = row, limits_[row] = ranking_.limit(list[lists_.length - 1]);
            present_->mark_listed(list, lists_.length, &listed_[row * (size + 1)]);
            prefetch_coming(row % 2);
        }
        std::fill_n(numbers_ + size, tile_rows + lookahead_rows, 0);
        Codes codes = stored_;
        codes.data = data, codes.bias = stored_.bias ? biases_ : nullptr, codes.rows = size;
        return codes;
    }

    // Of one panel with all later rows. A pair that either row lists has been offered to both before.
    size_t unlisted_hits(const Codes& codes, size_t first) {
        Panel panel;
        panel.data = packed_.data(), panel.lanes = std::min<size_t>(panel_lanes, codes.rows - first);
        tile_.pack(codes, numbers_ + first, panel);
        std::fill(std::copy_n(limits_ + first, panel.lanes, panel.limit), std::end(panel.limit), closed_lane);
        const Sweep sweep{&codes, numbers_ + first, codes.rows - first, false, scratch_.data(), limits_, true};
        const uint8_t* listed = listed_.data() + 1;
        const size_t stride = codes.rows + 1;
        Pair* end = pairs_.data();
        for (size_t position = 0; position < sweep.end;) {
            prefetch_coming(4);
            position = tile_.sweep(panel, sweep, position, tile_rows, hits_);
            for (size_t i = 0; i < hits_.count; ++i) {
                const uint32_t slot = hits_.slots[i], met = hits_.rows[slot];
                const uint32_t before = (uint64_t(1) << std::min<size_t>(met - first, panel_lanes)) - 1;
                for (uint32_t lanes = hits_.lanes[i] & before; lanes; lanes &= lanes - 1) {
                    const size_t lane = __builtin_ctz(lanes), asking = first + lane;
                    *end = {uint16_t(asking), uint16_t(met), hits_.keys[slot].lane[lane]};
                    end += !(listed[asking * stride + met] | listed[met * stride + asking]);
                }
            }
        }
        return end - pairs_.data();
    }

    void offer(size_t n_pairs) {
        for (size_t i = 0; i < n_pairs; ++i) {
            const uint32_t a = present_->rows[pairs_[i].asking], b = present_->rows[pairs_[i].met];
            const int32_t key = std::max(pairs_[i].key, 0);
            const float squared = ranking_.trusts(a, b, key) ? ranking_.squared(key) : ranking_.true_squared(b, a, key);
            for (const auto& [row, other] : {std::pair(a, b), std::pair(b, a)})
                if (const uint64_t entry = NearestLists::entry_of(squared, other); entry < lists_.entries(row)[lists_.length - 1])
                    offers.push_back(row), offers.push_back(other), offers.push_back(entry >> 32);
        }
    }

    const Codes stored_;
    const NearestLists lists_;
    const Wave wave_;
    const size_t most_rows_;
    Comparison comparison_;
    Ranking ranking_;
    const Tile tile_;
    HitBuffer hits_;
    std::vector<LaneInts> packed_, lines_;
    std::vector<int16_t> scratch_;
    std::vector<Pair> pairs_;
    std::vector<uint32_t> listers_;
    std::vector<uint8_t> listed_;
    Neighbourhood both_[2], *present_ = both_, *coming_ = both_ + 1;
    size_t fetched_ = 0;  // of the coming rows
    uint32_t numbers_[Neighbourhood::most_rows + tile_rows + lookahead_rows];
    int32_t limits_[Neighbourhood::most_rows], biases_[Neighbourhood::most_rows];
};

inline void take_offers(const NearestLists& lists, size_t n_rows, const uint32_t* offers, size_t count) {
    for (size_t i = 0; i < count; ++i) {
        const uint32_t* offer = offers + i * offer_words;
        if (offer[0] >= n_rows) damaged();
        lists.prefetch(offers[std::min(i + tile_rows, count - 1) * offer_words]);
        lists.insert_locked(offer[0], uint64_t(offer[2]) << 32 | offer[1]);
    }
}

}  // namespace kmlsh
