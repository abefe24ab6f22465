// Entry points that pass over rows once: encoding, projecting, summing and grouping.
#include <numeric>
#include <string_view>

#include "bind/arrays.hpp"
#include "search/kmeans.hpp"

namespace kmlsh {
namespace {

template <class Code>
void encode(Matrix matrix, Doubles centre, double step, bool unit_length, bool lattice, bool narrow, bool rotated,
            Array<Code> codes, Array<double> errors, Array<uint8_t> clipped) {
    const Vectors vectors = vectors_of(matrix);
    const size_t rows = matrix.shape(0);
    require(codes.ndim() == 2 && codes.shape(0) == rows && codes.shape(1) >= vectors.dim, "codes do not fit");
    const Grid grid{sized(centre, vectors.dim), step, unit_length, lattice, narrow, rotated};
    double* error_of = sized(errors, rows);
    uint8_t* is_clipped = sized(clipped, rows);
    Unlocked unlocked;
    encode_rows(vectors, grid, codes.data(), codes.shape(1), error_of, is_clipped);
}

// Whether this is one plain, finite vector, which needs none of the slower checks of queries.
bool is_clean(nb::handle array, size_t dim) {
    nb::ndarray<nb::ro, nb::c_contig, nb::device::cpu> values;
    if (!nb::try_cast(array, values, false) || values.size() != dim || values.ndim() > 2 ||
        !values.ndim() || values.shape(values.ndim() - 1) != dim || uintptr_t(values.data()) % values.itemsize())
        return false;
    const auto all_within = [&](auto* first, auto largest) {
        int outside = 0;
        for (size_t i = 0; i < dim; ++i) outside |= !(std::abs(first[i]) <= largest);
        return !outside;
    };
    if (values.dtype() == nb::dtype<float>()) return all_within(static_cast<const float*>(values.data()), 3e38f);
    if (values.dtype() == nb::dtype<double>()) return all_within(static_cast<const double*>(values.data()), 3e38);
    return values.dtype().code == nb::dtype<int>().code || values.dtype().code == nb::dtype<unsigned>().code;
}

Result<int32_t> code_bias(Array<const int8_t> codes) {
    require(codes.ndim() == 2, "codes must be a matrix");
    std::vector<int32_t> bias(codes.shape(0));
    {
        Unlocked unlocked;
        for (size_t row = 0; row < bias.size(); ++row)
            bias[row] = kernels().bias(codes.data() + row * codes.shape(1), codes.shape(1));
    }
    return to_numpy(std::move(bias));
}

// (rows, basis rows - 1). The basis starts with a zero row, whose key is a row's squared length.
// The result is twice the dot product, less a constant for each column.
Result<int32_t> project(const HeldCodes& rows, const HeldCodes& basis) {
    require(rows.codes.bias && basis.codes.rows > 0, "projection needs byte codes and a basis");
    const size_t columns = basis.codes.rows - 1;
    std::vector<int32_t> products(rows.codes.rows * columns);
    {
        Unlocked unlocked;
        CentroidKeys to_basis(rows.codes, basis.codes);
        for (size_t row = 0; row < rows.codes.rows; ++row) {
            const int32_t *keys = to_basis.of(row, true), length = keys[0];
            for (size_t column = 0; column < columns; ++column) products[row * columns + column] = length - keys[column + 1];
        }
    }
    return to_numpy(std::move(products));
}

Result<double> sum_cells(const HeldCodes& held, Indices labels, size_t n_cells) {
    const uint32_t* cell_of = sized(labels, held.codes.rows);
    return to_numpy(unlocked([&] { return cell_sums(held.codes, nullptr, cell_of, held.codes.rows, n_cells); }));
}

void move_to_means(const HeldCodes& held, Indices labels, Array<uint8_t> centroids) {
    const Codes& codes = held.codes;
    require(centroids.ndim() == 2 && centroids.shape(1) == codes.stride, "the centroids do not fit");
    const uint32_t* cell_of = sized(labels, codes.rows);
    Unlocked unlocked;
    move_centroids(codes, nullptr, cell_of, codes.rows, reinterpret_cast<char*>(centroids.data()), centroids.shape(0));
}

nb::tuple group_rows(Indices labels, size_t n_cells) {
    std::vector<int64_t> offsets(n_cells + 2);
    std::vector<uint32_t> members(labels.size());
    {
        Unlocked unlocked;
        const uint32_t* cell_of = labels.data();
        for (size_t row = 0; row < members.size(); ++row) {
            if (cell_of[row] >= n_cells) damaged();
            ++offsets[cell_of[row] + 2];
        }
        std::partial_sum(offsets.begin(), offsets.end(), offsets.begin());
        for (size_t row = 0; row < members.size(); ++row) members[offsets[cell_of[row] + 1]++] = row;
        offsets.pop_back();
    }
    return nb::make_tuple(to_numpy(std::move(offsets)), to_numpy(std::move(members)));
}

// For each row, the first row with the same bytes.
Result<uint32_t> first_copies(Matrix matrix) {
    const Vectors vectors = vectors_of(matrix);
    std::vector<uint32_t> first(matrix.shape(0));
    {
        Unlocked unlocked;
        const auto bytes_of = [&](size_t row) {
            return std::string_view(vectors.data + row * vectors.stride, vectors.stride);
        };
        std::vector<uint64_t> hashes(first.size());
        for (size_t row = 0; row < first.size(); ++row) hashes[row] = std::hash<std::string_view>()(bytes_of(row));
        const size_t mask = (size_t(4) << (63 - __builtin_clzll(first.size() | 1))) - 1;
        std::vector<uint32_t> slots(mask + 1, UINT32_MAX);
        for (size_t row = 0; row < first.size(); ++row) {
            size_t slot = hashes[row] & mask;
            for (uint32_t seen; (seen = slots[slot]) != UINT32_MAX; slot = (slot + 1) & mask)
                if (hashes[seen] == hashes[row] && bytes_of(seen) == bytes_of(row)) break;
            first[row] = slots[slot] = std::min<uint32_t>(slots[slot], row);
        }
    }
    return to_numpy(std::move(first));
}

}  // namespace

void bind_rows(nb::module_& module) {
    using namespace nb::literals;
    nb::class_<HeldCodes>(module, "Codes").def(nb::init<Matrix, Bias, bool>(), "codes"_a, "bias"_a.none(), "narrow"_a = false);
    module.def("encode_bytes", encode<int8_t>);
    module.def("encode_floats", encode<float>);
    module.def("is_clean", is_clean);
    module.def("code_bias", code_bias);
    module.def("cell_sums", sum_cells);
    module.def("move_centroids", move_to_means, "codes"_a, "labels"_a, "centroids"_a.noconvert());
    module.def("group_rows", group_rows);
    module.def("first_copies", first_copies);
    module.def("project", project);
}

}  // namespace kmlsh
