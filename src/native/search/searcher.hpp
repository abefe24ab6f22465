// The searcher: stored rows, their tables and a way of probing them. It never changes, so any
// number of threads may use it. A batch takes queries through it, from routing to true distances.
#pragma once

#include <optional>
#include <vector>

#include "search/reach.hpp"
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

    const Codes& leaves() const { return levels.back().centroids; }
};

struct Probing {
    size_t n_probes;
    double reach;
    ReachRule rule;
    bool lossy;
};

class Searcher {
public:
    Searcher(const CodedRows& stored, const Grid& grid, const Metric& metric, double rounding, std::vector<Table> tables,
             Probing probing, const uint8_t* allowed, const int64_t* ids)
        : stored(stored), grid(grid), metric(metric), rounding(rounding), tables(std::move(tables)),
          probing(std::move(probing)), allowed(allowed), ids(ids) {
        for (const Table& table : this->tables) first_cells.push_back(first_cells.back() + table.listed.count);
    }

    const CodedRows stored;
    const Grid grid;
    const Metric& metric;
    const double rounding;  // the largest error of a stored code, in steps
    const std::vector<Table> tables;
    const Probing probing;
    const uint8_t* const allowed;
    const int64_t* const ids;
    std::vector<uint32_t> first_cells = {0};  // by table, when cells are numbered through
};

class Batch {
public:
    // `errors` are the queries' own roundings. `homes` are their cells in the first table, if known.
    Batch(const Searcher& searcher, const CodedRows& queries, const double* errors, const ScanRules& rules,
          const double* hidden, const uint32_t* homes)
        : searcher(searcher), size(queries.codes.rows), slack_(errors, errors + size),
          comparison(queries, searcher.stored, searcher.metric, searcher.grid.step, slack_.data()), rules_(rules),
          homes_(searcher.tables.size()) {
        for (double& slack : slack_) slack = searcher.metric.is_product() ? 0 : slack + searcher.rounding;
        rules_.allowed = searcher.allowed;
        if (hidden) rules_.hidden = &hidden_.emplace(comparison, std::vector(hidden, hidden + size));
        if (homes) homes_[0].assign(homes, homes + size);
    }
    Batch(const Batch&) = delete;

    void search(TopK& top) { scan_reach(top, scan_homes(top)); }

    template <class SomeWithin>
    void search(SomeWithin& within) {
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
        std::vector<uint32_t> cells(leaves.rows + spare_keys);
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
        if (visits.empty() || dry) return;
        const Table& table = searcher.tables[number];
        Scanner scanner(comparison.scale.kind, codes(), searcher.stored.codes, rules_, reducer);
        scanner.run(visits, table.listed);
        if (table.recent.count) scanner.run(visits, table.recent);
    }

    ScanRules rules_;
    std::optional<Balls> hidden_;
    std::vector<std::vector<uint32_t>> homes_;  // by table, once routed
};

}  // namespace kmlsh
