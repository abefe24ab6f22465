// The codes of a few stored rows, side by side, and on a finer grid where they need one.
//
// Rows in a tight clump have nearly the same codes, whose keys are then mostly rounding. Such rows
// are *zoomed*: encoded again from their vectors, on a grid that spans only them.
#pragma once

#include "search/searcher.hpp"

namespace kmlsh {

// SplitMix64, by Steele, Lea and Flood. The standard library's draws differ between platforms.
struct Lots {
    uint64_t state;

    size_t below(size_t count) {
        uint64_t bits = state += 0x9e3779b97f4a7c15;
        bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9;
        bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
        return ((bits ^ bits >> 31) >> 32) * count >> 32;
    }
};

// The least step with which these differences from the centre fit a narrow code.
inline double narrow_step(const double* values, size_t dim) {
    double step = 0;
    for (size_t i = 0; i < dim; ++i) step = std::max(step, std::abs(values[i]) / narrow_value);
    if (step == 0) return 0;
    double longest = 1;
    for (size_t first = 0; first < dim; first += narrow_chunk) {
        double squares[2] = {};
        for (size_t i = first; i < std::min(dim, first + narrow_chunk); ++i)
            squares[i >> 1 & 1] += (values[i] / step) * (values[i] / step);
        longest = std::max(longest, std::sqrt(std::max(squares[0], squares[1])) / narrow_length);
    }
    return step * longest;
}

// Whether most of these rows lie within a few steps of each other in each coordinate.
inline bool blurred(const Codes& codes, const uint32_t* rows, size_t count) {
    if (!codes.bias || count < 32) return false;
    Lots lots{count};
    int n_apart = 0;
    for (int pair = 0; pair < 16 && n_apart < 4; ++pair) {
        const int8_t *a = bytes_of(codes, rows[lots.below(count)]), *b = bytes_of(codes, rows[lots.below(count)]);
        int32_t key = 0;
        for (size_t i = 0; i < codes.width; ++i) key += int16_t(a[i] - b[i]) * int16_t(a[i] - b[i]);
        n_apart += size_t(key) > 8 * codes.width + 200;
    }
    return n_apart < 4;
}

class LocalCodes {
public:
    explicit LocalCodes(const Searcher& all) : all_(all) {}

    void copy(const uint32_t* rows, size_t count) {
        const CodedRows& stored = all_.stored;
        make_room(stored.codes, count);
        step = all_.grid.step;
        if (!row_keys_for(codes)) return encode(all_.grid, rows);  // the error of a float code is not stored
        for (size_t i = 0; i < count; ++i) {
            prefetch_code(stored.codes, rows[std::min(i + lookahead_rows, count - 1)]);
            std::memcpy(data() + i * codes.stride, bytes_of(stored.codes, rows[i]), codes.stride);
            if (codes.bias) bias_[i] = stored.codes.bias[rows[i]];
        }
        for (size_t i = 0; stored.clipped && i < count; ++i) clipped[i] = stored.clipped[rows[i]];
        slack.assign(count, 2 * all_.rounding);
    }

    // Does nothing, and returns false, unless the new grid would be far finer than one of `old_step`.
    bool zoom(const uint32_t* rows, size_t count, double old_step) {
        const size_t dim = all_.stored.given.dim, width = (dim + 3) / 4 * 4;
        std::vector<double> points(n_sampled * dim), centre(dim);
        Lots lots{count};
        for (size_t i = 0; i < n_sampled; ++i) load_point(rows[lots.below(count)], &points[i * dim]);
        for (size_t column = 0; column < dim; ++column) {
            double values[n_sampled];
            for (size_t i = 0; i < 5; ++i) values[i] = points[i * dim + column];
            std::nth_element(values, values + 2, values + 5);
            centre[column] = values[2];
        }
        double steps[n_sampled];
        for (size_t i = 0; i < n_sampled; ++i) {
            for (size_t column = 0; column < dim; ++column) points[i * dim + column] -= centre[column];
            steps[i] = narrow_step(&points[i * dim], dim);
        }
        std::sort(steps, steps + n_sampled);
        const double finer = 1.6 * steps[3 * n_sampled / 4];
        if (!(finer > (all_.grid.unit_length ? 1e-12 : 1e-300) && finer < old_step / 2)) return false;
        make_room({nullptr, all_.stored.codes.bias, 0, width, width, true}, count);
        encode({centre.data(), step = finer, all_.grid.unit_length, false, true}, rows);
        return true;
    }

    Codes codes = {};
    double step = 0;
    std::vector<uint8_t> clipped;
    std::vector<double> slack;  // as in bounds.hpp, for each row as a query

private:
    static constexpr size_t n_sampled = 16;

    char* data() { return reinterpret_cast<char*>(lines_.data()); }

    void make_room(const Codes& like, size_t count) {
        const size_t n_lines = count * like.stride / sizeof(LaneInts) + 1;
        if (lines_.size() < n_lines) lines_.resize(n_lines);
        bias_.resize(count), clipped.assign(count, 0);
        codes = {data(), like.bias ? bias_.data() : nullptr, count, like.width, like.stride, like.narrow, like.plain};
    }

    void load_point(uint32_t row, double* values) const {
        const size_t dim = all_.stored.given.dim;
        kernels().load(all_.stored.vector(row), 0, values);
        const double length = all_.grid.unit_length ? std::sqrt(kernels().squared_length(values, dim)) : 1;
        for (size_t i = 0; i < dim; ++i) values[i] = length > 0 && std::isfinite(length) ? values[i] / length : 0;
    }

    void encode(const Grid& grid, const uint32_t* rows) {
        slack.resize(codes.rows);
        std::memset(data(), 0, codes.rows * codes.stride);
        for (size_t i = 0; i < codes.rows; ++i) {
            all_.stored.prefetch(rows[std::min<size_t>(i + rows_ahead, codes.rows - 1)]);
            const Vectors vector = all_.stored.vector(rows[i]).first();
            encode_like(codes, vector, grid, data() + i * codes.stride, &bias_[i], &slack[i], &clipped[i]);
        }
        if (codes.bias) slack.assign(codes.rows, 2 * *std::max_element(slack.begin(), slack.end()));
    }

    const Searcher& all_;
    std::vector<LaneInts> lines_;
    std::vector<int32_t> bias_;
};

}  // namespace kmlsh
