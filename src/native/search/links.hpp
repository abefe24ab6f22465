// What a walk reads: each row's links, the rows by their fingerprints, and the entry rows of each cell.
//
// Exact copies are one *vertex*. Only the first has links and is linked to; the others hang from it in a chain.
#pragma once

#include <atomic>
#include <memory>
#include <vector>

#include "rows/bounds.hpp"

namespace kmlsh {

constexpr size_t most_links = 30;

// Two cache lines. Room that is left over, and the end of a chain, hold the row's own number.
struct LinkList {
    uint32_t links[most_links];
    uint32_t next_copy;
    float span;  // the length of its fifth shortest link; negative for a copy

    bool is_vertex() const { return span >= 0; }
};

// An update writes new lists after the `later` ones, and never changes one. So earlier snapshots, which
// share these arrays, go back from a row's newest list to one that they know. Later lists count from 1.
struct LinkLists {
    const LinkList *first, *later;
    size_t n_first, n_later;
    const uint32_t *newest, *older;  // by row and by later list; null if there are no later ones

    const LinkList& of(uint32_t row) const {
        uint32_t number = newest ? __atomic_load_n(newest + row, __ATOMIC_ACQUIRE) : 0;
        while (number > n_later) number = older[number - 1];
        return number ? later[number - 1] : first[row];
    }

    void prefetch(uint32_t row) const {
        if (newest) prefetch_line(newest + row);
        prefetch_line(reinterpret_cast<const void*>(uintptr_t(first) + row * sizeof(LinkList)));
        prefetch_line(reinterpret_cast<const void*>(uintptr_t(first) + row * sizeof(LinkList) + 64));
    }
};

// An open hash table. An entry has the high half of a fingerprint, and then a row. Entries are only
// added, and may name rows that are unknown, removed or no vertices.
template <class Entry>
struct FingerprintTable {
    static constexpr uint64_t vacant = UINT64_MAX;
    Entry* entries;
    size_t size;

    size_t home(uint64_t fingerprint) const { return (fingerprint >> 32) * uint64_t(size) >> 32; }

    // Returns the first vacant place, or `size` if there is none.
    template <class Found>
    size_t find(uint64_t fingerprint, Found found) const {
        for (size_t place = home(fingerprint), left = size; left--; place = place + 1 < size ? place + 1 : 0) {
            const uint64_t entry = __atomic_load_n(entries + place, __ATOMIC_RELAXED);
            if (entry == vacant) return place;
            if (entry >> 32 == fingerprint >> 32) found(uint32_t(entry));
        }
        return size;
    }
};

// Rows in the order in which they were first seen. Forgetting them costs no more than seeing them did.
class SeenRows {
public:
    // A thread lasts for one call, and would take longer to clear new tallies than to answer a small batch.
    // So it hands them on.
    SeenRows() {
        for (auto& spare : spares_)
            if (!held_) held_.reset(spare.exchange(nullptr));
        if (!held_) held_ = std::make_unique<Bytes>();
    }

    ~SeenRows() {
        restart(0);
        for (auto& spare : spares_)
            if (held_) held_.reset(spare.exchange(held_.release()));
    }

    SeenRows& operator=(SeenRows&& other) {
        std::swap(rows, other.rows), std::swap(size, other.size);
        std::swap(held_, other.held_), std::swap(tallies, other.tallies);
        return *this;
    }

    void restart(size_t n_rows) {
        for (size_t i = 0; i < size; ++i) tallies[rows[i]] = 0;
        size = 0;
        if (held_->size() < n_rows) held_->resize(n_rows);
        tallies = held_->data();
    }

    void make_room(size_t more) {
        if (rows.size() < size + more + spare_keys) rows.resize(2 * (size + more + spare_keys));
    }

    // Without a branch, which could not be predicted.
    void see(const uint32_t* offered, size_t count) {
        uint8_t* __restrict by_row = tallies;
        uint32_t* __restrict end = rows.data() + size;
        for (size_t i = 0; i < count; ++i) {
            const uint32_t row = *end = offered[i], tally = by_row[row];
            end += !tally;
            by_row[row] = 2 * tally + 1;
        }
        size = end - rows.data();
    }

    // Of the rows from `first` on, keeps those with a mark.
    void keep_marked(size_t first, const uint8_t* marks) {
        size_t kept = first;
        for (size_t i = first; i < size; ++i) {
            const uint32_t row = rows[kept] = rows[i], marked = marks[row] != 0;
            tallies[row] *= marked;
            kept += marked;
        }
        size = kept;
    }

    // A half for a row that was seen once, and half as much for each further time.
    double rarity(uint32_t row) const { return 1.0 / (tallies[row] + 1); }

    std::vector<uint32_t> rows;
    uint8_t* tallies = nullptr;  // by row: a bit for each time that it was seen, up to eight
    size_t size = 0;

private:
    using Bytes = std::vector<uint8_t>;
    static inline std::atomic<Bytes*> spares_[64];
    std::unique_ptr<Bytes> held_;
};

inline void require_rows(const uint32_t* rows, size_t count, uint32_t n_rows) {
    uint32_t outside = 0;
    for (size_t i = 0; i < count; ++i) outside |= rows[i] >= n_rows;
    if (outside) throw std::invalid_argument("the index is damaged: it links to rows that do not exist");
}

}  // namespace kmlsh
