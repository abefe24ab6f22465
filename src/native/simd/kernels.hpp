// What each instruction set provides: the distance tile, and loops over the user's own values.
//
// The tile compares a panel of up to 32 queries, packed once, with 8 stored rows that are read
// where they lie. It yields keys: int32 values that rise with the distance between two codes.
// Files compiled with instruction-set flags keep all else in unnamed namespaces, so that the
// linker never hands their code to a processor that cannot run it.
#pragma once

#include <cstddef>
#include <cstdint>

#include "simd/link_kernels.hpp"

namespace kmlsh {

constexpr int panel_lanes = 32;
constexpr int tile_rows = 8;
constexpr int lookahead_rows = 2 * tile_rows;
constexpr size_t shortest_list = 8;  // that `insert` takes: one register of entries
constexpr size_t widest_bytes = 16384;  // of byte codes; the keys of wider ones could overflow
constexpr int32_t closed_lane = -1;  // a limit that no key meets

// *Narrow* byte codes can be multiplied and summed in 16 bits, which is much quicker on AVX2. No
// value is larger than the first number. In each chunk of coordinates, the even pairs and the odd
// pairs each form a vector no longer than the last, which leaves room for rounding a row and then a
// mean of rows: 181^2 < 2^15.
constexpr int narrow_value = 90;
constexpr size_t narrow_chunk = 128;
constexpr double narrow_length = 173;

// The empty statement stops GCC from deleting a function that does nothing but prefetch.
static inline void prefetch_line(const void* address) {
    __builtin_prefetch(address);
    asm volatile("");
}

enum class Scalar { u8, i8, u16, i16, u32, i32, u64, i64, f16, f32, f64 };

// Bytes: the key is the squared distance. Floats: the bits of the float32 squared distance, or of
// the largest difference, which order as integers because they are never negative. For products see
// `product_tile`, and for the rest bit_loops.hpp.
enum class TileKind { bytes, float_squares, float_maximum, float_products, hamming, jaccard };

constexpr float top_product = 2;  // of a unit vector and a code, but for the longest few

constexpr bool is_of_bits(TileKind kind) { return kind >= TileKind::hamming; }

struct Codes {
    const char* data;
    const int32_t* bias;  // bytes only: the sum of x * (x + 256), which undoes the queries' +128
    size_t rows;
    size_t width;   // coordinates a row; for bytes, padded with zeros to a multiple of 4
    size_t stride;  // bytes a row
    bool narrow = false;
    TileKind plain = TileKind::float_squares;  // if there is no bias: the tile that gives squared Euclidean lengths
};

static inline void prefetch_row(const Codes& codes, size_t row) {
    const char* code = codes.data + row * codes.stride;
    for (size_t byte = 0; byte < codes.stride; byte += 64) prefetch_line(code + byte);
    prefetch_line(code + codes.stride - 1);
}

static inline void prefetch_code(const Codes& codes, size_t row) {
    prefetch_row(codes, row);
    if (codes.bias) prefetch_line(codes.bias + row);
}

struct Vectors {
    const char* data;
    size_t rows;
    size_t dim;
    size_t stride;
    Scalar scalar;

    Vectors first() const { return {data, 1, dim, stride, scalar}; }
};

struct alignas(64) Panel {
    int32_t base[panel_lanes];   // bytes only: key = base + bias - 2 * dot(query + 128, row)
    int32_t limit[panel_lanes];  // keys up to this are hits
    void* data;                  // the packed codes, 64-byte aligned
    int lanes;
};

struct alignas(64) LaneInts {
    int32_t lane[panel_lanes];
};

// What a sweep has found. Each tile with a hit takes the next tile_rows slots.
struct TileHits {
    LaneInts* keys;   // by slot
    uint32_t* rows;   // by slot
    uint32_t* slots;  // those whose row hits a lane
    uint32_t* lanes;  // for each of these, one bit for each lane that it hits
    size_t count;     // of `slots` and `lanes`
};

struct Sweep {
    const Codes* codes;
    const uint32_t* rows;  // readable, with valid rows, for tile_rows + lookahead_rows past `end`
    size_t end;
    bool prefetch;
    void* scratch;              // room for tile_rows * (width + 16) int16
    const int32_t* row_limits;  // by stored row, or null: keys up to this are hits in any lane
    // The rows begin with the panel's own, which need meet only earlier lanes. Hits in other lanes then mean nothing.
    bool from_own_rows = false;
};

struct Tile {
    void (*pack)(const Codes& queries, const uint32_t* rows, Panel& panel);
    // Runs tiles from `position` on, until the end or until `room` slots are taken. Returns where it stopped.
    size_t (*sweep)(const Panel& panel, const Sweep& sweep, size_t position, size_t room, TileHits& hits);
};

// code = round((x - centre) / step), with x scaled to `unit_length` first.
struct Grid {
    const double* centre;
    double step;
    bool unit_length;
    bool lattice;  // centre + code * step is exact in float64, so a zero error can be trusted
    bool narrow = false;
    bool rotated = false;  // before rounding, so that a few wide columns do not coarsen the rest
};

struct Rounding {
    double error;  // how far rounding moved the row, in steps; 0 only if nothing was lost
    bool clipped;  // the code gives lower bounds on this row's distances, but no upper bounds
};

// To the first of the `vectors`. `query_squares` is the query's squared length, under a metric of unit length.
using TrueDistance = double (*)(const double* query, double query_squares, const Vectors& vectors);

// One query's keys to the listed rows, which are prefetched; to the first `count` if `rows` is null.
using RowKeys = void (*)(const int8_t* query, const Codes& codes, const uint32_t* rows, size_t count, int32_t* keys);

struct BitKernels {
    Tile tile;
    RowKeys keys;
    double (*distance)(const uint32_t* a, const uint32_t* b, size_t width);
};

struct Kernels {
    const char* name;
    Tile tiles[4];  // by TileKind, but for those of bits
    Tile narrow_tile;  // gives the keys of the first, where both sides are narrow
    // Counts in each lane the listed rows of `keys` that are within `limits`. Drops from the list,
    // and returns its new length, the rows with no lane within `keep`; `masks` gets those lanes.
    size_t (*count_within)(const LaneInts* keys, uint32_t* list, size_t length, const LaneInts& limits,
                           const LaneInts& keep, LaneInts& counts, uint32_t* masks);
    // Leaves in least[k - 1] a key for each lane that k of the listed rows are within, and seldom many more.
    void (*bound_kth)(const LaneInts* keys, const uint32_t* list, size_t length, size_t k, LaneInts* least);
    // Puts an entry into a sorted list, whose last one drops out. list[-1] must not be above it.
    // Returns false, and changes nothing, if the list has the entry's row already.
    bool (*insert)(uint64_t* list, size_t length, uint64_t entry);
    // Lowers each row's `least` key by its lanes, and notes as `nearest` which did, counting from `first`.
    void (*nearest_lanes)(const LaneInts* keys, size_t count, int lanes, int first, int32_t* least, int32_t* nearest);
    void (*load)(const Vectors& vectors, size_t row, double* values);
    double (*squared_length)(const double* values, size_t dim);
    TrueDistance euclidean, cosine, chebyshev, minus_product;
    uint32_t (*squared_byte_distance)(const uint8_t* a, const uint8_t* b, size_t dim);
    Rounding (*encode_bytes)(const Grid& grid, double* values, size_t dim, int8_t* code);
    Rounding (*encode_floats)(const Grid& grid, double* values, size_t dim, float* code);
    int32_t (*bias)(const int8_t* code, size_t width);
    void (*add_bytes)(const int8_t* code, size_t width, double* sums);

    // The rest serve one query at a time. What they write needs `spare_keys` entries of spare room.
    RowKeys byte_keys;
    // Writes each lane's keys in a row, `stride` apart.
    void (*keys_by_lane)(const LaneInts* keys, size_t count, int lanes, int32_t* by_lane, size_t stride);
    // A limit that `wanted` of the keys are within, and seldom a quarter more. None may be negative.
    int32_t (*limit_holding)(const int32_t* keys, size_t count, size_t wanted);
    size_t (*places_within)(const int32_t* keys, size_t count, int32_t limit, uint32_t* places);

    LinkKernels links;
    const BitKernels& (*bits)(TileKind kind);
};

extern const Kernels portable_kernels, avx2_kernels, avx512vnni_kernels;

// Chosen at run time, in dispatch.cpp.
const Kernels& kernels();
const Kernels* runnable_kernels(size_t rank);  // fastest first, then null
void use_kernels(const Kernels& chosen);

static inline const Tile& tile_for(TileKind kind, const Codes& queries, const Codes& rows) {
    if (is_of_bits(kind)) return kernels().bits(kind).tile;
    return queries.narrow && rows.narrow ? kernels().narrow_tile : kernels().tiles[int(kind)];
}

// Null for float codes, whose keys come from the tile alone.
static inline RowKeys row_keys_for(const Codes& codes) {
    return codes.bias ? kernels().byte_keys : is_of_bits(codes.plain) ? kernels().bits(codes.plain).keys : nullptr;
}

}  // namespace kmlsh
