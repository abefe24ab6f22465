// Float64 loops over one row of the user's values: exact distances and encoding.
// Compiled once for each instruction set. Sums run in 16 fixed lanes, so all give the same bits.
#pragma once

#include "simd/kernels.hpp"

namespace kmlsh {
namespace {

constexpr size_t sum_lanes = 16;
// Sums of squares inside this range have lost nothing to underflow, nor has a product of two.
constexpr double safe_low = 1e-140, safe_high = 1e140;
// Below this, 1 - cos loses digits to cancellation, so coordinate differences take over.
constexpr double small_cosine_distance = 1e-3;

struct Half {
    uint16_t bits;
    operator double() const {
        const uint32_t moved = uint32_t(bits & 0x8000) << 16 | uint32_t(bits & 0x7fff) << 13;
        float value;
        __builtin_memcpy(&value, &moved, sizeof value);
        return double(value) * 0x1p112;  // the difference between the two exponent biases
    }
};

inline double larger(double a, double b) { return a > b ? a : b; }
inline double smaller(double a, double b) { return a < b ? a : b; }
inline double clamp(double x, double low, double high) { return smaller(high, larger(low, x)); }

// The lanes must be vectorised, and then stay in registers, of which NEON needs eight. GCC does not vectorise what it
// has unrolled whole.
#if !defined(__aarch64__)
#define KMLSH_OVER_LANES _Pragma("GCC unroll 1")
#elif defined(__clang__)
#define KMLSH_OVER_LANES _Pragma("GCC unroll 16")
#else
#define KMLSH_OVER_LANES _Pragma("GCC unroll 8")
#endif

template <class Term, class Combine>
inline double fold(size_t dim, Term term, Combine combine) {
    double lanes[sum_lanes];
    size_t start = 0;
    if (dim >= sum_lanes) {
        KMLSH_OVER_LANES
        for (size_t lane = 0; lane < sum_lanes; ++lane) lanes[lane] = combine(0.0, term(lane));
        start = sum_lanes;
    }
    for (; start + sum_lanes <= dim; start += sum_lanes) {
        KMLSH_OVER_LANES
        for (size_t lane = 0; lane < sum_lanes; ++lane)
            lanes[lane] = combine(lanes[lane], term(start + lane));
    }
    double total = 0;
    if (start) {
        for (size_t lane = 0; lane < 8; ++lane) lanes[lane] = combine(lanes[lane], lanes[lane + 8]);
        for (size_t lane = 0; lane < 4; ++lane) lanes[lane] = combine(lanes[lane], lanes[lane + 4]);
        total = combine(combine(lanes[0], lanes[2]), combine(lanes[1], lanes[3]));
    }
    for (; start < dim; ++start) total = combine(total, term(start));
    return total;
}

template <class Term>
inline double sum_of(size_t dim, Term term) {
    return fold(dim, term, [](double a, double b) { return a + b; });
}

template <class Term>
inline double sum_of_squares(size_t dim, Term term) {
    return sum_of(dim, [=](size_t i) { const double value = term(i); return value * value; });
}

template <class Term>
inline double largest_size(size_t dim, Term term) {
    return fold(dim, [=](size_t i) { return __builtin_fabs(term(i)); }, larger);
}

template <class Term>
inline double length(size_t dim, Term term) {
    const double squares = sum_of_squares(dim, term);
    if (squares > safe_low) return __builtin_sqrt(squares);
    const double scale = largest_size(dim, term);
    if (scale == 0) return 0;
    return scale * __builtin_sqrt(sum_of_squares(dim, [=](size_t i) { return term(i) / scale; }));
}

// A subnormal length has few digits, so such a vector is scaled up before it is divided by it.
inline double lift_for(double length) { return length < 1e-290 ? 0x1p200 : 1; }

// A zero vector is at distance 0 from other zero vectors, and 1 from everything else.
template <class A, class B>
inline double cosine_distance(size_t dim, A a, double aa, B b) {
    const double bb = sum_of_squares(dim, b), dot = sum_of(dim, [=](size_t i) { return a(i) * b(i); });
    if (aa > safe_low && aa < safe_high && bb > safe_low && bb < safe_high) {
        const double distance = 1 - dot / __builtin_sqrt(aa * bb);
        if (distance > small_cosine_distance) return clamp(distance, 0, 2);
    }
    double length_a = length(dim, a), length_b = length(dim, b);
    if (length_a == 0 || length_b == 0) return length_a == length_b ? 0 : 1;
    const double lift_a = lift_for(length_a), lift_b = lift_for(length_b);
    if (lift_a != 1) length_a = length(dim, [=](size_t i) { return a(i) * lift_a; });
    if (lift_b != 1) length_b = length(dim, [=](size_t i) { return b(i) * lift_b; });
    const auto difference = [=](size_t i) { return a(i) * lift_a / length_a - b(i) * lift_b / length_b; };
    return clamp(sum_of_squares(dim, difference) / 2, 0, 2);
}

template <class Action>
inline auto with_row(const Vectors& vectors, size_t row, Action action) {
    const void* values = vectors.data + row * vectors.stride;
    switch (vectors.scalar) {
        case Scalar::u8: return action(static_cast<const uint8_t*>(values));
        case Scalar::i8: return action(static_cast<const int8_t*>(values));
        case Scalar::u16: return action(static_cast<const uint16_t*>(values));
        case Scalar::i16: return action(static_cast<const int16_t*>(values));
        case Scalar::u32: return action(static_cast<const uint32_t*>(values));
        case Scalar::i32: return action(static_cast<const int32_t*>(values));
        case Scalar::u64: return action(static_cast<const uint64_t*>(values));
        case Scalar::i64: return action(static_cast<const int64_t*>(values));
        case Scalar::f16: return action(static_cast<const Half*>(values));
        case Scalar::f32: return action(static_cast<const float*>(values));
        default: return action(static_cast<const double*>(values));
    }
}

void load(const Vectors& vectors, size_t row, double* __restrict values) {
    const size_t dim = vectors.dim;
    with_row(vectors, row, [=](auto* stored) {
        for (size_t i = 0; i < dim; ++i) values[i] = double(stored[i]);
    });
}

double squared_length(const double* values, size_t dim) {
    return sum_of_squares(dim, [=](size_t i) { return values[i]; });
}

// Exact, and under 2^32 for every dimension that is allowed.
uint32_t squared_byte_distance(const uint8_t* a, const uint8_t* b, size_t dim) {
    uint32_t total = 0;
    for (size_t i = 0; i < dim; ++i) {
        const int16_t difference = int16_t(a[i] - b[i]);
        total += difference * difference;
    }
    return total;
}

double euclidean(const double* query, double, const Vectors& vectors) {
    return with_row(vectors, 0, [query, dim = vectors.dim](auto* stored) {
        return length(dim, [=](size_t i) { return query[i] - double(stored[i]); });
    });
}

double cosine(const double* query, double query_squares, const Vectors& vectors) {
    return with_row(vectors, 0, [query, query_squares, dim = vectors.dim](auto* stored) {
        return cosine_distance(dim, [=](size_t i) { return query[i]; }, query_squares,
                               [=](size_t i) { return double(stored[i]); });
    });
}

double chebyshev(const double* query, double, const Vectors& vectors) {
    return with_row(vectors, 0, [query, dim = vectors.dim](auto* stored) {
        return largest_size(dim, [=](size_t i) { return query[i] - double(stored[i]); });
    });
}

double minus_product(const double* query, double, const Vectors& vectors) {
    return with_row(vectors, 0, [query, dim = vectors.dim](auto* stored) {
        return 0.0 - sum_of(dim, [=](size_t i) { return query[i] * double(stored[i]); });
    });
}

// Of a Hadamard transform: those that pair values `apart`, and twice as far.
[[gnu::always_inline]] inline void two_stages(double* values, size_t size, size_t apart) {
    for (double* first = values; first < values + size; first += 4 * apart) {
#pragma GCC ivdep
        for (size_t i = 0; i < apart; ++i) {
            double &w = first[i], &x = first[apart + i], &y = first[2 * apart + i], &z = first[3 * apart + i];
            const double a = w + x, b = w - x, c = y + z, d = y - z;
            w = a + c, x = b + d, y = a - c, z = b - d;
        }
    }
}

// Spreads each coordinate over at least half of them, and keeps lengths: fixed random signs and a
// Hadamard transform, on the first and then on the last run whose size is a power of two.
inline void rotate_in_place(double* values, size_t dim) {
    const size_t size = size_t(1) << (63 - __builtin_clzll(dim));
    const double scale = 1 / __builtin_sqrt(double(size));
    for (uint32_t round = 0; round < (size < dim ? 2 : 1); ++round, values += dim - size) {
        for (int32_t i = 0; i < int32_t(size); ++i)
            values[i] *= scale * (int32_t((uint32_t(i) * i + round) * 2654435761u) >> 31 | 1);
        size_t apart = 1;
        if (size >= 4) two_stages(values, size, 1), apart = 4;
        for (; 4 * apart <= size; apart *= 4) two_stages(values, size, apart);
        for (size_t i = 0; apart < size && i < apart; ++i) {
            const double low = values[i], high = values[apart + i];
            values[i] = low + high, values[apart + i] = low - high;
        }
    }
}

// Returns whether the vector is zero, and so stays as it is.
inline bool to_unit_length(double* __restrict values, size_t dim) {
    const auto value = [=](size_t i) { return values[i]; };
    double norm = length(dim, value);
    if (const double lift = lift_for(norm); lift != 1) {
        for (size_t i = 0; i < dim; ++i) values[i] *= lift;
        norm = length(dim, value);
    }
    if (norm == 0) return true;
    for (size_t i = 0; i < dim; ++i) values[i] /= norm;
    return false;
}

// Rewrites the values in steps from the centre, held inside [low, high]. Clamping to a box never
// lengthens a distance, so lower bounds survive it. Returns whether upper bounds are lost.
inline bool to_steps(const Grid& grid, double* __restrict values, size_t dim, double low, double high) {
    const auto value = [=](size_t i) { return values[i]; };
    const bool zero = grid.unit_length && to_unit_length(values, dim);
    const double* __restrict centre = grid.centre;
    const double per_step = 1 / grid.step;
    int64_t outside = 0;
    const auto hold = [&](auto steps_at, double least, double most) {
        for (size_t i = 0; i < dim; ++i) {
            const double steps = steps_at(i);
            values[i] = clamp(steps, least, most);
            outside |= values[i] != steps;
        }
    };
    const auto from_centre = [=](size_t i) { return (values[i] - centre[i]) * per_step; };
    if (grid.rotated) {
        hold(from_centre, -1e6, 1e6);  // so that rotating errs by under 1e-6
        rotate_in_place(values, dim);
        hold(value, low, high);
    } else {
        hold(from_centre, low, high);
    }
    return zero || outside;
}

inline double nearest_integer(double x) { return (x + 0x1.8p52) - 0x1.8p52; }

// Shortens what is too long for a narrow code. Like clamping, that never lengthens a distance.
inline bool shorten(double* __restrict values, size_t dim) {
    bool shortened = false;
    for (size_t first = 0; first < dim; first += narrow_chunk) {
        const size_t size = dim - first < narrow_chunk ? dim - first : narrow_chunk;
        double* __restrict chunk = values + first;
        double lanes[sum_lanes] = {}, squares[2] = {};
        size_t i = 0;
        for (; i + sum_lanes <= size; i += sum_lanes) {
            KMLSH_OVER_LANES
            for (size_t lane = 0; lane < sum_lanes; ++lane) lanes[lane] += chunk[i + lane] * chunk[i + lane];
        }
        for (; i < size; ++i) squares[i >> 1 & 1] += chunk[i] * chunk[i];
        for (size_t lane = 0; lane < sum_lanes; ++lane) squares[lane >> 1 & 1] += lanes[lane];
        for (size_t half = 0; half < 2; ++half) {
            if (squares[half] <= narrow_length * narrow_length) continue;
            const double factor = narrow_length / __builtin_sqrt(squares[half]);
            for (i = 0; i < size; ++i) chunk[i] *= (i >> 1 & 1) == half ? factor : 1;
            shortened = true;
        }
    }
    return shortened;
}

Rounding encode_bytes(const Grid& grid, double* __restrict values, size_t dim, int8_t* __restrict code) {
    int64_t off_lattice = !grid.lattice;
    if (grid.lattice)
        for (size_t i = 0; i < dim; ++i) off_lattice |= nearest_integer(values[i]) != values[i];
    bool clipped = to_steps(grid, values, dim, grid.narrow ? -narrow_value : -128, grid.narrow ? narrow_value : 127);
    if (grid.narrow) clipped |= shorten(values, dim);
    for (size_t i = 0; i < dim; ++i) code[i] = int8_t(int32_t(nearest_integer(values[i])));
    if (!off_lattice) return {0, clipped};
    const auto residual = [=](size_t i) { return values[i] - nearest_integer(values[i]); };
    const double of_float64 = grid.rotated ? 1e-6 : 1e-9;
    return {__builtin_sqrt(sum_of_squares(dim, residual)) + of_float64, clipped};
}

// float32 moves a row by at most 2^-24 of its length. A neighbour's length exceeds this row's by
// no more than their distance, so twice that covers both, with the tile's relative error.
Rounding encode_floats(const Grid& grid, double* __restrict values, size_t dim, float* __restrict code) {
    const bool clipped = to_steps(grid, values, dim, -1e15, 1e15);  // squares must fit float32
    for (size_t i = 0; i < dim; ++i) code[i] = float(values[i]);
    const double size = __builtin_sqrt(squared_length(values, dim));
    return {size * 0x1.1p-23 + 1e-16, clipped};  // + squares that underflow in the tile
}

int32_t bias(const int8_t* code, size_t width) {
    int32_t total = 0;
    for (size_t i = 0; i < width; ++i) total += int16_t(code[i]) * int16_t(code[i] + 256);
    return total;
}

void add_bytes(const int8_t* __restrict code, size_t width, double* __restrict sums) {
    for (size_t i = 0; i < width; ++i) sums[i] += code[i];
}

}  // namespace
}  // namespace kmlsh
