// Entry points for links: small codes, choosing and changing links, and walking them.
#include <nanobind/stl/string.h>

#include "bind/arrays.hpp"
#include "join/thinning.hpp"
#include "search/product_walk.hpp"
#include "search/walk.hpp"

namespace kmlsh {
namespace {

using namespace nb::literals;
using Fingerprints = Array<const uint64_t>;
constexpr size_t list_words = sizeof(LinkList) / 4;

// For bits they have `bit_bytes`, and serve only to be counted.
SmallCodes small_codes(const Flags& codes, size_t dim, const Metric& metric, size_t bit_bytes) {
    const SmallCodes view{codes.data(), codes.ndim() == 2 ? codes.shape(0) : 0, dim};
    require(codes.ndim() == 2 && codes.shape(1) == (metric.takes_bits() ? bit_bytes : view.stride()),
            "the small codes do not fit");
    return view;
}

const LinkList* lists_in(const Indices& words) {
    require(words.ndim() == 2 && words.shape(1) == list_words, "the lists of links do not fit");
    return reinterpret_cast<const LinkList*>(words.data());
}

Result<uint8_t> encode_centroids(Array<const float> points) {
    require(points.ndim() == 2 && points.shape(1), "points must be a matrix");
    const size_t dim = points.shape(1), stride = SmallCodes{nullptr, 0, dim}.stride();
    std::vector<uint8_t> codes(points.shape(0) * stride);
    std::vector<float> point(3 * dim + 3);
    for (size_t row = 0; row < points.shape(0); ++row) {
        std::copy_n(points.data() + row * dim, dim, point.begin());
        kernels().links.encode(point.data(), dim, nullptr, 0, &codes[row * stride]);
    }
    return to_numpy(std::move(codes), stride);
}

struct HeldCodec {
    const Metric& metric;
    Doubles centre, spreads;
    Flags centroids;
    std::vector<double> zeros;
    SmallCodec codec;

    HeldCodec(const std::string& name, Doubles centre, double step, Flags centroids, Doubles spreads)
        : metric(Metric::named(name)),
          centre(centre),
          spreads(spreads),
          centroids(centroids),
          codec{{centre.data(), step, metric.unit_length, false, false, true},
                small_codes(centroids, centre.size(), metric, 4 * centre.size())} {
        if (const size_t width = centre.size(); metric.takes_bits())
            codec.bit_centroids = {reinterpret_cast<const char*>(centroids.data()), nullptr, codec.centroids.rows, width,
                                   4 * width, false, metric.plain_tile};
        require(spreads.is_valid() == metric.is_product(), "spreads are for inner products");
        if (metric.is_product()) {
            zeros.resize(centre.size());
            codec.origin = std::exchange(codec.grid.centre, zeros.data()), codec.spreads = sized(spreads, centre.size());
        }
        require(codec.centroids.rows - 1 <= cell_mask, "the centroids are too few or too many");
    }

    // Rows without a cell get the nearest.
    void encode(Matrix matrix, Array<uint32_t> cells, Array<uint8_t> codes, Array<uint64_t> fingerprints) const {
        const CodedRows rows{{}, nullptr, vectors_of(matrix)};
        const size_t count = rows.given.rows, n_cells = codec.centroids.rows;
        const size_t stride = metric.takes_bits() ? 0 : codec.centroids.stride();
        require_fitting(metric, rows.given);
        require(rows.given.dim == centre.size(), "dimensions differ");
        uint32_t* cell = sized(cells, count);
        uint8_t* code = sized(codes, count * stride);
        uint64_t* fingerprint = sized(fingerprints, count);
        Unlocked unlocked;
        SmallCoder coder;
        coder.start(codec);
        for (size_t row = 0; row < count; ++row) {
            fingerprint[row] = coder.load(rows.vector(row));
            if (cell[row] >= n_cells) {
                const int32_t* keys = reinterpret_cast<const int32_t*>(coder.route());
                const int32_t least = kernels().links.least_key({const_cast<int32_t*>(keys), nullptr, n_cells});
                cell[row] = std::find(keys, keys + n_cells, least) - keys;
            }
            coder.encode(cell[row], code + row * stride);
        }
    }
};

struct HeldLinkLists {
    Indices first, later, newest, older;
    size_t n_rows;
    LinkLists lists;

    HeldLinkLists(size_t n_rows, Indices first, Indices later, Indices newest, Indices older)
        : first(first), later(later), newest(newest), older(older), n_rows(n_rows), lists{lists_in(first), nullptr,
                                                                                          first.shape(0),  0,
                                                                                          nullptr,         nullptr} {
        require(later.is_valid() ? newest.is_valid() && older.is_valid() && newest.size() >= n_rows
                                 : n_rows == lists.n_first,
                "the lists of links do not fit");
        if (later.is_valid())
            lists = {lists.first, lists_in(later), lists.n_first, later.shape(0), newest.data(), older.data()};
    }

    Result<uint32_t> of(Indices rows) const {
        std::vector<uint32_t> words(rows.size() * list_words);
        {
            Unlocked unlocked;
            require_rows(rows.data(), rows.size(), n_rows);
            for (size_t i = 0; i < rows.size(); ++i)
                std::memcpy(&words[i * list_words], &lists.of(rows.data()[i]), sizeof(LinkList));
            for (size_t i = 0; i < rows.size(); ++i) require_rows(&words[i * list_words], most_links + 1, n_rows);
        }
        return to_numpy(std::move(words), list_words);
    }

    // The next row in each one's chain of copies that is alive; or else the row itself.
    Result<uint32_t> next_alive(Indices rows, Flags marks) const {
        std::vector<uint32_t> found(rows.data(), rows.data() + rows.size());
        const uint8_t* alive = sized(marks, n_rows);
        unlocked([&] {
            require_rows(found.data(), found.size(), n_rows);
            for (uint32_t& row : found) {
                for (uint32_t last = row, next, left = n_rows; left-- && (next = lists.of(last).next_copy) != last;
                     last = next) {
                    require_rows(&next, 1, n_rows);
                    if (alive[next]) row = next, left = 0;
                }
            }
        });
        return to_numpy(std::move(found));
    }
};

// Makes the later lists from `first` on the newest of these rows. Searches may be reading meanwhile.
void publish_lists(Indices rows, size_t first, Array<uint32_t> newest, Array<uint32_t> older) {
    require_rows(rows.data(), rows.size(), newest.size());
    require(first + rows.size() <= older.size(), "there is no room for the lists");
    for (size_t i = 0; i < rows.size(); ++i) {
        older.data()[first + i] = newest.data()[rows.data()[i]];
        __atomic_store_n(newest.data() + rows.data()[i], uint32_t(first + i + 1), __ATOMIC_RELEASE);
    }
}

void enter_fingerprints(Fingerprints entries, Array<uint64_t> into) {
    const FingerprintTable<uint64_t> table{into.data(), into.size()};
    Unlocked unlocked;
    for (size_t i = 0; i < entries.size(); ++i) {
        prefetch_line(table.entries + table.home(entries.data()[std::min(i + 16, entries.size() - 1)]));
        const size_t place = table.find(entries.data()[i], [](uint32_t) {});
        require(place < table.size, "the table of fingerprints is full");
        __atomic_store_n(table.entries + place, entries.data()[i], __ATOMIC_RELAXED);
    }
}

// Row rows[i] has the candidates near[i] and more[offsets[i]:offsets[i + 1]].
Result<uint32_t> thin_links(const Searcher& all, Indices rows, Indices near, Offsets offsets, Indices more, Flags alive,
                            size_t most, float widest, double span_step, Flags cancelled) {
    require(near.ndim() == 2 && near.shape(0) == rows.size() && 0 < most && most <= most_links,
            "the candidates do not fit");
    const int64_t* bounds = sized(offsets, rows.size() + 1);
    std::vector<uint32_t> words(rows.size() * list_words);
    static thread_local SeenRows seen;
    Thinner thinner(all, sized(alive, all.stored.codes.rows), most, widest, span_step, seen);
    const uint8_t* flag = sized(cancelled, 1);
    unlocked([&] {
        for (size_t i = 0; i < rows.size(); ++i) {
            stop_if(flag);
            thinner.start(rows.data()[i]);
            thinner.offer(near.data() + i * near.shape(1), near.shape(1));
            if (bounds) {
                require(0 <= bounds[i] && bounds[i] <= bounds[i + 1] && size_t(bounds[i + 1]) <= more.size(),
                        "offsets are out of range");
                thinner.offer(more.data() + bounds[i], bounds[i + 1] - bounds[i]);
            }
            const LinkList list = thinner.finish();
            std::memcpy(&words[i * list_words], &list, sizeof list);
        }
    });
    return to_numpy(std::move(words), list_words);
}

// For each row, the rows that link to it: offsets, and those.
nb::tuple reverse_links(Indices links) {
    require(links.ndim() == 2, "links must be a matrix");
    const size_t n_rows = links.shape(0), width = links.shape(1);
    std::vector<int64_t> offsets(n_rows + 2);
    std::vector<uint32_t> sources;
    const auto each_link = [&](auto visit) {
        for (uint32_t row = 0; row < n_rows; ++row)
            for (const uint32_t* link = links.data() + row * width; link < links.data() + (row + 1) * width; ++link)
                if (*link != row) visit(row, *link);
    };
    unlocked([&] {
        require_rows(links.data(), links.size(), n_rows);
        each_link([&](uint32_t, uint32_t target) { ++offsets[target + 2]; });
        std::partial_sum(offsets.begin(), offsets.end(), offsets.begin());
        sources.resize(offsets.back()), offsets.pop_back();
        each_link([&](uint32_t source, uint32_t target) { sources[offsets[target + 1]++] = source; });
    });
    return nb::make_tuple(to_numpy(std::move(offsets)), to_numpy(std::move(sources)));
}

struct HeldWalker {
    Matrix given, added;
    Indices places, entries, long_rows;
    Flags codes, alive, allowed;
    Fingerprints fingerprints;
    Offsets ids;
    Walker walker;

    HeldWalker(const HeldCodec& codec, const HeldLinkLists& lists, Matrix given, Matrix added, Indices places,
               Flags codes, Indices entries, Fingerprints fingerprints, Flags alive, Flags allowed, Offsets ids,
               double stretch, double hardest, double usual_spans, double misses, float deviations, size_t most_scored,
               Indices long_rows)
        : given(given),
          added(added),
          places(places),
          entries(entries),
          long_rows(long_rows),
          codes(codes),
          alive(alive),
          allowed(allowed),
          fingerprints(fingerprints),
          ids(ids),
          walker{{{},
                  nullptr,
                  vectors_of(given),
                  added.is_valid() ? vectors_of(added) : Vectors{},
                  sized(places, lists.n_rows)},
                 codec.metric,
                 codec.codec,
                 small_codes(codes, codec.centre.size(), codec.metric, 0),
                 entries.data(),
                 entries.size() / codec.codec.centroids.rows,
                 lists.lists,
                 {fingerprints.data(), fingerprints.size()},
                 sized(alive, lists.n_rows),
                 sized(allowed, lists.n_rows),
                 sized(ids, lists.n_rows),
                 {stretch, hardest, usual_spans, misses},
                 deviations,
                 most_scored,
                 long_rows.data(),
                 long_rows.size()} {
        const CodedRows& stored = walker.stored;
        require(stored.given.dim == walker.codes.dim && (!added.is_valid() || stored.added.dim == walker.codes.dim) &&
                    (stored.places || stored.given.rows + stored.added.rows == lists.n_rows) &&
                    walker.codes.rows == lists.n_rows && fingerprints.size(),
                "the walker's parts do not fit");
    }
};

// Some queries on their way through a walker.
struct Walks {
    const HeldWalker& held;
    Matrix queries;
    Indices own_rows;
    Doubles hidden;
    Flags cancelled;
    std::vector<uint32_t> work = {};  // each query's hops, and the rows that it scored

    template <class Ask>
    void each(Ask ask) {
        held.walker.metric.is_product() ? each_by<ProductWalk>(ask) : each_by<Walk>(ask);
    }

    template <class SomeWalk, class Ask>
    void each_by(Ask ask) {
        const Vectors vectors = vectors_of(queries);
        require(vectors.dim == held.walker.codes.dim, "dimensions differ");
        const uint32_t* own = sized(own_rows, vectors.rows);
        const double* within = sized(hidden, vectors.rows);
        const uint8_t* flag = sized(cancelled, 1);
        Unlocked unlocked;
        SomeWalk walk(held.walker, vectors, flag);
        work.clear();
        for (uint32_t query = 0; query < vectors.rows; ++query) {
            walk.ask(query, own ? own[query] : no_row, within ? within[query] : -1);
            ask(walk, query);
            if (flag) work.push_back(walk.n_hops), work.push_back(walk.n_scored);
        }
    }

    nb::tuple nearest(size_t k) {
        require(k > 0, "k must be positive");
        std::vector<double> distances(queries.shape(0) * k, INFINITY);
        std::vector<int64_t> ids(distances.size(), -1);
        each([&](auto& walk, uint32_t query) {
            size_t place = query * k;
            for (const Hit& hit : walk.nearest(k)) distances[place] = hit.distance, ids[place++] = hit.id;
        });
        return nb::make_tuple(to_numpy(std::move(distances), k), to_numpy(std::move(ids), k));
    }

    nb::tuple within(double radius, size_t, size_t max_hits) {
        std::vector<uint32_t> asking, rows;
        std::vector<double> distances;
        each([&](auto& walk, uint32_t query) {
            for (const Hit& hit : walk.within(radius))
                asking.push_back(query), rows.push_back(hit.row), distances.push_back(hit.distance);
            if (rows.size() > max_hits) throw TooManyHits();
        });
        return nb::make_tuple(to_numpy(std::move(asking)), to_numpy(std::move(rows)), to_numpy(std::move(distances)));
    }

    nb::tuple sorted_within(double radius) {
        std::vector<double> distances;
        std::vector<int64_t> ids;
        each([&](auto& walk, uint32_t) {
            std::vector<Hit>& hits = walk.within(radius);
            std::sort(hits.begin(), hits.end());
            distances.resize(hits.size()), ids.resize(hits.size());
            for (size_t i = 0; i < hits.size(); ++i) distances[i] = hits[i].distance, ids[i] = hits[i].id;
        });
        return nb::make_tuple(to_numpy(std::move(distances)), to_numpy(std::move(ids)));
    }

    nb::tuple surroundings(size_t count) {
        std::vector<uint32_t> counts, rows, vertices;
        each([&](auto& walk, uint32_t) {
            vertices.push_back(walk.vertex_of_copies());
            const size_t before = rows.size();
            if (vertices.back() == no_row) walk.surroundings(count, rows);
            counts.push_back(rows.size() - before);
        });
        return nb::make_tuple(to_numpy(std::move(counts)), to_numpy(std::move(rows)), to_numpy(std::move(vertices)));
    }
};

}  // namespace

void bind_links(nb::module_& module) {
    module.def("encode_centroids", encode_centroids);
    nb::class_<HeldCodec>(module, "SmallCodec")
        .def(nb::init<const std::string&, Doubles, double, Flags, Doubles>(), "metric"_a, "centre"_a, "step"_a,
             "centroids"_a, "spreads"_a.none())
        .def("encode", &HeldCodec::encode, "vectors"_a, "cells"_a.noconvert(), "codes"_a.noconvert(),
             "fingerprints"_a.noconvert());
    nb::class_<HeldLinkLists>(module, "LinkLists")
        .def(nb::init<size_t, Indices, Indices, Indices, Indices>(), "n_rows"_a, "first"_a, "later"_a.none(),
             "newest"_a.none(), "older"_a.none())
        .def("of", &HeldLinkLists::of)
        .def("next_alive", &HeldLinkLists::next_alive);
    module.def("publish_lists", publish_lists, "rows"_a, "first"_a, "newest"_a.noconvert(), "older"_a.noconvert());
    module.def("enter_fingerprints", enter_fingerprints, "entries"_a, "table"_a.noconvert());
    module.def("thin_links", thin_links, "stored"_a, "rows"_a, "near"_a, "offsets"_a.none(), "more"_a.none(),
               "alive"_a.none(), "most"_a, "widest"_a, "span_step"_a, "cancelled"_a);
    module.def("reverse_links", reverse_links);
    nb::class_<HeldWalker>(module, "Walker")
        .def(nb::init<const HeldCodec&, const HeldLinkLists&, Matrix, Matrix, Indices, Flags, Indices, Fingerprints,
                      Flags, Flags, Offsets, double, double, double, double, float, size_t, Indices>(),
             "codec"_a, "lists"_a, "given"_a, "added"_a.none(), "places"_a.none(), "codes"_a, "entries"_a,
             "fingerprints"_a, "alive"_a.none(), "allowed"_a.none(), "ids"_a.none(), "stretch"_a, "hardest"_a,
             "usual_spans"_a, "misses"_a, "deviations"_a, "most_scored"_a, "long_rows"_a, nb::keep_alive<1, 2>(),
             nb::keep_alive<1, 3>())
        .def("nearest",
             [](const HeldWalker& self, Matrix queries, size_t k) { return Walks{self, queries}.nearest(k); })
        .def("within", [](const HeldWalker& self, Matrix query, double radius, size_t) {
            require(query.shape(0) == 1, "there must be one query");
            return Walks{self, query}.sorted_within(radius);
        });
    nb::class_<Walks>(module, "Walks")
        .def(nb::init<const HeldWalker&, Matrix, Indices, Doubles, Flags>(), "walker"_a, "queries"_a,
             "own_rows"_a.none(), "hidden"_a.none(), "cancelled"_a, nb::keep_alive<1, 2>())
        .def("nearest", &Walks::nearest)
        .def("within", &Walks::within)
        .def("surroundings", &Walks::surroundings)
        .def("work", [](const Walks& self) { return to_numpy(std::vector(self.work), 2); });
}

}  // namespace kmlsh
