// NumPy arrays at the border of the extension.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <stdexcept>
#include <vector>

#include "rows/bounds.hpp"

namespace kmlsh {

namespace nb = nanobind;

template <class T>
using Array = nb::ndarray<T, nb::c_contig, nb::device::cpu>;
using Matrix = nb::ndarray<nb::ro, nb::ndim<2>, nb::c_contig, nb::device::cpu>;
template <class T>
using Result = nb::ndarray<nb::numpy, T>;

inline void require(bool condition, const char* message) {
    if (!condition) throw std::invalid_argument(message);
}

// The data of an array that must hold `size` entries; null if it is None.
template <class T>
T* sized(const Array<T>& array, size_t size) {
    if (!array.is_valid()) return nullptr;
    require(array.size() == size, "an array has the wrong length");
    return array.data();
}

// A matrix, if it is given a number of columns.
template <class T>
Result<T> to_numpy(std::vector<T>&& values, size_t columns = 0) {
    auto* owned = new std::vector<T>(std::move(values));
    owned->reserve(1);  // so that even an empty array has an address
    nb::capsule owner(owned, [](void* vector) noexcept { delete static_cast<std::vector<T>*>(vector); });
    if (columns) return Result<T>(owned->data(), {owned->size() / columns, columns}, owner);
    return Result<T>(owned->data(), {owned->size()}, owner);
}

inline Vectors vectors_of(const Matrix& matrix) {
    using Code = nb::dlpack::dtype_code;
    const Code code = Code(matrix.dtype().code);
    const size_t bytes = matrix.itemsize();
    const int size_rank = __builtin_ctzll(bytes);
    const bool is_float = code == Code::Float;
    require(bytes <= 8 && (is_float || code == Code::Int || code == Code::UInt), "vectors must be real numbers");
    const int scalar = is_float ? int(Scalar::f16) + size_rank - 1 : 2 * size_rank + (code == Code::Int);
    return {static_cast<const char*>(matrix.data()), matrix.shape(0), matrix.shape(1), matrix.shape(1) * bytes,
            Scalar(scalar)};
}

// Their type tells their kind; see Codec.dtype in kmlsh/_rows/codec.py.
inline Codes codes_of(const Matrix& matrix, const Array<const int32_t>& bias) {
    const size_t rows = matrix.shape(0), width = matrix.shape(1);
    const bool bytes = matrix.dtype() == nb::dtype<int8_t>();
    const TileKind plain = matrix.dtype() == nb::dtype<uint32_t>()  ? TileKind::hamming
                           : matrix.dtype() == nb::dtype<int32_t>() ? TileKind::jaccard
                                                                    : TileKind::float_squares;
    require(width > 0 && rows < UINT32_MAX, "codes have an impossible shape");
    require(bytes ? width % 4 == 0 && width <= widest_bytes && bias.is_valid()
                  : is_of_bits(plain) || matrix.dtype() == nb::dtype<float>(),
            "codes must be 32-bit words, or int8 in fours with a bias");
    static const int32_t no_rows = 0;
    const int32_t* biases = !bytes ? nullptr : rows ? sized(bias, rows) : &no_rows;
    return {static_cast<const char*>(matrix.data()), biases, rows, width, width * matrix.itemsize(), false, plain};
}

using Indices = Array<const uint32_t>;
using Offsets = Array<const int64_t>;
using Doubles = Array<const double>;
using Flags = Array<const uint8_t>;
using Bias = Array<const int32_t>;
using Unlocked = nb::gil_scoped_release;

template <class Work>
auto unlocked(Work work) {
    Unlocked released;
    return work();
}

struct HeldCodes {
    Matrix matrix;
    Bias bias;
    Codes codes;
    HeldCodes(Matrix matrix, Bias bias, bool narrow) : matrix(matrix), bias(bias), codes(codes_of(matrix, bias)) {
        codes.narrow = narrow && codes.bias;
    }
};

void bind_rows(nb::module_& module);
void bind_search(nb::module_& module);
void bind_join(nb::module_& module);
void bind_links(nb::module_& module);

}  // namespace kmlsh
