// What a key proves about the true distance between a query and a stored row.
//
// Measured in steps of the code grid, the true distance lies within the query's `slack` of the
// distance between the codes, up to a relative error. If either row is clipped, only the lower
// bound holds. Whatever the bounds leave open is settled from the user's own values.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <vector>

#include "dispatch.hpp"

namespace kmlsh {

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
        return kind == TileKind::float_squares ? std::sqrt(double(value)) : value;
    }

    // No key of a distance of up to `steps` exceeds this.
    int32_t key_above(double steps) const { return key_of(steps * (1 + relative_error)); }

    // Every key up to this belongs to a distance of at most `steps`.
    int32_t key_below(double steps) const { return key_of(steps * (1 - relative_error)); }

private:
    int32_t key_of(double steps) const {
        if (!(steps >= 0)) return closed_lane;
        const double value = kind == TileKind::float_maximum ? steps : steps * steps;
        if (kind == TileKind::bytes) return value < INT32_MAX ? int32_t(value) : INT32_MAX;
        const float rounded = float(std::min(value, 3e38));
        int32_t key;
        std::memcpy(&key, &rounded, sizeof key);
        return key;
    }
};

constexpr int rows_ahead = 4;  // how early a vector is prefetched for its true distance

struct Rows {
    Codes codes;
    Vectors vectors;
    const uint8_t* clipped;  // null if none is
};

class Comparison {
public:
    Comparison(const Rows& queries, const Rows& stored, Metric metric, double step, const double* slack)
        : queries(queries), stored(stored), scale(kind_of(stored.codes, metric), stored.codes.width),
          slack(slack), kernels_(kernels()), metric_(metric), step_(step), values_(queries.vectors.dim),
          between_bytes_(metric == Metric::euclidean && queries.vectors.scalar == Scalar::u8 &&
                         stored.vectors.scalar == Scalar::u8) {}

    static TileKind kind_of(const Codes& codes, Metric metric) {
        if (codes.bias) return TileKind::bytes;
        return metric == Metric::chebyshev ? TileKind::float_maximum : TileKind::float_squares;
    }

    // Unit vectors at cosine distance c are sqrt(2c) apart.
    double steps(double distance) const {
        return (metric_ == Metric::cosine ? std::sqrt(2 * distance) : distance) / step_;
    }

    bool query_clipped(uint32_t query) const { return queries.clipped && queries.clipped[query]; }

    bool clipped(uint32_t query, uint32_t row) const {
        return query_clipped(query) || (stored.clipped && stored.clipped[row]);
    }

    void prefetch(uint32_t query, uint32_t row) const {
        if (slack[query] == 0) return;
        const char* values = stored.vectors.data + row * stored.vectors.stride;
        const size_t bytes = std::min<size_t>(stored.vectors.stride, 1024);
        for (size_t byte = 0; byte < bytes; byte += 64) prefetch_line(values + byte);
        prefetch_line(values + bytes - 1);
    }

    double distance(uint32_t query, uint32_t row, int32_t key) {
        // Lossless codes: the key is the exact sum of squares, and the step is a power of two.
        if (slack[query] == 0 && !clipped(query, row)) return std::sqrt(double(key)) * step_;
        if (between_bytes_)
            return std::sqrt(double(kernels_.squared_byte_distance(bytes_of(queries, query), bytes_of(stored, row),
                                                                   values_.size())));
        if (loaded_ != query) load(query);
        return kernels_.distance(metric_, values_.data(), squares_, stored.vectors, row);
    }

    const Rows queries, stored;
    const KeyScale scale;
    const double* const slack;

private:
    static const uint8_t* bytes_of(const Rows& rows, uint32_t row) {
        return reinterpret_cast<const uint8_t*>(rows.vectors.data + row * rows.vectors.stride);
    }

    void load(uint32_t query) {
        kernels_.load(queries.vectors, loaded_ = query, values_.data());
        if (metric_ == Metric::cosine) squares_ = kernels_.squared_length(values_.data(), values_.size());
    }

    const Kernels& kernels_;
    const Metric metric_;
    const double step_;
    std::vector<double> values_;  // of the query `loaded_`
    const bool between_bytes_;
    double squares_ = 0;
    uint32_t loaded_ = UINT32_MAX;
};

}  // namespace kmlsh
