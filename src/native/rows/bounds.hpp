// What a key proves about the true distance between a query and a stored row.
//
// Measured in steps of the code grid, the true distance lies within the query's `slack` of the
// distance between the codes, up to a relative error. If either row is clipped, as all count for
// products, only the lower bound holds. The user's own values settle the rest.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <stdexcept>
#include <vector>

#include "rows/metric.hpp"

namespace kmlsh {

// Arrays may come unverified from a mapped file, so no row number in them is trusted.
[[noreturn]] inline void damaged() {
    throw std::invalid_argument("the index is damaged: a cell lists rows that do not exist");
}

// Converts between keys and distances in steps.
struct KeyScale {
    TileKind kind;
    double relative_error;

    // A float32 sum of `width` squares errs by under (width + 3) * 2^-24, its root by half that.
    KeyScale(TileKind kind, size_t width)
        : kind(kind), relative_error(kind == TileKind::bytes ? 1e-9 : (width + 8) * 0x1p-24) {}

    double steps(int32_t key) const {
        if (kind == TileKind::bytes) return std::sqrt(double(key));
        float value;
        std::memcpy(&value, &key, sizeof value);
        return is_linear(kind) ? value : std::sqrt(double(value));
    }

    // No key of a distance of up to `steps` exceeds this.
    int32_t key_above(double steps) const { return key_of(steps * (1 + relative_error)); }

    // Every key up to this belongs to a distance of at most `steps`.
    int32_t key_below(double steps) const { return key_of(steps * (1 - relative_error)); }

private:
    int32_t key_of(double steps) const {
        if (!(steps >= 0)) return closed_lane;
        const double value = is_linear(kind) ? steps : steps * steps;
        if (kind == TileKind::bytes) return value < INT32_MAX ? int32_t(value) : INT32_MAX;
        const float rounded = float(std::min(value, 3e38));
        int32_t key;
        std::memcpy(&key, &rounded, sizeof key);
        return key;
    }
};

constexpr int rows_ahead = 4;  // how early a vector is prefetched for its true distance

// Row r has vector number places[r], or r. That counts through `given`, and then through `added`.
struct CodedRows {
    Codes codes;
    const uint8_t* clipped;  // null if none is
    Vectors given, added = {};
    const uint32_t* places = nullptr;

    Vectors vector(uint32_t row) const {
        size_t place = places ? places[row] : row;
        Vectors one = place < given.rows ? given : (place -= given.rows, added);
        one.data += place * one.stride;
        return one;
    }

    void prefetch(uint32_t row) const {
        const Vectors one = vector(row);
        const size_t bytes = std::min<size_t>(one.stride, 2048);
        for (size_t byte = 0; byte < bytes; byte += 64) prefetch_line(one.data + byte);
        prefetch_line(one.data + bytes - 1);
    }
};

// Bits are read as words, whatever type an array claims.
inline void require_fitting(const Metric& metric, const Vectors& vectors) {
    if (metric.takes_bits() && vectors.rows && vectors.scalar != Scalar::u32) throw std::invalid_argument("bits must be in uint32");
}

class Comparison {
public:
    Comparison(const CodedRows& queries, const CodedRows& stored, const Metric& metric, double step, const double* slack)
        : queries(queries), stored(stored), scale(metric.tile_for(stored.codes), stored.codes.width),
          slack(slack), kernels_(kernels()), metric_(metric), step_(step), values_(queries.given.dim),
          from_bytes_(metric.is_root_of_squares() && queries.given.scalar == Scalar::u8 &&
                      (!queries.added.rows || queries.added.scalar == Scalar::u8)),
          bits_(metric.takes_bits() ? &kernels_.bits(metric.plain_tile) : nullptr) {
        for (const Vectors* vectors : {&queries.given, &queries.added, &stored.given, &stored.added}) require_fitting(metric, *vectors);
    }

    double steps(double distance) const { return metric_.length_at(distance) / step_; }

    // Those of a product depend on the query; see product_tile.
    double steps(uint32_t query, double distance) {
        if (!metric_.is_product()) return steps(distance);
        if (loaded_ != query) load(query);
        const double steps = top_product + distance / step_ / step_ / std::sqrt(squares_);
        return steps > 0 ? steps : 0;
    }

    bool is_least(double distance) const { return distance == 0 && !metric_.is_product(); }

    // The radius of a Euclidean ball of codes that holds all rows within so many steps of a query.
    double ball(uint32_t query, double steps) const {
        return metric_.euclidean_length(std::min(steps, 1e30), values_.size()) + slack[query];
    }

    bool query_clipped(uint32_t query) const { return metric_.is_product() || (queries.clipped && queries.clipped[query]); }

    bool clipped(uint32_t query, uint32_t row) const {
        return query_clipped(query) || (stored.clipped && stored.clipped[row]);
    }

    void prefetch(uint32_t query, uint32_t row) const {
        if (slack[query] != 0) stored.prefetch(row);
    }

    double distance(uint32_t query, uint32_t row, int32_t key) {
        if (bits_) return bits_->distance(words_of(queries.codes, query), words_of(stored.codes, row), values_.size());
        // Lossless codes: the key is the exact sum of squares, and the step is a power of two.
        if (slack[query] == 0 && !clipped(query, row)) return std::sqrt(double(key)) * step_;
        return true_distance(query, row);
    }

    double true_distance(uint32_t query, uint32_t row) {
        const Vectors vector = stored.vector(row);
        if (bits_) return bits_->distance(words_of(queries.vector(query)), words_of(vector), values_.size());
        if (from_bytes_ && vector.scalar == Scalar::u8)
            return std::sqrt(double(
                kernels_.squared_byte_distance(bytes_of(queries.vector(query)), bytes_of(vector), values_.size())));
        if (loaded_ != query) load(query);
        return (kernels_.*metric_.true_distance)(values_.data(), squares_, vector);
    }

    const CodedRows queries, stored;
    const KeyScale scale;
    const double* const slack;

private:
    static const uint8_t* bytes_of(const Vectors& vector) { return reinterpret_cast<const uint8_t*>(vector.data); }

    template <class Rows>
    static const uint32_t* words_of(const Rows& rows, size_t row = 0) {
        return reinterpret_cast<const uint32_t*>(rows.data + row * rows.stride);
    }

    void load(uint32_t query) {
        kernels_.load(queries.vector(loaded_ = query), 0, values_.data());
        if (metric_.unit_length) squares_ = kernels_.squared_length(values_.data(), values_.size());
        if (!metric_.is_product() || !queries.codes.data) return;
        squares_ = 0;
        for (const double value : values_) squares_ += (value / step_) * (value / step_);
    }

    const Kernels& kernels_;
    const Metric& metric_;
    const double step_;
    std::vector<double> values_;  // of the query `loaded_`
    const bool from_bytes_;
    const BitKernels* const bits_;
    double squares_ = 0;
    uint32_t loaded_ = UINT32_MAX;
};

// Decides which rows lie within a radius of each query.
class Balls {
public:
    Balls(Comparison& comparison, std::vector<double> radii) : comparison_(comparison), radii_(std::move(radii)) {
        for (size_t query = 0; query < radii_.size(); ++query) {
            if (query && radii_[query] == radii_[0] && comparison.slack[query] == comparison.slack[0]) {
                outer.push_back(outer[0]), inner_.push_back(inner_[0]);
                continue;
            }
            const double steps = comparison.steps(radii_[query]), slack = comparison.slack[query];
            outer.push_back(radii_[query] < 0 ? closed_lane : comparison.scale.key_above(steps + slack));
            inner_.push_back(comparison.scale.key_below(steps - slack));
        }
    }

    bool contains(uint32_t query, uint32_t row, int32_t key) {
        if (key > outer[query]) return false;
        if (key <= inner_[query] && !comparison_.clipped(query, row)) return true;
        return comparison_.distance(query, row, key) <= radii_[query];
    }

    std::vector<int32_t> outer;  // no key beyond it is inside

private:
    Comparison& comparison_;
    const std::vector<double> radii_;
    std::vector<int32_t> inner_;
};

// Encodes rows into `codes`, whose padding must be zero already.
template <class Code>
void encode_rows(const Vectors& vectors, const Grid& grid, Code* codes, size_t width, double* errors,
                 uint8_t* clipped) {
    const Kernels& loops = kernels();
    std::vector<double> values(vectors.dim);
    for (size_t row = 0; row < vectors.rows; ++row) {
        loops.load(vectors, row, values.data());
        Rounding rounding;
        if constexpr (sizeof(Code) == 1) rounding = loops.encode_bytes(grid, values.data(), vectors.dim, codes);
        else rounding = loops.encode_floats(grid, values.data(), vectors.dim, codes);
        codes += width;
        errors[row] = rounding.error + (grid.unit_length ? 1e-13 / grid.step : 0);  // scaling rounds too
        clipped[row] = rounding.clipped;
    }
}

// Likewise, into codes of any kind, with their biases. Bits are their own codes.
inline void encode_like(const Codes& like, const Vectors& vectors, const Grid& grid, void* codes, int32_t* biases,
                        double* errors, uint8_t* clipped) {
    if (is_of_bits(like.plain)) {
        std::memcpy(codes, vectors.data, vectors.rows * like.stride);
        std::fill_n(errors, vectors.rows, 0), std::fill_n(clipped, vectors.rows, 0);
    } else if (like.bias) {
        int8_t* bytes = static_cast<int8_t*>(codes);
        encode_rows(vectors, grid, bytes, like.width, errors, clipped);
        for (size_t row = 0; row < vectors.rows; ++row) biases[row] = kernels().bias(bytes + row * like.width, like.width);
    } else {
        encode_rows(vectors, grid, static_cast<float*>(codes), like.width, errors, clipped);
    }
}

}  // namespace kmlsh
