// Loops over the keys that the tile has written. Compiled once for each instruction set.
#pragma once

#include "simd/kernels.hpp"
#include "simd/registers.hpp"

namespace kmlsh {
namespace {

size_t count_within(const LaneInts* keys, uint32_t* list, size_t length, const LaneInts& limits,
                    const LaneInts& keep, LaneInts& counts, uint32_t* masks) {
    constexpr int vectors = panel_lanes / vector_lanes;
    Ints totals[vectors] = {};
    size_t kept = 0;
    for (size_t i = 0; i < length; ++i) {
        const uint32_t row = list[i];
        uint32_t mask = 0;
#pragma GCC unroll 8
        for (int v = 0; v < vectors; ++v) {
            const Ints values = vector_at(keys[row].lane, v * vector_lanes);
            totals[v] -= values <= vector_at(limits.lane, v * vector_lanes);
            mask |= lanes_within(values, vector_at(keep.lane, v * vector_lanes)) << v * vector_lanes;
        }
        list[kept] = row;
        masks[kept] = mask;
        kept += mask != 0;
    }
    __builtin_memcpy(counts.lane, totals, sizeof totals);
    return kept;
}

// The k-th least of some groups' least keys. With 4k groups, few hold two of the k nearest rows.
void bound_kth(const LaneInts* keys, const uint32_t* list, size_t length, size_t k, LaneInts* least) {
    constexpr int vectors = panel_lanes / vector_lanes;
    const size_t group_rows = length / (4 * k) + 1;
    for (size_t place = 0; place < k; ++place)
        for (int32_t& key : least[place].lane) key = INT32_MAX;
    for (size_t first = 0; first < length; first += group_rows) {
        Ints entering[vectors];
        for (int v = 0; v < vectors; ++v) entering[v] = Ints{} + INT32_MAX;
        for (size_t i = first; i < first + group_rows && i < length; ++i)
            for (int v = 0; v < vectors; ++v)
                entering[v] = lower(entering[v], vector_at(keys[list[i]].lane, v * vector_lanes));
        for (size_t place = 0; place < k; ++place) {
            for (int v = 0; v < vectors; ++v) {
                const Ints held = vector_at(least[place].lane, v * vector_lanes);
                write(least[place].lane + v * vector_lanes, lower(held, entering[v]));
                entering[v] = higher(held, entering[v]);
            }
        }
    }
}

void keys_by_lane(const LaneInts* keys, size_t count, int lanes, int32_t* by_lane, size_t stride) {
    for (size_t first = 0; first < count; first += vector_lanes) {
        for (int lane = 0; lane < lanes; lane += vector_lanes) {
            Ints words[vector_lanes];
#pragma GCC unroll 16
            for (size_t i = 0; i < vector_lanes; ++i)
                words[i] = vector_at(keys[first + i < count ? first + i : first].lane, lane);
            transpose(words);
#pragma GCC unroll 16
            for (int i = 0; i < vector_lanes; ++i) write(by_lane + (lane + i) * stride + first, words[i]);
        }
    }
}

void nearest_lanes(const LaneInts* keys, size_t count, int lanes, int first_number, int32_t* least, int32_t* nearest) {
    for (size_t first = 0; first < count; first += vector_lanes) {
        Ints low = read<Ints>(least + first), number = read<Ints>(nearest + first);
        for (int lane = 0; lane < lanes; lane += vector_lanes) {
            Ints words[vector_lanes];
#pragma GCC unroll 16
            for (size_t i = 0; i < vector_lanes; ++i)
                words[i] = vector_at(keys[first + i < count ? first + i : first].lane, lane);
            transpose(words);
#pragma GCC unroll 16
            for (int i = 0; i < vector_lanes; ++i) {
                if (lane + i >= lanes) break;
                number = words[i] < low ? Ints{} + (first_number + lane + i) : number;
                low = lower(low, words[i]);
            }
        }
        write(least + first, low), write(nearest + first, number);
    }
}

int32_t limit_holding(const int32_t* keys, size_t count, size_t wanted) {
    // A sample's least and mean bracket the answer well enough to start from.
    int32_t failing = closed_lane, passing = INT32_MAX - 1, least = INT32_MAX;
    int64_t sum = 0, n_summed = 0;
    for (size_t i = 0; i < count; i += count / 32 + 1) {
        least = keys[i] < least ? keys[i] : least;
        if (keys[i] < INT32_MAX) sum += keys[i], ++n_summed;
    }
    const int64_t span = n_summed ? sum / n_summed - least + 1 : 1;
    int64_t limit = least + span / 4, stride = span / 4 + 1;
    for (; int64_t(passing) - failing > 1; stride *= 2) {
        if (limit <= failing || limit >= passing) limit = (int64_t(failing) + passing) / 2;
        uint32_t held = 0;
        for (size_t i = 0; i < count; ++i) held += keys[i] <= int32_t(limit);
        if (held >= wanted && held <= wanted + wanted / 4) return limit;
        (held < wanted ? failing : passing) = limit;
        limit += held < wanted ? stride : -stride;
    }
    return passing;
}

size_t places_within(const int32_t* keys, size_t count, int32_t limit, uint32_t* places) {
    size_t found = 0, place = 0;
    for (; place + vector_lanes <= count; place += vector_lanes)
        found += append(lanes_within(read<Ints>(keys + place), Ints{} + limit),
                        lane_numbers() + int32_t(place), places + found);
    for (; place < count; found += keys[place++] <= limit) places[found] = place;
    return found;
}

// Every place takes its own entry, the one before it or the new one, so no branch is mispredicted.
bool insert(uint64_t* list, size_t length, uint64_t entry) {
    typedef uint64_t Entries __attribute__((vector_size(vector_bytes)));
    constexpr size_t width = vector_bytes / 8;
    const auto at = [=](ptrdiff_t place) { return read<Entries>(list + place); };
    const Entries entering = Entries{} + entry;
    const auto after_insertion = [=](ptrdiff_t place) {
        const Entries pushed = at(place - 1) > entering ? at(place - 1) : entering;
        return at(place) < pushed ? at(place) : pushed;
    };
    const auto same_row = [=](size_t place) { return Ints(at(place)) == Ints(entering); };
    Ints seen = same_row(length - width);
    for (size_t place = 0; place + width < length; place += width) seen |= same_row(place);
    if (lanes_within(seen, Ints{} - 1) & 0x5555) return false;  // the low halves
    const Entries first = after_insertion(0);  // before its neighbour, which may overlap it, changes
    for (size_t end = length; end > width; end -= width) write(list + end - width, after_insertion(end - width));
    write(list, first);
    return true;
}

}  // namespace
}  // namespace kmlsh
