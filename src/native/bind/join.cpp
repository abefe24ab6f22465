// Entry points of the joins: making a table, joining some of its cells, and passing over the pairs.
#include "bind/arrays.hpp"
#include "join/edges.hpp"
#include "join/pairs_within.hpp"
#include "join/finalists.hpp"
#include "join/neighbourhoods.hpp"
#include "join/splitting.hpp"

namespace kmlsh {
namespace {

using namespace nb::literals;

// The rows at the places from `start` up to `stop` of a table's members. If that cuts a cell, they
// meet all of its later rows. With hosts they are guests, and meet those of their cell instead.
// `roles`, by stored row: 0 stays out, and of any pair one row must have `asks`; `across`, only one may.
struct Share {
    enum Role { met = 1, asks = 2 };
    static constexpr size_t guests_at_once = 2048;

    const Searcher& all;
    Offsets offsets;
    Indices members;
    Offsets host_offsets;
    Indices hosts;
    size_t start, stop;
    Flags roles, cancelled;

    size_t n_rows() const { return all.stored.codes.rows; }

    template <class Pairing>
    void run(Pairing& pairing, bool across = false) const {
        require(start <= stop && stop <= members.size() && offsets.size() &&
                offsets.data()[0] == 0 && size_t(offsets.data()[offsets.size() - 1]) == members.size() &&
                hosts.is_valid() == host_offsets.is_valid(), "the share does not fit");
        const uint8_t* role = sized(roles, n_rows());
        const int64_t *bounds = offsets.data(), *host_bounds = sized(host_offsets, offsets.size());
        const Meeting meeting = host_bounds ? Meeting::hosts : across ? Meeting::across : Meeting::all;
        CellJoiner joiner(all, sized(cancelled, 1));
        Unlocked unlocked;
        std::vector<uint32_t> ids;
        const auto take = [&](const Indices& rows, size_t from, size_t to, int wanted) {
            if (from > to || to > rows.size()) damaged();
            for (const uint32_t* row = rows.data() + from; row < rows.data() + to; ++row) {
                if (*row >= n_rows()) damaged();
                if ((role ? role[*row] : int(asks)) & wanted) ids.push_back(*row);
            }
            return ids.size();
        };
        size_t cell = std::upper_bound(bounds, bounds + offsets.size(), int64_t(start)) - bounds - 1;
        for (size_t first = start; first < stop;) {
            const size_t end = bounds[cell + 1];
            const size_t last = std::min({end, stop, host_bounds ? first + guests_at_once : end});
            for (const int guest_role : {asks, met}) {
                ids.clear();
                const size_t n_asking = guest_role == asks || host_bounds ? take(members, first, last, guest_role) : 0;
                if (!n_asking) continue;
                const int partners = guest_role == met ? asks : across ? met : asks | met;
                if (host_bounds) take(hosts, host_bounds[cell], host_bounds[cell + 1], partners);
                else take(members, last, end, partners & asks), take(members, bounds[cell], role ? end : bounds[cell], met);
                joiner.join(ids.data(), ids.size(), n_asking, meeting, pairing);
            }
            cell += (first = last) == end;
        }
    }

    EarlierTables earlier(const Indices& labels, size_t table) const {
        require(labels.ndim() == 2 && labels.shape(0) == n_rows() && table <= labels.shape(1), "the labels do not fit");
        return {labels.data(), labels.shape(1), table};
    }
};

struct HeldLists {
    Array<uint64_t> words;
    size_t k;
    int32_t trusted;
    uint64_t enough_votes;

    NearestLists view(const Searcher& all) const {
        require(words.ndim() == 2 && words.shape(0) == all.stored.codes.rows && 0 < k &&
                std::max(k, shortest_list) < words.shape(1), "the lists do not fit");
        return {words.data(), words.shape(1) - 1, k, trusted, enough_votes};
    }
};

nb::tuple split_rows(const Searcher& all, size_t cell_rows, double radius, uint64_t seed, Flags cancelled) {
    require(cell_rows > 1, "the rows cannot be split so");
    std::optional<Splitter> splitter;
    {
        const uint8_t* flag = sized(cancelled, 1);
        Unlocked unlocked;
        splitter.emplace(all, cell_rows, radius, seed, flag);
    }
    return nb::make_tuple(to_numpy(std::move(splitter->offsets)), to_numpy(std::move(splitter->members)));
}

void require_stored(const Searcher& all, const Indices& rows, bool or_none = false) {
    const auto outside = [&](uint32_t row) { return row >= all.stored.codes.rows && !(or_none && row == no_finalist); };
    if (std::any_of(rows.data(), rows.data() + rows.size(), outside)) damaged();
}

Wave wave_of(uint32_t number, uint32_t shift) {
    require(shift <= 8, "the wave is too thin");
    return {number, shift};
}

// Each place, and the end of the last.
size_t n_bounds(const Searcher& all, Wave wave) { return wave.place_of(all.stored.codes.rows) + 2; }

void find_listers(const Searcher& all, const HeldLists& held, uint32_t number, uint32_t shift, uint32_t start, uint32_t stop,
                  Array<int64_t> counts, Array<uint32_t> listers) {
    require(start <= stop && stop <= all.stored.codes.rows, "the rows do not fit");
    const Wave wave = wave_of(number, shift);
    const NearestLists lists = held.view(all);
    int64_t* by_place = sized(counts, n_bounds(all, wave));
    const size_t room = listers.is_valid() ? listers.size() : 0;
    Unlocked unlocked;
    note_listers(lists, wave, all.stored.codes.rows, start, stop, by_place, room ? listers.data() : nullptr, room);
}

Result<uint32_t> join_neighbourhoods(const Searcher& all, const HeldLists& held, uint32_t number, uint32_t shift, Indices rows,
                                     Offsets offsets, Indices listers, Flags cancelled) {
    const Wave wave = wave_of(number, shift);
    const NearestLists lists = held.view(all);
    const int64_t* bounds = sized(offsets, n_bounds(all, wave));
    const uint8_t* flag = sized(cancelled, 1);
    return to_numpy(unlocked([&] {
        require_stored(all, rows);
        std::vector<uint32_t> own;
        std::copy_if(rows.data(), rows.data() + rows.size(), std::back_inserter(own), [&](uint32_t row) { return wave.has(row); });
        const auto ahead = [&](size_t i) { return own[std::min(i, own.size() - 1)]; };
        NeighbourhoodJoiner joiner(all, lists, wave);
        for (size_t i = 0; i < own.size(); ++i) {
            stop_if(flag);
            prefetch_line(bounds + wave.place_of(ahead(i + 8))), lists.prefetch(ahead(i + 4));
            prefetch_line(listers.data() + std::min<size_t>(bounds[wave.place_of(ahead(i + 4))], listers.size()));
            const size_t first = bounds[wave.place_of(own[i])], end = bounds[wave.place_of(own[i]) + 1];
            if (first > end || end > listers.size()) damaged();
            if (!lists.finished(own[i])) joiner.add(own[i], listers.data() + first, end - first);
        }
        joiner.finish();
        return std::move(joiner.offers);
    }));
}

Result<uint32_t> pick_finalists(const Searcher& all, const HeldLists& held, Indices rows, const Searcher* full, int32_t full_trusted) {
    require(!full || (full->stored.codes.bias && full->stored.codes.rows == all.stored.codes.rows), "the full codes do not fit");
    const NearestLists lists = held.view(all);
    const size_t count = rows.size();
    FinalistPicker picker(all, lists, full, full_trusted);
    std::vector<uint32_t> finalists(count * lists.length);
    {
        Unlocked unlocked;
        require_stored(all, rows);
        for (size_t i = 0; i < count; ++i) {
            lists.prefetch(rows.data()[std::min(i + tile_rows, count - 1)]);
            picker.pick(rows.data()[i], &finalists[i * lists.length]);
        }
    }
    return to_numpy(std::move(finalists), lists.length);
}

nb::tuple measure(const Searcher& all, Indices rows, Indices finalists, size_t k) {
    require(finalists.ndim() == 2 && finalists.shape(0) == rows.size() && k, "the finalists do not fit");
    std::vector<double> distances(rows.size() * k);
    std::vector<uint32_t> ids(distances.size());
    {
        Unlocked unlocked;
        require_stored(all, rows), require_stored(all, finalists, true);
        measure_finalists(all, rows.data(), rows.size(), finalists.data(), finalists.shape(1), k, distances.data(), ids.data());
    }
    return nb::make_tuple(to_numpy(std::move(distances), k), to_numpy(std::move(ids), k));
}

Result<double> narrow_steps(Doubles differences) {
    require(differences.ndim() == 2, "differences must be a matrix");
    std::vector<double> steps(differences.shape(0));
    for (size_t row = 0; row < steps.size(); ++row)
        steps[row] = narrow_step(differences.data() + row * differences.shape(1), differences.shape(1));
    return to_numpy(std::move(steps));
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
        for (size_t j = start; j < end; ++j) row.push_back({values[j], ids.data()[j], 0});
        std::sort(row.begin(), row.end());
        for (size_t j = start; j < end; ++j) {
            values[j] = row[j - start].distance;
            ids.data()[j] = row[j - start].id;
        }
    }
}

Result<int64_t> kept_places(Offsets offsets, Offsets earlier, Doubles distances, double radius) {
    require(offsets.size() > 0, "there must be offsets");
    const double* apart = sized(distances, earlier.size());
    const auto choose = [&] { return first_kept(offsets.data(), offsets.size() - 1, earlier.data(), apart, earlier.size(), radius); };
    return to_numpy(unlocked(choose));
}

}  // namespace

void bind_join(nb::module_& module) {
    module.def("scatter_pairs", scatter_pairs);
    module.def("sort_rows", sort_rows);
    module.def("first_kept", kept_places);
    module.def("settle_rows", [](Indices later, Indices earlier, Array<uint8_t> fates) {
        const uint32_t* others = sized(earlier, later.size());
        unlocked([&] { settle_rows(later.data(), others, later.size(), fates.data(), fates.size()); });
    }, "later"_a, "earlier"_a, "fates"_a.noconvert());
    module.def("linkage", [](Offsets left, Offsets right) {
        return to_numpy(unlocked([&] { return linkage(left.data(), sized(right, left.size()), left.size()); }), 3);
    });
    nb::class_<Searcher>(module, "StoredRows");
    nb::class_<HeldLists>(module, "NearestLists")
        .def(nb::init<Array<uint64_t>, size_t, int32_t, uint64_t>(), "words"_a.noconvert(), "k"_a, "trusted"_a, "enough_votes"_a);
    module.def("split_rows", split_rows);
    module.def("find_listers", find_listers, "stored"_a, "lists"_a, "wave"_a, "shift"_a, "start"_a, "stop"_a,
               "counts"_a.noconvert(), "listers"_a.noconvert().none());
    module.def("join_neighbourhoods", join_neighbourhoods);
    module.def("take_offers", [](const Searcher& all, const HeldLists& held, Indices offers) {
        const NearestLists lists = held.view(all);
        Unlocked unlocked;
        take_offers(lists, all.stored.codes.rows, offers.data(), offers.size() / offer_words);
    });
    module.def("pick_finalists", pick_finalists, "filling"_a, "lists"_a, "rows"_a, "full"_a.none(), "full_trusted"_a);
    module.def("measure_finalists", measure);
    module.def("narrow_steps", narrow_steps);
    nb::class_<Share>(module, "Share")
        .def(nb::init<const Searcher&, Offsets, Indices, Offsets, Indices, size_t, size_t, Flags, Flags>(), "rows"_a,
             "offsets"_a, "members"_a, "host_offsets"_a.none(), "host_members"_a.none(),
             "start"_a, "stop"_a, "roles"_a.none(), "cancelled"_a, nb::keep_alive<1, 2>())
        .def("nearest", [](const Share& self, const HeldLists& lists, size_t depth, bool locking) {
            const NearestLists view = lists.view(self.all);
            require(depth == view.length || (!locking && 0 < depth && depth < view.length), "the depth does not fit");
            PairNearest pairing(self.all, view, depth, locking);
            self.run(pairing);
        })
        .def("within", [](const Share& self, double radius, Indices labels, size_t table, bool across, size_t max_hits) {
            ListPairs pairs(radius, self.earlier(labels, table), max_hits);
            self.run(pairs, across);
            return nb::make_tuple(to_numpy(std::move(pairs.left)), to_numpy(std::move(pairs.right)),
                                  to_numpy(std::move(pairs.distances)));
        })
        .def("count", [](const Share& self, double radius, Indices labels, size_t table, Doubles weights, double enough,
                         Array<double> totals) {
            CountPairs counter(radius, self.earlier(labels, table), sized(weights, self.n_rows()), enough,
                               sized(totals, self.n_rows()));
            self.run(counter);
        }, "radius"_a, "labels"_a, "table"_a, "weights"_a, "enough"_a, "totals"_a.noconvert())
        .def("merge", [](const Share& self, double radius, Array<uint32_t> parents) {
            MergePairs merger(radius, sized(parents, self.n_rows()));
            self.run(merger);
        }, "radius"_a, "parents"_a.noconvert());
}

}  // namespace kmlsh
