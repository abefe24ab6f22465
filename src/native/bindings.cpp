// The extension, and its entry points for searching.
// Each checks shapes, releases the GIL and runs one inner loop; src/kmlsh/_native.pyi describes them.
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "arrays.hpp"
#include "reach.hpp"
#include "routing.hpp"
#include "scan.hpp"
#include "shared_nearest.hpp"
#include "top_k.hpp"
#include "within.hpp"

using namespace kmlsh;
using namespace nb::literals;

namespace {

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
                         ReachRule rule, Flags cancelled) {
    const size_t count = queries.codes.rows;
    ReachProber prober(centroids.euclidean(), queries.codes, centroids.codes, rule);
    {
        Unlocked unlocked;
        prober.probe(sized(homes, count), sized(reach, count), sized(cancelled, 1));
    }
    return nb::make_tuple(to_numpy(std::move(prober.queries)), to_numpy(std::move(prober.cells)));
}

Result<double> reach_needed(const HeldCodes& queries, const HeldCodes& centroids, Indices homes, Indices wanted,
                            ReachRule rule) {
    const size_t count = queries.codes.rows;
    require(wanted.ndim() == 2 && wanted.shape(0) == count, "wanted must have a row for each query");
    std::vector<double> needed(wanted.size());
    {
        Unlocked unlocked;
        ReachProber(centroids.euclidean(), queries.codes, centroids.codes, rule)
            .needed(sized(homes, count), wanted.data(), wanted.shape(1), needed.data());
    }
    return to_numpy(std::move(needed));
}

template <class Reducer>
Result<double> bounds(Search<Reducer>& search) {
    std::vector<double> bounds(search.batch.n_queries());
    for (size_t query = 0; query < bounds.size(); ++query) bounds[query] = search.reducer.bound(query);
    return to_numpy(std::move(bounds));
}

void bind_top_k(nb::module_& module) {
    using Self = Search<TopK>;
    bind_search<TopK>(module, "TopK")
        .def("__init__", [](Self* self, const Batch& batch, size_t k, Offsets ids, bool lossy) {
            require(k > 0, "k must be positive");
            new (self) Self{batch, TopK(batch.comparison(), k, sized(ids, batch.n_stored()), lossy)};
        }, "batch"_a, "k"_a, "ids"_a.noconvert().none(), "lossy"_a = false, nb::keep_alive<1, 4>())
        .def("bounds", bounds<TopK>)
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

void bind_shared_nearest(nb::module_& module) {
    using Self = Search<SharedNearest>;
    bind_search<SharedNearest>(module, "SharedNearest")
        .def("__init__", [](Self* self, const Batch& batch, size_t k, size_t length, Array<uint64_t> words,
                            Array<int32_t> limits, bool both_ways) {
            const uint32_t* own_rows = batch.rules().own_rows;
            require(own_rows, "shared lists need own_rows");
            require(0 < k && k <= length && words.ndim() == 2 && words.shape(0) == batch.n_stored() &&
                    words.shape(1) > std::max(length, shortest_list), "the lists do not fit");
            const SharedLists lists{words.data(), sized(limits, batch.n_stored()), length, words.shape(1) - 1};
            new (self) Self{batch, SharedNearest(batch.comparison(), k, own_rows, lists, both_ways)};
        }, "batch"_a, "k"_a, "length"_a, "words"_a.noconvert(), "limits"_a.noconvert(), "both_ways"_a,
           nb::keep_alive<1, 5>(), nb::keep_alive<1, 6>())
        .def("bounds", bounds<SharedNearest>)
        .def("hand_to", [](const Self& self, Search<TopK>& top) {
            require(top.batch.n_queries() == self.batch.n_queries() && top.batch.n_stored() == self.batch.n_stored(),
                    "the batches differ");
            Unlocked unlocked;
            self.reducer.hand_to(top.reducer);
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
        .def("__init__", [](Search<CountWithin>* self, const Batch& batch, double radius, Doubles weights,
                            double enough) {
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
    nb::enum_<ReachRule>(module, "ReachRule")
        .value("exact", ReachRule::exact)
        .value("damped", ReachRule::damped)
        .value("by_density", ReachRule::by_density);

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
    bind_shared_nearest(module);
    bind_within(module);

    module.def("nearest_cells", nearest_cells);
    module.def("cells_in_reach", cells_in_reach);
    module.def("reach_needed", reach_needed);
    bind_row_loops(module);
}
