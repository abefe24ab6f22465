// The searcher: stored rows, their tables and a way of probing them. It never changes, so any
// number of threads may use it. A batch takes queries through it, from routing to true distances.
#pragma once

#include <optional>
#include <vector>

#include "search/reach.hpp"
#include "search/stopping.hpp"
#include "search/top_k.hpp"
#include "search/within.hpp"

namespace kmlsh {

// The children of node i of the level above are the centroids from children[i] up to children[i + 1].
struct Level {
    Codes centroids;
    Cells children;
};

// Rows added since the cells were listed are the last ones stored, and have lists of their own.
struct Table {
    std::vector<Level> levels;
    Cells listed, recent;
    size_t n_listed;
    const uint32_t *listed_labels, *recent_labels;  // each row's cell; only stopping needs the first
    const double* caution;                          // by cell, or null; see CellMap
    const int8_t* origin;                           // of its sketches; null if it has none

    const Codes& leaves() const { return levels.back().centroids; }
    uint32_t label(uint32_t row) const { return row < n_listed ? listed_labels[row] : recent_labels[row - n_listed]; }
};

struct Probing {
    size_t n_probes;
    double reach;
    ReachRule rule;
    bool lossy;
    double margin;  // see sketches.hpp; with 0, a forecast's cells are scanned by the tile
    std::optional<Forecast> for_nearest, for_within;  // either replaces the first three
};

class Searcher {
public:
    Searcher(const CodedRows& stored, const Grid& grid, const Metric& metric, double rounding, std::vector<Table> tables,
             Probing probing, const uint8_t* allowed, const int64_t* ids)
        : stored(stored), grid(grid), metric(metric), rounding(rounding), tables(std::move(tables)),
          probing(std::move(probing)), allowed(allowed), ids(ids) {
        for (const Table& table : this->tables) first_cells.push_back(first_cells.back() + table.listed.count);
        if (this->probing.for_nearest || this->probing.for_within) map_cells();
        const auto sketched = [](const Table& table) { return table.origin != nullptr; };
        if (this->probing.margin > 0 && std::all_of(this->tables.begin(), this->tables.end(), sketched))
            rotator.emplace(stored.codes.width);
    }
    Searcher(const Searcher&) = delete;  // `map` may point into it

    const CodedRows stored;
    const Grid grid;
    const Metric& metric;
    const double rounding;  // the largest error of a stored code, in steps
    const std::vector<Table> tables;
    const Probing probing;
    const uint8_t* const allowed;
    const int64_t* const ids;
    std::vector<uint32_t> first_cells = {0};  // by table, when cells are numbered through
    CellMap map;
    std::optional<Rotator> rotator;  // if sketches are in use

    // The table of a cell that is numbered through.
    size_t table_of(uint32_t cell) const {
        size_t table = 0;
        while (cell >= first_cells[table + 1]) ++table;
        return table;
    }

private:
    void map_cells() {
        for (const Table& table : tables) {
            const Codes& leaves = table.leaves();
            centroids_.insert(centroids_.end(), leaves.data, leaves.data + leaves.rows * leaves.stride);
            if (leaves.bias) biases_.insert(biases_.end(), leaves.bias, leaves.bias + leaves.rows);
            for (size_t cell = 0; cell < leaves.rows; ++cell) {
                const size_t rows = n_allowed(table.listed, cell) + n_allowed(table.recent, cell);
                if (!rows) map.vacant.push_back(map.rows.size());
                map.rows.push_back(rows);
                map.caution.push_back(table.caution ? table.caution[cell] : 0);
            }
        }
        const Codes& like = tables[0].leaves();
        map.centroids = {centroids_.data(), like.bias ? biases_.data() : nullptr,
                         map.rows.size(), like.width, like.stride};
    }

    size_t n_allowed(const Cells& cells, size_t cell) const {
        if (!cells.count) return 0;
        const size_t start = cells.offsets[cell], end = cells.offsets[cell + 1];
        if (start > end || end > (cells.members ? cells.n_members : stored.codes.rows)) damaged();
        if (!allowed) return end - start;
        uint32_t count = 0;
        if (!cells.members)
            for (size_t row = start; row < end; ++row) count += allowed[row] != 0;
        for (size_t place = start; cells.members && place < end; ++place)
            count += cells.members[place] < stored.codes.rows && allowed[cells.members[place]];
        return count;
    }

    std::vector<char> centroids_;
    std::vector<int32_t> biases_;
};

class Batch {
public:
    // `errors` are the queries' own roundings. `homes` are their cells in the first table, if known.
    Batch(const Searcher& searcher, const CodedRows& queries, const double* errors, const ScanRules& rules,
          const double* hidden, const uint32_t* homes)
        : searcher(searcher), size(queries.codes.rows), slack_(errors, errors + size),
          comparison(queries, searcher.stored, searcher.metric, searcher.grid.step, slack_.data()), rules_(rules),
          homes_(searcher.tables.size()) {
        for (double& slack : slack_) slack += searcher.rounding;
        rules_.allowed = searcher.allowed;
        if (hidden) rules_.hidden = &hidden_.emplace(comparison, std::vector(hidden, hidden + size));
        if (homes) homes_[0].assign(homes, homes + size);
    }
    Batch(const Batch&) = delete;

    void search(TopK& top) {
        if (const auto& forecast = searcher.probing.for_nearest) {
            const double stretch = forecast->stretch(top.wanted());
            return follow(*forecast, top, true, [&](uint32_t query, const Shortlist& list, Stopper& stopper) {
                return seen_by(top, query, list, stopper, stretch);
            });
        }
        scan_reach(top, scan_homes(top));
    }

    template <class SomeWithin>
    void search(SomeWithin& within) {
        if (const auto& forecast = searcher.probing.for_within) {
            const double steps = comparison.steps(within.radius), stretched = steps * forecast->stretch(steps);
            return follow(*forecast, within, false, [&](uint32_t query, const Shortlist&, Stopper&) {
                return Stopper::Seen{comparison.ball(query, steps), comparison.ball(query, stretched)};
            });
        }
        scan_probes(within);
        scan_reach(within, std::vector(size, comparison.steps(within.radius)));
    }

    // Scans the fixed probes, widening until k rows are found. Returns each k-th distance, in steps.
    template <class Ranker>
    std::vector<double> scan_homes(Ranker& ranker) {
        scan_probes(ranker);
        std::vector<double> bounds(size);
        for (size_t count = 4, n_cells = searcher.tables[0].listed.count;; count *= 4) {
            std::vector<uint32_t> lacking;
            for (uint32_t query = 0; query < size; ++query)
                if (std::isinf(bounds[query] = ranker.bound(query))) lacking.push_back(query);
            if (lacking.empty() || count / 4 >= n_cells) return bounds;
            if (count > 256) count = n_cells;
            scan(ranker, 0, nearest_visits(0, lacking, count));
        }
    }

    template <class SomeReducer>
    void scan_reach(SomeReducer& reducer, const std::vector<double>& steps) {
        if (searcher.probing.rule == ReachRule::exact || searcher.probing.reach > 0)
            for (size_t table = 0; table < searcher.tables.size(); ++table)
                scan(reducer, table, reach_visits(table, steps.data()));
    }

    // The cells but its home that each query reaches, when its neighbours lie within so many steps.
    Visits reach_visits(size_t table, const double* steps) {
        if (searcher.tables[table].listed.count == 1) return {};
        const Probing& probing = searcher.probing;
        std::vector<double> reach(size);
        // A row within the ball has its centroid at most two radii farther than the query's own.
        for (uint32_t query = 0; query < size; ++query)
            reach[query] = unit_of_reach(query, steps[query]) * (probing.rule == ReachRule::exact ? 2 : probing.reach);
        return ReachProber(codes(), searcher.tables[table].leaves(), probing.rule)
            .probe(homes(table).data(), reach.data(), rules_.cancelled);
    }

    // The least `Probing::reach` with which each query probes each of its `columns` cells.
    std::vector<double> reach_needed(size_t table, const uint32_t* cells, size_t columns, const double* steps) {
        std::vector<double> needed(size * columns);
        ReachProber(codes(), searcher.tables[table].leaves(), searcher.probing.rule)
            .needed(homes(table).data(), cells, columns, needed.data());
        for (size_t i = 0; i < needed.size(); ++i) {
            // Where k duplicates shrink the ball to a point, they have been found already.
            const double unit = unit_of_reach(i / columns, steps[i / columns]);
            needed[i] = unit > 0 ? needed[i] / unit : 0;
        }
        return needed;
    }

    // Each query's home cell: the nearest child at each level.
    const std::vector<uint32_t>& homes(size_t table) {
        std::vector<uint32_t>& nodes = homes_.at(table);
        if (nodes.size() == size) return nodes;
        nodes.assign(size, 0);
        for (const Level& level : searcher.tables[table].levels)
            if (level.centroids.rows > 1)
                nodes = nearest_cells(codes(), level.centroids, level.children, to_each(nodes), rules_.cancelled);
        return nodes;
    }

    const Searcher& searcher;
    const size_t size;

private:
    std::vector<double> slack_;

public:
    Comparison comparison;
    std::optional<Visits> log;   // if set, takes every visit, with the cells numbered through
    std::optional<Trace> trace;  // if set, the log takes each query's whole shortlist instead
    bool dry = false;            // choose cells, but scan none

private:
    const Codes& codes() const { return comparison.queries.codes; }

    static Visits to_each(const std::vector<uint32_t>& cells) {
        Visits visits(cells.size());
        for (uint32_t query = 0; query < cells.size(); ++query) visits[query] = {query, cells[query]};
        return visits;
    }

    std::vector<uint32_t> all_queries() const {
        std::vector<uint32_t> queries(size);
        std::iota(queries.begin(), queries.end(), 0);
        return queries;
    }

    // What makes a reach a pure number: the rule's own side is a length, or a length cubed.
    double unit_of_reach(uint32_t query, double steps) const {
        const double ball = comparison.ball(query, steps);
        return searcher.probing.rule == ReachRule::by_density ? ball * ball * ball : ball;
    }

    template <class SomeReducer>
    void scan_probes(SomeReducer& reducer) {
        for (size_t table = 0; table < searcher.tables.size(); ++table) {
            scan(reducer, table, to_each(homes(table)));
            if (const size_t count = searcher.probing.n_probes; count > 1)
                scan(reducer, table, nearest_visits(table, all_queries(), count));
        }
    }

    // The `count` - 1 cells with the nearest centroids, beside each query's home.
    Visits nearest_visits(size_t table, const std::vector<uint32_t>& queries, size_t count) {
        const Codes& leaves = searcher.tables[table].leaves();
        const std::vector<uint32_t>& home = homes(table);
        count = std::min(count, leaves.rows);
        CentroidKeys centroids(codes(), leaves);
        std::vector<uint32_t> cells(leaves.rows + block_rows);
        std::vector<uint64_t> entries;
        Visits visits;
        for (const uint32_t query : queries) {
            stop_if(rules_.cancelled);
            const int32_t* keys = centroids.of(query, queries.size() == size);
            const int32_t limit = kernels().limit_holding(keys, leaves.rows, count);
            entries.clear();
            for (size_t i = 0, held = kernels().places_within(keys, leaves.rows, limit, cells.data()); i < held; ++i)
                if (cells[i] != home[query]) entries.push_back(ranked(keys[cells[i]], cells[i]));
            const auto end = entries.begin() + std::min(count - 1, entries.size());
            std::nth_element(entries.begin(), end, entries.end());
            for (auto entry = entries.begin(); entry < end; ++entry) visits.push_back({query, uint32_t(*entry)});
        }
        return visits;
    }

    template <class SomeReducer>
    void scan(SomeReducer& reducer, size_t number, const Visits& visits) {
        for (size_t i = 0; log && i < visits.size(); ++i)
            log->push_back({visits[i].query, visits[i].cell + searcher.first_cells[number]});
        run_tile(reducer, number, visits);
    }

    template <class SomeReducer>
    void run_tile(SomeReducer& reducer, size_t number, const Visits& visits) {
        if (visits.empty() || dry) return;
        const Table& table = searcher.tables[number];
        Scanner scanner(comparison.scale.kind, codes(), searcher.stored.codes, rules_, reducer);
        scanner.run(visits, table.listed);
        if (table.recent.count) scanner.run(visits, table.recent);
    }

    // With sketches each query runs to its end alone. The tile needs company, so its queries go round by round.
    template <class SomeReducer, class Look>
    void follow(const Forecast& forecast, SomeReducer& reducer, bool in_rounds, Look look) {
        Stopper stopper(searcher.map, forecast, codes(), trace ? &*trace : nullptr, rules_.cancelled);
        // Calls `probe` with the table, cell and key of each of a round's cells. Returns whether there were any.
        const auto round = [&](uint32_t query, Shortlist& list, auto probe) {
            if (!list.length) stopper.extend(query, list);
            size_t end;
            while ((end = stopper.advise(query, list, look(query, list, stopper), in_rounds)) == Stopper::too_short)
                stopper.extend(query, list);
            const size_t first = std::exchange(list.probed, end);
            for (size_t place = first; place < end; ++place) {
                const size_t table = searcher.table_of(list.cell(place));
                probe(table, list.cell(place) - searcher.first_cells[table], key_in(list.cells[place]));
            }
            return end > first;
        };
        std::vector<Visits> visits(searcher.tables.size());
        std::vector<Shortlist> lists(size);
        std::vector<uint32_t> active = all_queries();
        if (searcher.rotator || dry) active = sift_each(reducer, in_rounds, round, lists, visits);
        for (bool going_on = in_rounds || !searcher.rotator; !active.empty(); going_on = in_rounds) {
            for (size_t table = 0; table < visits.size(); ++table)
                run_tile(reducer, table, std::exchange(visits[table], {}));
            size_t n_active = 0;
            for (size_t turn = 0; going_on && turn < active.size(); ++turn) {
                const uint32_t query = active[n_active] = active[turn];
                lists[active[std::min(turn + 2, active.size() - 1)]].prefetch();
                const auto add = [&](size_t table, uint32_t cell, int32_t) { visits[table].push_back({query, cell}); };
                n_active += round(query, lists[query], add);
            }
            active.resize(n_active);
        }
        for (uint32_t query = 0; log && query < size; ++query)
            for (size_t place = 0; place < (trace ? lists[query].cells.size() : lists[query].probed); ++place)
                log->push_back({query, lists[query].cell(place)});
    }

    // Returns the queries that are left to the tile, with their next `visits`.
    template <class SomeReducer, class Round>
    std::vector<uint32_t> sift_each(SomeReducer& reducer, bool in_rounds, Round round, std::vector<Shortlist>& lists,
                                    std::vector<Visits>& visits) {
        std::optional<Sifter<SomeReducer>> sifter;
        if (!dry)
            sifter.emplace(*searcher.rotator, codes(), searcher.stored.codes, searcher.probing.margin, rules_, reducer);
        Shortlist list;
        const auto probe = [&](size_t number, uint32_t cell, int32_t key) {
            const Table& table = searcher.tables[number];
            for (const Cells* cells : {&table.listed, &table.recent})
                if (sifter && cells->count) sifter->add_cell(number, *cells, cell, key, float(key) == list.first_key);
        };
        std::vector<uint32_t> left;
        for (uint32_t query = 0; query < size; ++query) {
            list.cells.clear(), list.length = list.probed = 0;
            if (sifter) sifter->start(query);
            for (size_t table = 0; sifter && table < searcher.tables.size(); ++table)
                sifter->add_table(searcher.tables[table].origin);
            bool sifted = true;
            while (round(query, list, probe) && sifter && (sifted = sifter->scan(visits)) && in_rounds) {}
            if (!sifted) left.push_back(query);
            if (!sifted || log) lists[query] = list;
        }
        return left;
    }

    // A hit's votes need no second scan: its cell in each table is looked up among those probed.
    Stopper::Seen seen_by(TopK& top, uint32_t query, const Shortlist& list, Stopper& stopper, double stretch) const {
        const double bound = list.probed ? top.bound(query) : TopK::unbounded;
        if (std::isinf(bound)) return {bound};
        uint32_t rows[10];
        const size_t count = top.some_hits(query, rows, std::size(rows));
        float lateness = 0.1f, lone = 0.5f;
        stopper.with_places(list, [&](const std::vector<uint32_t>& places) {
            for (size_t hit = 0; hit < count; ++hit) {
                uint32_t first = list.probed, votes = 0;
                for (size_t number = 0; list.probed > 1 && number < searcher.tables.size(); ++number) {
                    const uint32_t cell = searcher.tables[number].label(rows[hit]) + searcher.first_cells[number];
                    if (const uint32_t place = places.at(cell)) first = std::min(first, place), ++votes;
                }
                const float share = float(first) / list.probed;
                lateness += share * std::sqrt(share);
                lone += votes < 2;
            }
        });
        return {comparison.ball(query, bound), comparison.ball(query, stretch * bound),
                rough_log(lateness / (count + 0.2f)), searcher.tables.size() > 1 ? lone / (count + 1) : 0};
    }

    ScanRules rules_;
    std::optional<Balls> hidden_;
    std::vector<std::vector<uint32_t>> homes_;  // by table, once routed
};

}  // namespace kmlsh
