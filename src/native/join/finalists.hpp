// The end of a kNN graph: from each row's list to its *finalists*, the rows that may be among its k
// nearest, and from those to their true distances. Lists are only read, so rows may go in any order.
#pragma once

#include "join/nearest_lists.hpp"

namespace kmlsh {

constexpr uint32_t no_finalist = UINT32_MAX;

// Where short codes filled the lists, the `full` ones rank each list again.
class FinalistPicker {
public:
    FinalistPicker(const Searcher& filling, const NearestLists& lists, const Searcher* full, int32_t full_trusted)
        : lists_(lists), again_(full), all_(full ? *full : filling),
          comparison_(all_.stored, all_.stored, all_.metric, all_.grid.step, nullptr),
          ranking_(all_, full ? full_trusted : lists.trusted, comparison_, all_.grid.step), ranked_(lists.length),
          others_(lists.length), keys_(lists.length + spare_keys) {}
    FinalistPicker(const FinalistPicker&) = delete;

    // Writes as many entries as a list has, the last of them perhaps `no_finalist`.
    void pick(uint32_t row, uint32_t* finalists) {
        const uint64_t* list = again_ ? ranked_again(row) : lists_.entries(row);
        const float kth = list[lists_.k - 1] == vacant ? 3e38f : NearestLists::squared_in(list[lists_.k - 1]);
        const float farthest = kth + 1.3f * ranking_.noise(kth);
        for (size_t i = 0; i < lists_.length; ++i)
            finalists[i] = list[i] != vacant && NearestLists::squared_in(list[i]) <= farthest ? list[i] : no_finalist;
    }

private:
    const uint64_t* ranked_again(uint32_t row) {
        const Codes& codes = all_.stored.codes;
        const uint64_t* list = lists_.entries(row);
        size_t count = 0;
        for (; count < lists_.length && list[count] != vacant; ++count)
            if ((others_[count] = list[count]) >= codes.rows) damaged();
        row_keys_for(codes)(bytes_of(codes, row), codes, others_.data(), count, keys_.data());
        for (size_t i = 0; i < count; ++i) {
            const bool trusted = ranking_.trusts(row, others_[i], keys_[i]);
            const float squared = trusted ? ranking_.squared(keys_[i]) : ranking_.true_squared(row, others_[i], keys_[i]);
            ranked_[i] = NearestLists::entry_of(squared, others_[i]);
        }
        std::sort(ranked_.begin(), ranked_.begin() + count);
        std::fill(ranked_.begin() + count, ranked_.end(), vacant);
        return ranked_.data();
    }

    const NearestLists lists_;
    const bool again_;
    const Searcher& all_;
    Comparison comparison_;
    Ranking ranking_;
    std::vector<uint64_t> ranked_;
    std::vector<uint32_t> others_;
    std::vector<int32_t> keys_;
};

// The k nearest of each row's `length` finalists, numbered as their vectors are. Too few end in infinite distances.
inline void measure_finalists(const Searcher& all, const uint32_t* rows, size_t count, const uint32_t* finalists,
                              size_t length, size_t k, double* distances, uint32_t* ids) {
    CodedRows by_place = all.stored;
    const uint32_t* const places = std::exchange(by_place.places, nullptr);
    std::vector<uint32_t> read;  // the vectors in the order of reading: each row's own, and then its finalists'
    std::vector<size_t> ends(count);
    for (size_t turn = 0; turn < count; ends[turn++] = read.size()) {
        read.push_back(rows[turn]);
        const uint32_t* list = finalists + turn * length;
        read.insert(read.end(), list, std::find(list, list + length, no_finalist));
    }
    for (size_t i = 0; places && i < read.size(); ++i) read[i] = places[read[i]];
    const size_t ahead = std::clamp<size_t>(4096 / by_place.given.stride, rows_ahead, lookahead_rows);
    Comparison comparison(by_place, by_place, all.metric, all.grid.step, nullptr);
    std::vector<TopK::Neighbour> nearest;
    for (size_t turn = 0, next = 0, fetched = 0; turn < count; ++turn) {
        const uint32_t own = read[next++];
        for (nearest.clear(); next < ends[turn]; ++next) {
            while (fetched < std::min(next + ahead, read.size())) by_place.prefetch(read[fetched++]);
            nearest.push_back({comparison.true_distance(own, read[next]), read[next], read[next]});
        }
        std::sort(nearest.begin(), nearest.end());
        nearest.resize(k, {TopK::unbounded, -1, no_finalist});
        for (const TopK::Neighbour& neighbour : nearest) *distances++ = neighbour.distance, *ids++ = neighbour.row;
    }
}

}  // namespace kmlsh
