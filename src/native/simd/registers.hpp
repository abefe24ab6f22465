// Vectors as wide as the registers. The including file defines `vector_bytes`, their width, first.
#pragma once

#include <cstdint>

namespace kmlsh {
namespace {

constexpr int vector_lanes = vector_bytes / 4;
typedef float Floats __attribute__((vector_size(vector_bytes)));
typedef int32_t Ints __attribute__((vector_size(vector_bytes)));

// One bit for each lane in which key <= limit; defined by the including file.
inline uint32_t lanes_within(Ints keys, Ints limits);
inline void transpose(Ints (&words)[vector_lanes]);  // likewise
// Writes the values of these lanes, and perhaps more after them. Returns their number. Likewise.
inline size_t append(uint32_t lanes, Ints values, void* list);

// Registers meet memory only through these two. A cast pointer would promise an alignment, and
// compilers differ on where an attribute that lowers it survives.
template <class Vector>
inline Vector read(const void* address) {
    Vector values;
    __builtin_memcpy(&values, address, sizeof values);
    return values;
}

template <class Vector>
inline void write(void* address, Vector values) { __builtin_memcpy(address, &values, sizeof values); }

inline Ints vector_at(const int32_t* lanes, int first) { return read<Ints>(lanes + first); }

inline Ints lane_numbers() {
    static constexpr int32_t numbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return read<Ints>(numbers);
}

inline Ints lower(Ints a, Ints b) { return a < b ? a : b; }
inline Ints higher(Ints a, Ints b) { return a > b ? a : b; }

}  // namespace
}  // namespace kmlsh
