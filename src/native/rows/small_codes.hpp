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
        wild = unit_length_ && std::all_of(values_.begin(), values_.end(), [](double value) { return value == 0; });
        wild |= loops.encode_floats(codec_.grid, values_.data(), vector.dim, point_.data()).clipped;
        return fingerprint;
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
        if (wild) std::memcpy(code + centroids.stride() - 8, &blurring, sizeof blurring);
    }

    RoundedQuery query = {};
    bool wild;  // its point does not tell its distances

private:
    SmallCodec codec_;
    bool unit_length_;
    const char* bits_;  // of the vector
    std::vector<double> values_;
    std::vector<float> point_, by_cell_;
    std::vector<LaneInts> bytes_;
};

}  // namespace kmlsh
