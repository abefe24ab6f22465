// The loops of link_kernels.hpp. Compiled once for each instruction set; all give the same bits.
#pragma once

#include <initializer_list>

#include "simd/kernels.hpp"
#include "simd/registers.hpp"
#include "simd/row_loops.hpp"

namespace kmlsh {
namespace {

// The sums of eight small codes' halves times the query's bytes; defined by the including file.
inline void eight_small_dots(const RoundedQuery& query, const uint8_t* const* codes, size_t bytes, int32_t* dots);
inline Floats roots(Floats squares);   // likewise
inline int32_t least_lane(Ints keys);  // likewise

// With 16 levels, Gaussian values lose least at this spacing, and then err by so much of it.
constexpr float best_spacing = 0.335f, code_deviation = 0.32f;
constexpr float sharpest_blur = 0.06f;  // of a length: a code that errs by more misleads the walk

inline uint32_t first_lanes(size_t count) {
    return count < vector_lanes ? (1u << count) - 1 : (1u << vector_lanes) - 1;
}

uint64_t fingerprint(double* __restrict values, size_t dim, bool unit_length) {
    if (unit_length) to_unit_length(values, dim);
    uint64_t total = 0;
    for (size_t i = 0; i < dim; ++i) {
        const double value = values[i] + 0.0;  // loses the sign of a zero
        uint64_t bits = read<uint64_t>(&value) + i * 0x9e3779b97f4a7c15;
        bits = (bits ^ bits >> 32) * 0xbf58476d1ce4e5b9;
        bits = (bits ^ bits >> 29) * 0x94d049bb133111eb;
        total += bits ^ bits >> 32;
    }
    return total;
}

inline float scale_in(uint32_t word) {
    word &= ~cell_mask;
    return read<float>(&word);
}

// The scale leaves the code's error at right angles to the difference, so that keys are unbiased. A key is
// the squared length to the coded point less that of the error, and so errs in proportion to the length itself.
void encode_small(float* __restrict point, size_t dim, const uint8_t* centroid, uint32_t cell,
                  uint8_t* __restrict code) {
    const SmallCodes shape{nullptr, 0, dim};
    const size_t bytes = shape.bytes(), stride = shape.stride();
    float* __restrict centre = point + 2 * bytes, * __restrict levels = centre + 2 * bytes;
    const float centre_scale = centroid ? scale_in(read<uint32_t>(centroid + stride - 4)) : 0;
    for (size_t b = 0; b < bytes; ++b) {
        const uint8_t both = centroid ? centroid[b] : 0;
        centre[b] = centre_scale * ((both & 15) - 7.5f), centre[bytes + b] = centre_scale * ((both >> 4) - 7.5f);
    }
    for (size_t i = 0; i < dim; ++i) point[i] -= centre[i];
    const double squares = sum_of_squares(dim, [=](size_t i) { return double(point[i]); });
    double scale = 0, level_squares = 0;
    // A few large coordinates would be cut off, so they widen the spacing until the error is the usual one.
    for (double spacing = best_spacing * __builtin_sqrt(squares / dim) + 1e-30, left = 6; left--; spacing *= 1.3) {
        const float per_level = float(1 / spacing);
        for (size_t i = 0; i < dim; ++i) {
            const float level = point[i] * per_level + 8;
            levels[i] = int32_t(level < 0 ? 0 : level > 15 ? 15 : level) - 7.5f;
        }
        const double along = sum_of(dim, [=](size_t i) { return double(levels[i] * point[i]); });
        level_squares = sum_of_squares(dim, [=](size_t i) { return double(levels[i]); });
        scale = along > 0 ? squares / along : 0;
        if (scale * scale * (level_squares - dim * 1.2 * code_deviation * code_deviation) <= squares) break;
    }
    const float exact_scale = float(scale);
    const uint32_t word = ((read<uint32_t>(&exact_scale) + cell_mask / 2) & ~cell_mask) | cell;
    scale = scale_in(word);
    const double along = sum_of(dim, [=](size_t i) { return double(levels[i]) * (centre[i] + point[i]); });
    const double rest = centroid ? 2 * scale * along - squares : scale * scale * level_squares;
    if (dim % 2) levels[dim] = -7.5f;
    for (size_t b = 0; b < bytes; ++b) code[b] = int32_t(levels[b] + 7.5f) | int32_t(levels[bytes + b] + 7.5f) << 4;
    __builtin_memset(code + bytes, 0, stride - bytes);
    write(code + stride - 8, float(rest)), write(code + stride - 4, word);
}

void round_query(const float* __restrict point, size_t dim, RoundedQuery& query) {
    int32_t largest = 0;
    for (size_t i = 0; i < dim; ++i) {
        const int32_t size = read<int32_t>(point + i) & INT32_MAX;
        largest = size > largest ? size : largest;
    }
    const float unit = read<float>(&largest) / 127 + 1e-30f, per_unit = 1 / unit;
    int32_t sum = 0, squares = 0;
    const auto round = [&](const float* __restrict values, size_t count, int8_t* __restrict bytes) {
        for (size_t i = 0; i < count; ++i) {
            const int32_t whole = int32_t((values[i] * per_unit + 0x1.8p23f) - 0x1.8p23f);
            bytes[i] = int8_t(whole), sum += whole, squares += whole * whole;
        }
    };
    const size_t bytes = SmallCodes{nullptr, 0, dim}.bytes();
    round(point, bytes, query.low), round(point + bytes, dim - bytes, query.high);
    query.unit = unit, query.half_sum = 7.5f * sum;
    query.squares = unit * unit * squares, query.lost = unit * unit * dim / 12;
}

// A few rows on their way from codes to keys.
struct Products {
    alignas(64) int32_t dots[scored_at_once];
    alignas(64) float rests[scored_at_once];
    alignas(64) uint32_t words[scored_at_once];

    template <class RowAt, class FromCell>
    [[gnu::always_inline]] void fill(const RoundedQuery& query, const SmallCodes& codes, size_t count, RowAt row_at,
                                     FromCell from_cell) {
        const size_t bytes = codes.bytes(), stride = codes.stride();
        size_t first = 0;
        for (; first < count; first += 8) {
            const uint8_t* code[8];
#pragma GCC unroll 8
            for (size_t i = 0; i < 8; ++i) {
                code[i] = codes.data + stride * row_at(first + i < count ? first + i : first);
                const uint32_t word = words[first + i] = read<uint32_t>(code[i] + stride - 4);
                rests[first + i] = from_cell(word & cell_mask) + read<float>(code[i] + stride - 8);
            }
            eight_small_dots(query, code, bytes, dots + first);
        }
        for (; first % vector_lanes; ++first) dots[first] = words[first] = 0, rests[first] = 0;
    }

    Floats scales(size_t first) const { return Floats(read<Ints>(words + first) & int32_t(~cell_mask)); }

    // Of the query with the rows' differences from their centroids.
    Floats products(const RoundedQuery& query, size_t first) const {
        const Floats sums = __builtin_convertvector(read<Ints>(dots + first), Floats) - query.half_sum;
        return query.unit * scales(first) * sums;
    }

    // Never negative, infinite or NaN, whatever a file held.
    Floats squares(const RoundedQuery& query, size_t first, float less) const {
        const Floats values = read<Floats>(rests + first) - less - 2 * products(query, first);
        const Floats positive = values > 0 ? values : 0;
        return positive < 1e30f ? positive : 1e30f;
    }
};

template <bool as_products>
void to_centroids(const RoundedQuery& query, const SmallCodes& centroids, float* values) {
    Products products;
    for (size_t start = 0; start < centroids.rows; start += scored_at_once) {
        const size_t count = centroids.rows - start < scored_at_once ? centroids.rows - start : scored_at_once;
        products.fill(
            query, centroids, count, [=](size_t i) { return start + i; }, [&](uint32_t) { return query.squares; });
        for (size_t first = 0; first < count; first += vector_lanes)
            write(values + start + first, as_products ? products.products(query, first) : products.squares(query, first, 0));
    }
}

inline void append_to(KeyedRows& list, uint32_t lanes, Ints keys, Ints rows) {
    append(lanes, keys, list.keys + list.size);
    list.size += append(lanes, rows, list.rows + list.size);
}

void score(const Scoring& scoring, const SmallCodes& codes, const uint32_t* rows, size_t count, int32_t* floors,
           KeyedRows& frontier, KeyedRows& leaders) {
    const RoundedQuery& query = scoring.query;
    Products products;
    products.fill(
        query, codes, count, [=](size_t i) { return rows[i]; }, [&](uint32_t cell) { return scoring.by_cell[cell]; });
    // A key errs by twice each rounding's product with the difference, by their own product, and as floats do.
    const float of_query = query.lost / codes.dim, of_floats = query.squares * 0x1p-22f + 1e-18f;
    for (size_t first = 0; first < count; first += vector_lanes) {
        const Floats squares = products.squares(query, first, query.lost),
                     deviations = code_deviation * products.scales(first);
        const Floats of_row = deviations * deviations;
        const Floats errors = 2 * roots((squares + query.lost) * (of_row + of_query) + of_floats * of_floats);
        const Floats surely = squares - sure_deviations * errors;
        const Ints sharp = (errors < 2 * sharpest_blur * squares) & (surely > scoring.hidden);
        const Floats lowered = sharp ? squares - scoring.deviations * errors : surely;
        const Ints floor = Ints(lowered > 0 ? lowered : 0), keys = sharp ? Ints(squares) : blurred_key;
        const Ints numbers = read<Ints>(rows + first);
        write(floors + first, floor);
        const uint32_t wanted = lanes_within(floor, Ints{} + scoring.bound) & first_lanes(count - first);
        append_to(frontier, wanted & lanes_within(sharp, Ints{} - 1), floor, numbers);
        append_to(leaders, wanted & lanes_within(keys, Ints{} + (scoring.leading - 1)), keys,
                  lane_numbers() + int32_t(first));
    }
}

void score_products(const ProductScoring& scoring, const SmallCodes& codes, const uint32_t* rows, size_t count,
                    int32_t* keys) {
    const RoundedQuery& query = scoring.query;
    Products products;
    products.fill(
        query, codes, count, [=](size_t i) { return rows[i]; }, [](uint32_t) { return 0.f; });
    alignas(64) float of_cells[scored_at_once] = {};
    for (size_t i = 0; i < count; ++i) of_cells[i] = scoring.by_cell[products.words[i] & cell_mask];
    const float of_query = query.lost / codes.dim + 0x1p-40f;
    for (size_t first = 0; first < count; first += vector_lanes) {
        const Floats squares = read<Floats>(products.rests + first), deviations = code_deviation * products.scales(first);
        const Floats estimates = read<Floats>(of_cells + first) + products.products(query, first);
        Floats values = -estimates - scoring.deviations * roots(deviations * deviations + of_query * squares);
        if (scoring.inverse_length) {
            const Floats lengths = roots(squares + 1e-12f);
            values = (1 - 2 * scoring.inverse_length * estimates / roots(lengths)) / lengths;
        }
        const Ints bits = Ints(values > -3e38f ? values : -__builtin_inff());  // which a wild row's NaN becomes too
        write(keys + first, ((bits ^ (bits >> 31 & INT32_MAX)) >> 1) + (1 << 30));  // as rising_key
    }
}

int32_t least_key(const KeyedRows& rows) {
    Ints least = Ints{} + INT32_MAX;
    for (size_t first = 0; first < rows.size; first += vector_lanes)
        least = lane_numbers() < int32_t(rows.size - first) ? lower(least, read<Ints>(rows.keys + first)) : least;
    return least_lane(least);
}

size_t take(KeyedRows& frontier, int32_t taken, int32_t kept, uint32_t* rows) {
    KeyedRows left{frontier.keys, frontier.rows, 0};
    size_t count = 0;
    for (size_t first = 0; first < frontier.size; first += vector_lanes) {
        const Ints keys = read<Ints>(frontier.keys + first), numbers = read<Ints>(frontier.rows + first);
        const uint32_t used = first_lanes(frontier.size - first), near = lanes_within(keys, Ints{} + taken) & used;
        count += append(near, numbers, rows + count);
        append_to(left, lanes_within(keys, Ints{} + kept) & used & ~near, keys, numbers);
    }
    frontier.size = left.size;
    return count;
}

// The squared lengths from one candidate to all, where `wanted` is set.
inline void squares_from(const Thinning& thinning, size_t from, const int32_t* wanted, float* squares) {
    for (size_t first = 0; first < thinning.count; first += vector_lanes) {
        const Ints keys = read<Ints>(thinning.keys + first / panel_lanes * thinning.panel_stride + from * panel_lanes +
                                     first % panel_lanes);
        Floats values = thinning.bytes ? __builtin_convertvector(keys, Floats) : Floats(keys);
        if (!thinning.squares) values *= values;
        write(squares + first, values);
        const Ints doubted =
            ((values < thinning.trusted) | read<Ints>(thinning.clipped + first) | thinning.clipped[from]) &
            read<Ints>(wanted + first);
        for (uint32_t lanes = lanes_within(doubted, Ints{} - 1); lanes; lanes &= lanes - 1) {
            const size_t other = first + __builtin_ctz(lanes);
            squares[other] = thinning.true_squares(thinning.context, from, other);
        }
    }
}

constexpr float least_share = 0.25f * 0.25f;  // of a squared length; what is shorter leads to a near-copy

// Vamana's rule: take the nearest candidate for which no shorter link stands, where a link stands for the
// candidates that it is nearer to by some factor. That rises from 1 while there is room. A link to a
// near-copy stands for no distant candidate, since it would take a walk hardly any of the way.
class Chooser {
public:
    explicit Chooser(const Thinning& thinning) : thinning_(thinning) {
        for (size_t first = 0; first < thinning.count; first += vector_lanes)
            write(open_ + first, (places_from(first) > 0) & (places_from(first) < int32_t(thinning.count)));
        squares_from(thinning, 0, open_, own);
    }

    // Only the candidates within these squares can be chosen from now on.
    void forget_links(float within) {
        for (size_t first = 0; first < thinning_.count; first += vector_lanes)
            write(nearest_link_ + first, read<Floats>(own + first) > within ? Floats{} : Floats{} + __builtin_inff());
    }

    // Its place, or 0 if there is none.
    size_t next(float factor) const {
        constexpr int32_t place_mask = thinned_at_once - 1;
        Ints least = Ints{} + INT32_MAX;
        for (size_t first = 0; first < thinning_.count; first += vector_lanes) {
            const Floats squares = read<Floats>(own + first);
            const Ints free = read<Ints>(open_ + first) & (read<Floats>(nearest_link_ + first) * factor >= squares);
            least = free ? lower(least, (Ints(squares) & (INT32_MAX - place_mask)) | places_from(first)) : least;
        }
        const int32_t chosen = least_lane(least);
        return chosen == INT32_MAX ? 0 : chosen & place_mask;
    }

    void link(size_t place) {
        alignas(64) float from_link[thinned_at_once];
        for (size_t first = 0; first < thinning_.count; first += vector_lanes)
            write(open_ + first, read<Ints>(open_ + first) & (places_from(first) != int32_t(place)));
        squares_from(thinning_, place, open_, from_link);
        for (size_t first = 0; first < thinning_.count; first += vector_lanes) {
            const Floats squares = read<Floats>(own + first), held = read<Floats>(nearest_link_ + first);
            const Floats offered = read<Floats>(from_link + first);
            const Ints stands = (squares >= own[place]) & (squares * least_share <= own[place]) & (offered < held);
            write(nearest_link_ + first, stands ? offered : held);
        }
    }

    size_t open_within(float squares) const {
        size_t count = 0;
        for (size_t place = 1; place < thinning_.count; ++place) count += open_[place] && own[place] <= squares;
        return count;
    }

    alignas(64) float own[thinned_at_once];

private:
    static Ints places_from(size_t first) { return lane_numbers() + int32_t(first); }

    const Thinning& thinning_;
    alignas(64) float nearest_link_[thinned_at_once];
    alignas(64) int32_t open_[thinned_at_once];
};

// An original stands for all its noisy copies, but cannot link to them all. So very few links are joined by a second
// lot. And where distant rows have filled a list, the many near-copies left out take the places of the last chosen.
size_t thin(const Thinning& thinning, uint32_t* places, float* squares) {
    Chooser chooser(thinning);
    size_t count = 0;
    const auto choose_a_lot = [&](float within) {
        chooser.forget_links(within);
        for (const float factor : {1.f, thinning.widest, thinning.widest * thinning.widest}) {
            for (size_t place; count < thinning.most && (place = chooser.next(factor)); ++count)
                places[count] = place, squares[count] = chooser.own[place], chooser.link(place);
        }
    };
    choose_a_lot(__builtin_inff());
    if (count < fewest_links) return choose_a_lot(__builtin_inff()), count;
    const float near = squares[0] / least_share;
    size_t near_links = 0;
    for (size_t i = 0; i < count; ++i) near_links += squares[i] <= near;
    const size_t left_out = count == thinning.most && 2 * near_links < count ? chooser.open_within(near) : 0;
    if (left_out >= fewest_links) {
        count = fewest_links + left_out < count ? count - left_out : fewest_links;
        choose_a_lot(near);
    }
    return count;
}

constexpr LinkKernels link_kernels{fingerprint,        encode_small,   round_query, to_centroids<false>, score,
                                   to_centroids<true>, score_products, least_key,   take,                thin};

}  // namespace
}  // namespace kmlsh
