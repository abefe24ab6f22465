// All that a metric means to the native code. Its twin is kmlsh/_rows/metric.py.
//
// Rows are *points* on the codes' grid, and a distance rises with the *length* between two points.
#pragma once

#include <cmath>
#include <stdexcept>
#include <string>

#include "simd/kernels.hpp"

namespace kmlsh {

// Whether its key is a length, and not the square of one.
constexpr bool is_linear(TileKind kind) { return kind == TileKind::float_maximum || kind == TileKind::float_products; }

struct Metric {
    const char* name;
    bool unit_length;     // a row is scaled to unit length to make its point
    TileKind plain_tile;  // for codes that are not bytes, which serve only where it sums squares
    double (*length_at)(double distance);
    TrueDistance Kernels::*true_distance;  // null for bits

    static const Metric& named(const std::string& name);

    bool sums_squares() const { return !is_linear(plain_tile); }
    bool is_product() const { return plain_tile == TileKind::float_products; }
    bool takes_bits() const { return is_of_bits(plain_tile); }
    bool is_root_of_squares() const { return true_distance == &Kernels::euclidean; }
    TileKind tile_for(const Codes& codes) const { return codes.bias ? TileKind::bytes : plain_tile; }

    // The most that Euclid's length between two points can be.
    double euclidean_length(double length, size_t dim) const { return sums_squares() ? length : length * std::sqrt(dim); }
};

inline double same_length(double distance) { return distance; }
inline double root_length(double distance) { return std::sqrt(distance); }
inline double chord_length(double cosine_distance) { return std::sqrt(2 * cosine_distance); }

inline constexpr Metric metrics[] = {
    {"euclidean", false, TileKind::float_squares, same_length, &Kernels::euclidean},
    {"cosine", true, TileKind::float_squares, chord_length, &Kernels::cosine},
    {"chebyshev", false, TileKind::float_maximum, same_length, &Kernels::chebyshev},
    {"inner_product", false, TileKind::float_products, same_length, &Kernels::minus_product},
    {"hamming", false, TileKind::hamming, root_length, nullptr},
    {"jaccard", false, TileKind::jaccard, root_length, nullptr},
};

inline const Metric& Metric::named(const std::string& name) {
    for (const Metric& metric : metrics)
        if (name == metric.name) return metric;
    throw std::invalid_argument("the extension has no metric " + name);
}

}  // namespace kmlsh
