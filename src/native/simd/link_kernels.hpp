// What each instruction set provides for making links and walking them.
//
// A *small code* has four bits for each coordinate of a row's rotated difference from a centroid.
// Its byte b holds coordinate b in its low half and coordinate b + bytes in its high half. Its last
// eight bytes hold a float, and a word with the cell's number under the high bits of the row's scale.
//
// Keys here are the bits of squared lengths in float32, which order as integers.
#pragma once

#include <cstddef>
#include <cstdint>

namespace kmlsh {

constexpr uint32_t cell_mask = 0xfff;
constexpr size_t spare_keys = 16;  // of room after any list of keys or rows that a kernel reads or writes
constexpr size_t scored_at_once = 32;
constexpr size_t thinned_at_once = 128, fewest_links = 8;
constexpr int32_t blurred_key = -1;
constexpr float sure_deviations = 6;  // no code errs by more

struct SmallCodes {
    const uint8_t* data;
    size_t rows, dim;

    size_t bytes() const { return (dim + 1) / 2; }
    size_t stride() const { return (bytes() + 8 + 31) / 32 * 32; }
};

// A query's point is `unit` times these bytes. They are padded with zeros, so a code may be read to its end.
struct RoundedQuery {
    int8_t *low, *high;
    float unit, half_sum;  // the second is 7.5 times the sum of the bytes
    float squares, lost;   // the squared lengths of the rounded point, and of what rounding moved it by
};

// A row's *floor* lies `deviations` of its code's error under its key. If that error is too large a share
// of the key, or the row may be `hidden`, the key is blurred, and only the true distance will do.
struct Scoring {
    RoundedQuery query;
    const float* by_cell;  // the rounded query's squared length to each centroid
    float deviations, hidden;
    int32_t bound;    // rows with floors up to this join the frontier,
    int32_t leading;  // and those of them with keys under this are reported
};

// Under inner product, the float in a row's small code is its point's squared length. Its key rises with minus
// its product with the query, a unit vector, and allows for so many `deviations` of the code's error.
struct ProductScoring {
    RoundedQuery query;
    const float* by_cell;  // the rounded query's product with each centroid
    float deviations;
    float inverse_length;  // unless 0, keys rise with the length between inverted points, the query's being so long
};

// For a number of any sign. Like other keys it is never negative.
static inline int32_t rising_key(float value) {
    int32_t bits;
    __builtin_memcpy(&bits, &value, sizeof bits);
    return ((bits ^ (bits >> 31 & INT32_MAX)) >> 1) + (1 << 30);
}

// Rows with keys, in no order.
struct KeyedRows {
    int32_t* keys;
    uint32_t* rows;
    size_t size;
};

// The first candidate is the row whose links are chosen.
struct Thinning {
    const int32_t* keys;  // of the tile: by panel, then by candidate, then by lane
    size_t count, panel_stride;
    bool bytes, squares;     // what kind they are
    float trusted;           // a smaller squared length is mostly rounding
    const int32_t* clipped;  // by candidate, all bits or none
    float (*true_squares)(void* context, size_t a, size_t b);
    void* context;
    float widest;  // the last of the factors by which a link must be nearer to a candidate to stand for it
    size_t most;
};

struct LinkKernels {
    // The same for two rows if they are at distance 0. Under `unit_length` it scales the values to that.
    uint64_t (*fingerprint)(double* values, size_t dim, bool unit_length);
    // Overwrites the point. `centroid` is a small code itself, and null in making one.
    void (*encode)(float* point, size_t dim, const uint8_t* centroid, uint32_t cell, uint8_t* code);
    void (*round_query)(const float* point, size_t dim, RoundedQuery& query);
    void (*to_centroids)(const RoundedQuery& query, const SmallCodes& centroids, float* squares);
    // Takes up to `scored_at_once` rows.
    void (*score)(const Scoring& scoring, const SmallCodes& codes, const uint32_t* rows, size_t count, int32_t* floors,
                  KeyedRows& frontier, KeyedRows& leaders);
    void (*to_centroid_products)(const RoundedQuery& query, const SmallCodes& centroids, float* products);
    void (*score_products)(const ProductScoring& scoring, const SmallCodes& codes, const uint32_t* rows, size_t count,
                           int32_t* keys);
    int32_t (*least_key)(const KeyedRows& rows);
    // Moves the rows with keys up to `taken` out, and returns their number. Drops those over `kept`.
    size_t (*take)(KeyedRows& frontier, int32_t taken, int32_t kept, uint32_t* rows);
    // Chooses links, and returns their number: their places among the candidates, and their squared lengths.
    size_t (*thin)(const Thinning& thinning, uint32_t* places, float* squares);
};

}  // namespace kmlsh
