// Sketches: one bit a coordinate, from which a search under a recall target rules out most rows.
//
// A row's sketch has the signs b of its residual r from its cell's centroid c, after a fixed random
// rotation. With w = 2 |r|^2 / (b . r), its key to a query q is about
//
//     |q - c|^2 + (|r|^2 + w b . c) - w b . q
//
// which is the estimator of RaBitQ (Gao and Long, 2024). The error is near normal whatever the data,
// with a deviation of 0.6 w times the distance of q from the line through c and the row. A row's
// *floor* is the estimate less `margin` deviations. Only rows whose floor is within the limit have
// their codes read, so a neighbour is lost at most as often as a normal variable passes `margin`.
//
// b . q is summed from lookups of 16 entries, one for every four coordinates of q. A *record* is a
// row's bits and its two factors. A *block* interleaves 16 records: the bits byte by byte, and then
// each factor.
#pragma once

#include <utility>
#include <vector>

#include "search/scan.hpp"

namespace kmlsh {

constexpr size_t widest_sketched = 8192;  // the sums of more lookups could pass 16 bits

class Rotator {
public:
    explicit Rotator(size_t width) : size(sketch_bytes(width) * 8), width_(width), factors_(rotation_rounds * size) {
        float scale = 1;
        for (size_t reached = 1; reached < size; reached *= 2) scale *= 0.70710678f;
        uint64_t state = 1;
        for (float& factor : factors_) {
            state = state * 6364136223846793005u + 1442695040888963407u;  // Knuth's generator
            factor = state >> 63 ? -scale : scale;
        }
    }

    // code - origin, rotated. It lies in `room`, which must hold 2 * size values.
    const float* rotate(const int8_t* code, const int8_t* origin, float* room) const {
        return kernels().rotate({width_, size, factors_.data()}, code, origin, room);
    }

    const size_t size;

private:
    const size_t width_;
    std::vector<float> factors_;
};

inline size_t whole_blocks(size_t rows) { return (rows + block_rows - 1) / block_rows * block_rows; }
inline size_t record_size(size_t width) { return sketch_bytes(width) + sketch_factor_bytes; }

inline void make_records(const Codes& codes, const uint32_t* labels, const Codes& centroids, const int8_t* origin,
                         uint8_t* records) {
    const Rotator rotator(codes.width);
    std::vector<float> room(4 * rotator.size);
    const float* centroid = nullptr;
    for (size_t row = 0; row < codes.rows; ++row, records += record_size(codes.width)) {
        if (labels[row] >= centroids.rows) damaged();
        const int8_t* middle = bytes_of(centroids, labels[row]);
        if (!row || labels[row] != labels[row - 1]) centroid = rotator.rotate(middle, origin, &room[2 * rotator.size]);
        kernels().sketch(rotator.rotate(bytes_of(codes, row), middle, room.data()), centroid, rotator.size, records);
    }
}

inline void interleave(const uint8_t* record, size_t bytes, size_t place, uint8_t* blocks) {
    uint8_t* block = blocks + place / block_rows * block_rows * (bytes + sketch_factor_bytes);
    const size_t lane = place % block_rows;
    for (size_t byte = 0; byte < bytes; ++byte) block[byte * block_rows + lane] = record[byte];
    for (size_t byte = bytes; byte < bytes + sketch_factor_bytes; byte += 4)
        std::memcpy(block + byte * block_rows + 4 * lane, record + byte, 4);
}

// Takes one query at a time through the cells that it is given: sketches first, then codes.
template <class SomeReducer>
class Sifter {
public:
    Sifter(const Rotator& rotator, const Codes& queries, const Codes& stored, double margin, const ScanRules& rules,
           SomeReducer& reducer)
        : kernels_(kernels()), rotator_(rotator), queries_(queries), stored_(stored), margin_(margin), rules_(rules),
          reducer_(reducer), block_size_(block_rows * record_size(stored.width)), room_(2 * rotator.size) {}

    void start(uint32_t query) { query_ = query, n_tables_ = n_sifted_ = n_read_ = 0; }

    // Each table measures from an origin of its own, among its centroids.
    void add_table(const int8_t* origin) {
        if (tables_.size() == n_tables_) tables_.push_back({std::vector<LaneInts>(rotator_.size / 32), 0});
        Lookups& lookups = tables_[n_tables_++];
        const float* rotated = rotator_.rotate(bytes_of(queries_, query_), origin, room_.data());
        lookups.step = kernels_.make_lookups(rotated, rotator_.size, lookups.entries());
    }

    // `key` is that of the cell's centroid. No copy of the query is lost from a `home`.
    void add_cell(size_t table, const Cells& cells, uint32_t cell, int32_t key, bool home) {
        const size_t first = cells.offsets[cell], end = cells.offsets[cell + 1];
        if (first > end || end > cells.n_members) damaged();
        if (first == end) return;
        Run& run = runs_.emplace_back();
        run.cells = &cells, run.table = table, run.cell = cell;
        run.first = first, run.end = end, run.key = key, run.home = home;
        run.start = cells.sketches + first / block_rows * block_size_;
        run.stop = cells.sketches + (end + block_rows - 1) / block_rows * block_size_;
        for (size_t byte = 0; runs_.size() == 1 && byte < 1024; byte += 64) prefetch_line(run.start + byte);
    }

    // Where sketches rule out few rows, as for a query far from all of them, the tile is quicker.
    // This then returns false, with the visits that it has not made in `left`, by table.
    // A range query never does: the tile might find a row that a wider radius loses.
    bool scan(std::vector<Visits>& left) {
        stop_if(rules_.cancelled);
        limit_ = reducer_.limit(query_);
        bool worthwhile = true;
        for (size_t i = 0; i < runs_.size() && limit_ != closed_lane; ++i) {
            const Run& run = runs_[i];
            if (!i || run.cell != runs_[i - 1].cell || run.table != runs_[i - 1].table) {
                worthwhile = worthwhile && (!reducer_.wanted() || n_read_ < 256 + n_sifted_ / 6);
                if (!worthwhile) left[run.table].push_back({query_, run.cell});
            }
            if (worthwhile) sift(run, runs_[std::min(i + 1, runs_.size() - 1)]);
            if (count_ >= 64 + 4 * reducer_.wanted()) settle();
        }
        runs_.clear();
        settle();
        return worthwhile;
    }

private:
    struct Lookups {
        std::vector<LaneInts> room;
        float step;
        uint8_t* entries() { return reinterpret_cast<uint8_t*>(room.data()); }
    };

    struct Run {
        const Cells* cells;
        const uint8_t *start, *stop;  // of its blocks
        uint32_t table, cell, first, end;
        int32_t key;
        bool home;
    };

    void sift(const Run& run, const Run& next) {
        if (const size_t room = count_ + run.end - run.first + 4 * block_rows; rows_.size() < room)
            for (auto* words : {&rows_, &chosen_, &floors_, &keys_}) words->resize(2 * room);
        const float step = tables_[run.table].step, n_lookups = rotator_.size / 4;
        // The query is no farther from that line than from the centroid, or from the row.
        const float aside = std::min(run.key, limit_);
        float doubt = margin_ * std::sqrt(0.3634f * aside + n_lookups * step * step / 12);
        if (run.home) doubt = std::max(doubt, (n_lookups / 2 + 1) * step + 1e-4f * std::sqrt(n_lookups * run.key));
        uint32_t* rows = &rows_[count_];
        int32_t* floors = ints(floors_) + count_;
        const size_t found = kernels_.sift(
            {tables_[run.table].entries(), run.cells->sketches, rotator_.size / 8, run.first, run.end, step,
             float(run.key), int32_t(std::min(doubt / step, 1e9f) + 1 - middle_entry * n_lookups), as_floor(limit_),
             next.start, &next == &run ? next.start : next.stop},
            rows, floors);
        size_t kept = run.cells->members || rules_.allowed ? 0 : found;
        for (size_t i = kept; i < found; ++i) {
            const uint32_t row = run.cells->members ? run.cells->members[rows[i]] : rows[i];
            if (row >= stored_.rows) damaged();
            rows[kept] = row, floors[kept] = floors[i];
            kept += !rules_.allowed || rules_.allowed[row];
        }
        if (kept < 16)  // more will mostly be ruled out unread
            for (size_t i = 0; i < kept; ++i) prefetch_row(stored_, rows[i]);
        count_ += kept, n_sifted_ += run.end - run.first;
    }

    // The lowest floors go first, since they soon tighten the limit and rule out the others.
    void settle() {
        int32_t* floors = ints(floors_);
        const size_t wanted = reducer_.wanted();
        for (size_t few = wanted + wanted / 2 + 2; wanted && count_ > 2 * few; few *= 4) {
            const int32_t low = kernels_.limit_holding(floors, count_, few);
            offer(chosen_.data(), take_within(low));
            const int32_t limit = as_floor(limit_);
            size_t kept = 0;
            for (size_t i = 0; i < count_; ++i) {
                const int32_t floor = floors[i];
                rows_[kept] = rows_[i], floors[kept] = floor;
                kept += (floor > low) & (floor <= limit);
            }
            count_ = kept;
        }
        offer(rows_.data(), std::exchange(count_, 0));
    }

    size_t take_within(int32_t limit) {
        const size_t count = kernels_.places_within(ints(floors_), count_, limit, chosen_.data());
        for (size_t i = 0; i < count; ++i) chosen_[i] = rows_[chosen_[i]];
        return count;
    }

    void offer(const uint32_t* rows, size_t count) {
        if (!count) return;
        n_read_ += count;
        int32_t *keys = ints(keys_);
        kernels_.byte_keys(bytes_of(queries_, query_), stored_, rows, count, keys);
        for (size_t i = 0; i < count; ++i)
            if (keys[i] <= limit_ && !rules_.leaves_out(query_, rows[i], keys[i]))
                limit_ = reducer_.offer(query_, rows[i], keys[i]);
    }

    static int32_t as_floor(int32_t key) {
        const float value = key + 0.5f;
        std::memcpy(&key, &value, sizeof key);
        return key;
    }

    static int32_t* ints(std::vector<uint32_t>& words) { return reinterpret_cast<int32_t*>(words.data()); }

    const Kernels& kernels_;
    const Rotator& rotator_;
    const Codes queries_, stored_;
    const float margin_;
    const ScanRules rules_;
    SomeReducer& reducer_;
    const size_t block_size_;
    std::vector<float> room_;
    std::vector<Lookups> tables_;
    std::vector<Run> runs_;
    std::vector<uint32_t> rows_, floors_, chosen_, keys_;  // the first two hold `count_` candidates
    uint32_t query_ = 0;
    int32_t limit_ = 0;
    size_t n_tables_ = 0, count_ = 0;
    size_t n_sifted_ = 0, n_read_ = 0;  // rows, for this query
};

}  // namespace kmlsh
