// Takes a vector to its small code (see simd/link_kernels.hpp), or to what scores such codes.
#pragma once

#include <limits>
#include <utility>
#include <vector>

#include "rows/bounds.hpp"

namespace kmlsh {

struct SmallCodec {
    Grid grid;  // a rotated one
    SmallCodes centroids;
    Codes bit_centroids = {};  // in their place for bits, which are their own small codes
    // Under inner product a row is first *evened*: less `origin`, and each column over its spread.
    const double *origin = nullptr, *spreads = nullptr;
};

// A query's product with a row is offset + length * (that of its unit vector with the row's point).
struct Direction {
    double offset, length;

    // Rounded up, so that no row at this distance has a higher key.
    float minus_product_at(double distance) const {
        const double value = (distance + offset + 1e-14 * std::abs(offset)) / length;
        return std::clamp(value + 1e-6 * std::abs(value), -1e30, 1e30);
    }
};

class SmallCoder {
public:
    static constexpr float blurring = -std::numeric_limits<float>::infinity();  // as a term, it blurs any key

    void start(const SmallCodec& codec) {
        const size_t dim = codec.centroids.dim, lines = codec.centroids.stride() / sizeof(LaneInts) + 1;
        values_.resize(dim), point_.resize(3 * dim + 3), by_cell_.resize(cell_mask + 1 + scored_at_once);
        bytes_.assign(2 * lines, {});
        query.low = reinterpret_cast<int8_t*>(&bytes_[0]), query.high = reinterpret_cast<int8_t*>(&bytes_[lines]);
        codec_ = codec, unit_length_ = std::exchange(codec_.grid.unit_length, false);
    }

    // Returns the vector's fingerprint.
    uint64_t load(const Vectors& vector) {
        const Kernels& loops = kernels();
        loops.load(vector, 0, values_.data());
        const uint64_t fingerprint = loops.links.fingerprint(values_.data(), vector.dim, unit_length_);
        if ((bits_ = codec_.bit_centroids.data ? vector.data : nullptr)) return wild = true, fingerprint;
        for (size_t i = 0; codec_.origin && i < vector.dim; ++i) values_[i] = (values_[i] - codec_.origin[i]) / codec_.spreads[i];
        wild = unit_length_ && std::all_of(values_.begin(), values_.end(), [](double value) { return value == 0; });
        wild |= loops.encode_floats(codec_.grid, values_.data(), vector.dim, point_.data()).clipped;
        return fingerprint;
    }

    // For products: rounds the `query` from a vector. The length is 0 if it has no direction.
    Direction load_direction(const Vectors& vector) {
        const Kernels& loops = kernels();
        const size_t dim = vector.dim;
        loops.load(vector, 0, values_.data());
        const double offset = -loops.minus_product(codec_.origin, 0, vector);
        for (size_t i = 0; i < dim; ++i) values_[i] *= codec_.spreads[i];
        const double length = std::sqrt(loops.squared_length(values_.data(), dim));
        Grid unit = codec_.grid;
        unit.step = length > 1e-140 ? length : 1;
        loops.encode_floats(unit, values_.data(), dim, point_.data());
        loops.links.round_query(point_.data(), dim, query);
        return {offset, length > 1e-140 ? length * codec_.grid.step : 0};
    }

    // Likewise from the row that was loaded. Returns its point's length.
    float round_direction() {
        const float length = std::sqrt(point_squares());
        for (size_t i = 0; i < codec_.centroids.dim; ++i) point_[i] /= length + 1e-30f;
        kernels().links.round_query(point_.data(), codec_.centroids.dim, query);
        return length;
    }

    // Rounds the `query`, and returns its squared lengths to all centroids.
    float* route() {
        if (const Codes& centroids = codec_.bit_centroids; bits_) {
            int32_t* keys = reinterpret_cast<int32_t*>(by_cell_.data());
            row_keys_for(centroids)(reinterpret_cast<const int8_t*>(bits_), centroids, nullptr, centroids.rows, keys);
            return by_cell_.data();
        }
        kernels().links.round_query(point_.data(), codec_.centroids.dim, query);
        kernels().links.to_centroids(query, codec_.centroids, by_cell_.data());
        return by_cell_.data();
    }

    void encode(uint32_t cell, uint8_t* code) {
        if (bits_) return;
        const SmallCodes& centroids = codec_.centroids;
        kernels().links.encode(point_.data(), centroids.dim, centroids.data + cell * centroids.stride(), cell, code);
        if (!wild && !codec_.origin) return;
        const float term = !codec_.origin ? blurring : wild ? -blurring : point_squares();
        std::memcpy(code + centroids.stride() - 8, &term, sizeof term);
    }

    RoundedQuery query = {};
    bool wild;  // its point does not tell its distances

private:
    // Encoding leaves the point in the values too.
    float point_squares() const { return kernels().squared_length(values_.data(), codec_.centroids.dim); }

    SmallCodec codec_;
    bool unit_length_;
    const char* bits_;  // of the vector
    std::vector<double> values_;
    std::vector<float> point_, by_cell_;
    std::vector<LaneInts> bytes_;
};

}  // namespace kmlsh
