// Entry points for searching: a searcher, its batches, and routing.
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "bind/arrays.hpp"
#include "search/searcher.hpp"

using namespace kmlsh;
using namespace nb::literals;

namespace {

// A "held" thing keeps alive the arrays that its plain twin points into.
struct HeldRows {
    HeldCodes codes;
    Flags clipped;
    Matrix given, added;
    Indices places;

    CodedRows view() const {
        const size_t count = codes.codes.rows;
        CodedRows rows{codes.codes, sized(clipped, count), vectors_of(given), {}, sized(places, count)};
        if (added.is_valid()) rows.added = vectors_of(added);
        require(!added.is_valid() || rows.added.dim == rows.given.dim, "dimensions differ");
        require(rows.places || rows.given.rows + rows.added.rows == count, "vectors and codes differ in number");
        return rows;
    }
};

Cells cells_of(const Offsets& offsets, const Indices& members = {}) {
    if (!offsets.is_valid()) return {nullptr, 0};
    require(offsets.size() > 1, "there must be a cell");
    if (!members.is_valid()) return {offsets.data(), offsets.size() - 1};
    return {offsets.data(), offsets.size() - 1, members.data(), members.size()};
}

struct HeldTable {
    std::vector<std::pair<HeldCodes, Offsets>> levels;
    Offsets offsets;
    Indices members;
    std::optional<HeldCodes> codes;
    Offsets recent_offsets;
    Indices recent_members;

    Table view(const Codes& stored) const {
        require(!levels.empty(), "the table has no centroids");
        const size_t n_cells = levels.back().first.codes.rows;
        Table table{{}, cells_of(offsets, members), cells_of(recent_offsets, recent_members)};
        for (const auto& [centroids, children] : levels) {
            require_alike(centroids.codes, stored);
            table.levels.push_back({centroids.codes, cells_of(children)});
        }
        require(table.listed.count == n_cells && (!table.recent.count || table.recent.count == n_cells),
                "the table's parts do not fit");
        if (codes) {
            require_alike(codes->codes, stored);
            require(members.is_valid() && codes->codes.rows == members.size(), "the table's codes do not fit");
            table.listed.codes = &codes->codes;
        }
        return table;
    }
};

struct HeldSearcher {
    HeldRows rows;
    Doubles centre;
    std::vector<HeldTable> tables;
    Flags allowed;
    Offsets ids;
    Searcher searcher;

    HeldSearcher(HeldRows rows, const std::string& metric, Doubles centre, double step, bool lattice, bool rotated,
                 double rounding, std::vector<HeldTable> held_tables, const Probing& probing, Flags allowed, Offsets ids)
        : rows(rows), centre(centre), tables(std::move(held_tables)), allowed(allowed), ids(ids),
          searcher(rows.view(),
                   {sized(centre, rows.given.shape(1)), step, Metric::named(metric).unit_length, lattice,
                    rows.codes.codes.narrow, rotated},
                   Metric::named(metric), rounding, views(), probing, sized(allowed, rows.codes.codes.rows),
                   sized(ids, rows.codes.codes.rows)) {}

    std::vector<Table> views() const {
        require(!tables.empty(), "there must be a table");
        std::vector<Table> found;
        for (const HeldTable& table : tables) found.push_back(table.view(rows.codes.codes));
        return found;
    }
};

struct HeldBatch {
    HeldRows queries;
    Indices own_rows;
    Flags cancelled;
    Batch batch;

    HeldBatch(const HeldSearcher& held, HeldRows queries, Doubles errors, Indices own_rows,
              Doubles hidden, Indices homes, Flags cancelled)
        : queries(queries), own_rows(own_rows), cancelled(cancelled),
          batch(held.searcher, queries.view(), sized(errors, count()),
                {nullptr, sized(own_rows, count()), nullptr, sized(cancelled, 1)}, sized(hidden, count()),
                sized(homes, count())) {
        require(queries.given.shape(1) == held.rows.given.shape(1), "dimensions differ");
    }

    size_t count() const { return queries.codes.codes.rows; }
};

// Encodes the queries too, so that one call takes them all the way.
template <class Work>
auto with_batch(const Searcher& searcher, const Vectors& vectors, Work work) {
    Codes codes = searcher.stored.codes;
    require(vectors.dim == searcher.stored.given.dim && codes.width >= vectors.dim, "dimensions differ");
    std::vector<float> room(vectors.rows * codes.stride / sizeof(float));
    std::vector<int32_t> biases(vectors.rows);
    std::vector<double> errors(vectors.rows);
    std::vector<uint8_t> clipped(vectors.rows);
    require_fitting(searcher.metric, vectors);
    encode_like(codes, vectors, searcher.grid, room.data(), biases.data(), errors.data(), clipped.data());
    codes.data = reinterpret_cast<char*>(room.data()), codes.rows = vectors.rows;
    if (codes.bias) codes.bias = biases.data();
    Batch batch(searcher, {codes, clipped.data(), vectors}, errors.data(), {}, nullptr, nullptr);
    return work(batch);
}

struct Lists {
    std::vector<double> distances;
    std::vector<int64_t> ids;
    nb::tuple to_python(size_t columns) {
        return nb::make_tuple(to_numpy(std::move(distances), columns), to_numpy(std::move(ids), columns));
    }
};

Lists nearest(Batch& batch, size_t k) {
    require(k > 0, "k must be positive");
    TopK top(batch.comparison, k, batch.searcher.ids, batch.searcher.probing.lossy);
    batch.search(top);
    Lists lists;
    top.finish(lists.distances, lists.ids);
    return lists;
}

ListWithin::Pairs within(Batch& batch, double radius, size_t min_votes, size_t max_hits) {
    ListWithin hits(batch.comparison, radius, max_hits);
    batch.search(hits);
    return hits.finish(batch.searcher.tables.size() > 1, min_votes);
}

Lists sorted_within(Batch& batch, double radius, size_t min_votes) {
    const ListWithin::Pairs pairs = within(batch, radius, min_votes, SIZE_MAX);
    std::vector<TopK::Neighbour> hits;
    for (size_t i = 0; i < pairs.rows.size(); ++i)
        hits.push_back({pairs.distances[i], batch.searcher.ids ? batch.searcher.ids[pairs.rows[i]] : pairs.rows[i], 0});
    std::sort(hits.begin(), hits.end());
    Lists lists;
    for (const auto& hit : hits) lists.distances.push_back(hit.distance), lists.ids.push_back(hit.id);
    return lists;
}

nb::tuple to_python(const Visits& visits) {
    std::vector<uint32_t> queries, cells;
    for (const Visit visit : visits) queries.push_back(visit.query), cells.push_back(visit.cell);
    return nb::make_tuple(to_numpy(std::move(queries)), to_numpy(std::move(cells)));
}

void bind_searcher(nb::module_& module) {
    const auto optional = [](const char* name) { return nb::arg(name).none() = nb::none(); };
    nb::class_<HeldRows>(module, "CodedRows")
        .def(nb::init<HeldCodes, Flags, Matrix, Matrix, Indices>(), "codes"_a, "clipped"_a.none(), "given"_a,
             optional("added"), optional("places"));
    nb::class_<HeldTable>(module, "Table")
        .def(nb::init<std::vector<std::pair<HeldCodes, Offsets>>, Offsets, Indices, std::optional<HeldCodes>, Offsets,
                      Indices>(),
             "levels"_a, "offsets"_a, optional("members"), optional("codes"), optional("recent_offsets"),
             optional("recent_members"));
    nb::class_<Probing>(module, "Probing")
        .def(nb::init<size_t, double, ReachRule, bool>(), "n_probes"_a = 1, "reach"_a = 0.0, "rule"_a = ReachRule::damped,
             "lossy"_a = false);
    nb::class_<HeldSearcher>(module, "Searcher")
        .def(nb::init<HeldRows, const std::string&, Doubles, double, bool, bool, double, std::vector<HeldTable>, const Probing&,
                      Flags, Offsets>(),
             "rows"_a, "metric"_a, "centre"_a, "step"_a, "lattice"_a, "rotated"_a, "rounding"_a, "tables"_a,
             "probing"_a, "allowed"_a.none(), "ids"_a.none())
        .def_ro("rows", &HeldSearcher::searcher)
        .def("nearest", [](const HeldSearcher& self, Matrix queries, size_t k) {
            const auto search = [=](Batch& batch) { return nearest(batch, k); };
            return unlocked([&] { return with_batch(self.searcher, vectors_of(queries), search); }).to_python(k);
        })
        .def("within", [](const HeldSearcher& self, Matrix query, double radius, size_t min_votes) {
            require(query.shape(0) == 1, "there must be one query");
            const auto search = [=](Batch& batch) { return sorted_within(batch, radius, min_votes); };
            return unlocked([&] { return with_batch(self.searcher, vectors_of(query), search); }).to_python(0);
        });
}

void bind_batch(nb::module_& module) {
    nb::class_<HeldBatch>(module, "Batch")
        .def(nb::init<const HeldSearcher&, HeldRows, Doubles, Indices, Doubles, Indices, Flags>(), "searcher"_a,
             "queries"_a, "errors"_a, "own_rows"_a.none(), "hidden"_a.none(), "homes"_a.none(),
             "cancelled"_a, nb::keep_alive<1, 2>())
        .def("homes", [](HeldBatch& self, size_t table) {
            return to_numpy(unlocked([&] { return self.batch.homes(table); }));
        })
        .def("nearest", [](HeldBatch& self, size_t k) {
            return unlocked([&] { return nearest(self.batch, k); }).to_python(k);
        })
        .def("within", [](HeldBatch& self, double radius, size_t min_votes, size_t max_hits) {
            auto pairs = unlocked([&] { return within(self.batch, radius, min_votes, max_hits); });
            return nb::make_tuple(to_numpy(std::move(pairs.queries)), to_numpy(std::move(pairs.rows)),
                                  to_numpy(std::move(pairs.distances)));
        })
        .def("count", [](HeldBatch& self, double radius, double enough) {
            CountWithin counter(self.batch.comparison, radius, enough);
            unlocked([&] { self.batch.search(counter); });
            return to_numpy(std::move(counter.totals));
        })
        .def("visits", [](HeldBatch& self, size_t k, double radius) {
            Batch& batch = self.batch;
            batch.log.emplace();
            batch.dry = !k;
            unlocked([&] {
                if (!k) return void(within(batch, radius, 1, 0));
                TopK top(batch.comparison, k, batch.searcher.ids, batch.searcher.probing.lossy);
                batch.search(top);
            });
            return to_python(*batch.log);
        })
        .def("reach_visits", [](HeldBatch& self, Doubles steps) {
            const double* radii = sized(steps, self.count());
            return to_python(unlocked([&] { return self.batch.reach_visits(0, radii); }));
        })
        .def("reach_needed", [](HeldBatch& self, Indices cells, Doubles steps) {
            require(cells.ndim() == 2 && cells.shape(0) == self.count(), "cells must have a row for each query");
            const double* radii = sized(steps, self.count());
            const size_t columns = cells.shape(1);
            const auto measure = [&] { return self.batch.reach_needed(0, cells.data(), columns, radii); };
            return to_numpy(unlocked(measure), columns);
        });
}

Result<uint32_t> route(const HeldCodes& queries, const HeldCodes& centroids, Indices nodes, Offsets children,
                       Flags cancelled) {
    Visits visits(queries.codes.rows);
    const uint32_t* node_of = sized(nodes, visits.size());
    for (uint32_t query = 0; query < visits.size(); ++query) visits[query] = {query, node_of[query]};
    return to_numpy(unlocked([&] {
        return nearest_cells(queries.codes, centroids.codes, cells_of(children), visits, sized(cancelled, 1));
    }));
}

}  // namespace

void kmlsh::bind_search(nb::module_& module) {
    nb::exception<Cancelled>(module, "Cancelled");
    nb::exception<TooManyHits>(module, "TooManyHits");
    nb::enum_<ReachRule>(module, "ReachRule")
        .value("exact", ReachRule::exact)
        .value("damped", ReachRule::damped)
        .value("by_density", ReachRule::by_density);
    bind_searcher(module);
    bind_batch(module);
    module.def("route", route);
}
