// The extension's entry points. Each checks shapes, releases the GIL and runs one inner loop.
// src/kmlsh/_native.pyi describes them.
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <string_view>

#include "arrays.hpp"
#include "reach.hpp"
#include "scan.hpp"
#include "top_k.hpp"
#include "within.hpp"

using namespace kmlsh;
using namespace nb::literals;

namespace {

using Indices = Array<const uint32_t>;
using Offsets = Array<const int64_t>;
using Doubles = Array<const double>;
using Flags = Array<const uint8_t>;
using Bias = Array<const int32_t>;
using Unlocked = nb::gil_scoped_release;

struct HeldCodes {
    Matrix matrix;
    Bias bias;
    Codes codes;
    HeldCodes(Matrix matrix, Bias bias) : matrix(matrix), bias(bias), codes(codes_of(matrix, bias)) {}
    KeyScale euclidean() const { return {Comparison::kind_of(codes, Metric::euclidean), codes.width}; }
};

struct HeldRows {
    HeldCodes codes;
    Matrix vectors;
    Flags clipped;
    Rows view() const {
        require(vectors.shape(0) == codes.codes.rows, "vectors and codes differ in number");
        return {codes.codes, vectors_of(vectors), sized(clipped, codes.codes.rows)};
    }
};

// A batch of queries against the stored rows: what every reducer over rows starts from.
struct Batch {
    HeldRows queries, stored;
    Metric metric;
    double step;
    Doubles slack;
    Flags allowed;
    Indices own_rows;
    bool later_only;
    Flags cancelled;

    size_t n_queries() const { return queries.codes.codes.rows; }
    size_t n_stored() const { return stored.codes.codes.rows; }
    Comparison comparison() const {
        require(queries.vectors.shape(1) == stored.vectors.shape(1), "dimensions differ");
        return {queries.view(), stored.view(), metric, step, sized(slack, n_queries())};
    }
    ScanRules rules() const {
        require(own_rows.is_valid() || !later_only, "later_only needs own_rows");
        return {sized(allowed, n_stored()), sized(own_rows, n_queries()), later_only, sized(cancelled, 1)};
    }
};

template <class Reducer>
struct Search {
    Batch batch;
    Reducer reducer;
};

Cells cells_of(const Offsets& offsets, const Indices& members) {
    require(offsets.size() > 0, "offsets cannot be empty");
    if (!members.is_valid()) return {offsets.data(), offsets.size() - 1, nullptr, 0};
    return {offsets.data(), offsets.size() - 1, members.data(), members.size()};
}

template <class Reducer>
nb::class_<Search<Reducer>> bind_search(nb::module_& module, const char* name) {
    const auto scan = [](Search<Reducer>& search, Indices queries, Indices cells, Offsets offsets, Indices members) {
        const Visits visits{queries.data(), sized(cells, queries.size()), queries.size()};
        const Comparison& comparison = search.reducer.comparison;
        const Cells lists = cells_of(offsets, members);
        Unlocked unlocked;
        Scanner(comparison.scale.kind, comparison.queries.codes, comparison.stored.codes, search.batch.rules(),
                search.reducer).run(visits, lists);
    };
    return nb::class_<Search<Reducer>>(module, name)
        .def("scan", scan, "queries"_a, "cells"_a, "offsets"_a, "members"_a.none());
}

Result<uint32_t> nearest_cells(const HeldCodes& queries, const HeldCodes& centroids, size_t count, Indices nodes,
                               Offsets children, Flags cancelled) {
    require(count > 0, "count must be positive");
    const size_t n_queries = queries.codes.rows;
    std::vector<uint32_t> numbers(n_queries), cells(n_queries * count);
    const Visits visits{numbers.data(), sized(nodes, n_queries), n_queries};
    ScanRules rules;
    rules.cancelled = sized(cancelled, 1);
    {
        Unlocked unlocked;
        std::iota(numbers.begin(), numbers.end(), 0);
        NearestCells nearest(n_queries, count);
        Scanner(centroids.euclidean().kind, queries.codes, centroids.codes, rules, nearest)
            .run(visits, cells_of(children, {}));
        std::copy(nearest.best.begin(), nearest.best.end(), cells.begin());  // keeps the low halves
    }
    return to_numpy(std::move(cells));
}

nb::tuple cells_in_reach(const HeldCodes& queries, const HeldCodes& centroids, Indices homes, Doubles reach,
                         bool damped, Flags cancelled) {
    const size_t count = queries.codes.rows;
    ReachProber prober(centroids.euclidean(), queries.codes, centroids.codes);
    {
        Unlocked unlocked;
        prober.probe(sized(homes, count), sized(reach, count), damped, sized(cancelled, 1));
    }
    return nb::make_tuple(to_numpy(std::move(prober.queries)), to_numpy(std::move(prober.cells)));
}

Result<double> reach_needed(const HeldCodes& queries, const HeldCodes& centroids, Indices homes, Indices wanted) {
    const size_t count = queries.codes.rows;
    require(wanted.ndim() == 2 && wanted.shape(0) == count, "wanted must have a row for each query");
    std::vector<double> needed(wanted.size());
    {
        Unlocked unlocked;
        ReachProber(centroids.euclidean(), queries.codes, centroids.codes)
            .needed(sized(homes, count), wanted.data(), wanted.shape(1), needed.data());
    }
    return to_numpy(std::move(needed));
}

template <class Code>
void encode(Matrix matrix, Doubles centre, double step, bool unit_length, bool lattice, Array<Code> codes,
            Array<double> errors, Array<uint8_t> clipped) {
    const Vectors vectors = vectors_of(matrix);
    const size_t rows = matrix.shape(0);
    require(codes.ndim() == 2 && codes.shape(0) == rows && codes.shape(1) >= vectors.dim, "codes do not fit");
    const Grid grid{sized(centre, vectors.dim), step, unit_length, lattice};
    double* error_of = sized(errors, rows);
    uint8_t* is_clipped = sized(clipped, rows);
    Unlocked unlocked;
    const Kernels& loops = kernels();
    std::vector<double> values(vectors.dim);
    for (size_t row = 0; row < rows; ++row) {
        loops.load(vectors, row, values.data());
        Code* code = codes.data() + row * codes.shape(1);
        Encoded encoded;
        if constexpr (sizeof(Code) == 1) encoded = loops.encode_bytes(grid, values.data(), vectors.dim, code);
        else encoded = loops.encode_floats(grid, values.data(), vectors.dim, code);
        error_of[row] = encoded.error;
        is_clipped[row] = encoded.clipped;
    }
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

Result<double> cell_sums(const HeldCodes& held, Indices labels, size_t n_cells) {
    const Codes& codes = held.codes;
    const uint32_t* cell_of = sized(labels, codes.rows);
    std::vector<double> sums(n_cells * codes.width);
    {
        Unlocked unlocked;
        for (size_t row = 0; row < codes.rows; ++row) {
            require(cell_of[row] < n_cells, "a label is out of range");
            const void* code = codes.data + row * codes.stride;
            double* sum = &sums[cell_of[row] * codes.width];
            if (codes.bias) kernels().add_bytes(static_cast<const int8_t*>(code), codes.width, sum);
            else for (size_t i = 0; i < codes.width; ++i) sum[i] += static_cast<const float*>(code)[i];
        }
    }
    return to_numpy(std::move(sums));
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
        const auto bytes_of = [&](size_t row) { return std::string_view(vectors.data + row * vectors.stride, vectors.stride); };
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

void scatter_pairs(Offsets left, Offsets right, Doubles distances, Array<int64_t> next, Array<int64_t> out_ids,
                   Array<double> out_distances) {
    const size_t count = left.size(), room = out_ids.size(), n_rows = next.size();
    const int64_t *rows = left.data(), *ids = sized(right, count);
    const double* values = sized(distances, count);
    double* out_values = sized(out_distances, room);
    Unlocked unlocked;
    for (size_t i = 0; i < count; ++i) {
        require(size_t(rows[i]) < n_rows && size_t(next.data()[rows[i]]) < room, "a pair has no place");
        const int64_t place = next.data()[rows[i]]++;
        out_ids.data()[place] = ids[i];
        out_values[place] = values[i];
    }
}

void sort_rows(Offsets offsets, Array<int64_t> ids, Array<double> distances) {
    const size_t room = ids.size();
    double* values = sized(distances, room);
    Unlocked unlocked;
    std::vector<TopK::Neighbour> row;
    for (size_t i = 0; i + 1 < offsets.size(); ++i) {
        const size_t start = offsets.data()[i], end = offsets.data()[i + 1];
        require(start <= end && end <= room, "offsets are out of range");
        row.clear();
        for (size_t j = start; j < end; ++j) row.push_back({values[j], ids.data()[j]});
        std::sort(row.begin(), row.end());
        for (size_t j = start; j < end; ++j) {
            values[j] = row[j - start].distance;
            ids.data()[j] = row[j - start].id;
        }
    }
}

void bind_top_k(nb::module_& module) {
    using Self = Search<TopK>;
    bind_search<TopK>(module, "TopK")
        .def("__init__", [](Self* self, const Batch& batch, size_t k, Offsets ids, bool lossy) {
            require(k > 0, "k must be positive");
            new (self) Self{batch, TopK(batch.comparison(), k, sized(ids, batch.n_stored()), lossy)};
        }, "batch"_a, "k"_a, "ids"_a.noconvert().none(), "lossy"_a = false, nb::keep_alive<1, 4>())
        .def("bounds", [](Self& self) {
            std::vector<double> bounds(self.batch.n_queries());
            for (size_t query = 0; query < bounds.size(); ++query) bounds[query] = self.reducer.bound(query);
            return to_numpy(std::move(bounds));
        })
        .def("finish", [](Self& self) {
            std::vector<double> distances;
            std::vector<int64_t> ids;
            {
                Unlocked unlocked;
                self.reducer.finish(distances, ids);
            }
            return nb::make_tuple(to_numpy(std::move(distances)), to_numpy(std::move(ids)));
        });
}

void bind_within(nb::module_& module) {
    bind_search<ListWithin>(module, "ListWithin")
        .def("__init__", [](Search<ListWithin>* self, const Batch& batch, double radius, size_t max_hits) {
            new (self) Search<ListWithin>{batch, ListWithin(batch.comparison(), radius, max_hits)};
        })
        .def("finish", [](Search<ListWithin>& self, bool repeats, size_t min_votes) {
            ListWithin::Pairs pairs;
            {
                Unlocked unlocked;
                pairs = self.reducer.finish(repeats, min_votes);
            }
            return nb::make_tuple(to_numpy(std::move(pairs.queries)), to_numpy(std::move(pairs.rows)),
                                  to_numpy(std::move(pairs.distances)));
        });
    bind_search<CountWithin>(module, "CountWithin")
        .def("__init__", [](Search<CountWithin>* self, const Batch& batch, double radius, Doubles weights, double enough) {
            const double* weight_of = sized(weights, batch.n_stored());
            new (self) Search<CountWithin>{batch, CountWithin(batch.comparison(), radius, weight_of, enough)};
        }, "batch"_a, "radius"_a, "weights"_a.noconvert().none(), "enough"_a, nb::keep_alive<1, 4>())
        .def("totals", [](const Search<CountWithin>& self) { return to_numpy(std::vector(self.reducer.totals)); });
    bind_search<MergeWithin>(module, "MergeWithin")
        .def("__init__", [](Search<MergeWithin>* self, const Batch& batch, double radius, Array<uint32_t> parents) {
            const uint32_t* own_rows = batch.rules().own_rows;
            require(own_rows, "merging needs own_rows");
            new (self) Search<MergeWithin>{
                batch, MergeWithin(batch.comparison(), radius, own_rows, sized(parents, batch.n_stored()))};
        }, "batch"_a, "radius"_a, "parents"_a.noconvert(), nb::keep_alive<1, 4>());
}

}  // namespace

NB_MODULE(_native, module) {
    nb::set_leak_warnings(false);  // an index that lives until exit is no leak
    nb::exception<Cancelled>(module, "Cancelled");
    nb::exception<TooManyHits>(module, "TooManyHits");
    nb::enum_<Metric>(module, "Metric")
        .value("euclidean", Metric::euclidean)
        .value("cosine", Metric::cosine)
        .value("chebyshev", Metric::chebyshev);

    module.def("available_kernels", available_kernels);
    module.def("use_kernel", use_kernel);
    module.def("kernel", [] { return kernels().name; });

    nb::class_<HeldCodes>(module, "Codes").def(nb::init<Matrix, Bias>(), "codes"_a, "bias"_a.none());
    nb::class_<HeldRows>(module, "Rows")
        .def(nb::init<HeldCodes, Matrix, Flags>(), "codes"_a, "vectors"_a, "clipped"_a.none());
    nb::class_<Batch>(module, "Batch")
        .def(nb::init<HeldRows, HeldRows, Metric, double, Doubles, Flags, Indices, bool, Flags>(), "queries"_a,
             "stored"_a, "metric"_a, "step"_a, "slack"_a, "allowed"_a.none(), "own_rows"_a.none(), "later_only"_a,
             "cancelled"_a.none());
    bind_top_k(module);
    bind_within(module);

    module.def("nearest_cells", nearest_cells);
    module.def("cells_in_reach", cells_in_reach);
    module.def("reach_needed", reach_needed);
    module.def("encode_bytes", encode<int8_t>);
    module.def("encode_floats", encode<float>);
    module.def("code_bias", code_bias);
    module.def("cell_sums", cell_sums);
    module.def("group_rows", group_rows);
    module.def("first_copies", first_copies);
    module.def("scatter_pairs", scatter_pairs);
    module.def("sort_rows", sort_rows);
}
