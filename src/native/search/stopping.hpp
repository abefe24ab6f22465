// Each query's own decision of how many cells to probe, under a recall target.
//
// A query orders the cells of all tables by their centroids' distance, leaving out those without an
// allowed row. From what it has seen it forecasts the log-odds that a neighbour lies beyond any
// place in that order, and goes on until they fall below a threshold. The forecast is linear in the
// signs below; its weights are fitted for each index, in _recall/forecasting.py.
//
// The odds never fall as the ball grows. A range query uses no sign from its hits, so a wider
// radius probes every cell that a narrower one does.
#pragma once

#include <array>
#include <utility>
#include <vector>

#include "search/sketches.hpp"

namespace kmlsh {

// The first four rise with the ball. They and the fifth must not get negative weights.
enum Sign {
    tail,       // the odds of the rows beyond, if a cell's worth falls exponentially with its key
    key_gap,    // minus the log of the next centroid's key less the first's, over the ball squared
    gap,        // minus how much farther the next centroid is than the first, in balls
    ball_size,  // the log of the ball over the first centroid's distance
    inward,     // how much nearer than usual the query is to the middle of the data, as an average is
    probes,     // the log of the cells up to this place
    few_probes, // how far that lies below what most queries need
    remoteness, // the log of the first centroid's key over the usual one: low where rows crowd
    remaining,  // the log of the share of the cells beyond it
    ahead,      // the log of how many times further it is than the query has gone
    lateness,   // how late in the order the hits were first met
    lone_votes, // the share of the hits that only one table has found
    constant,
    n_signs
};
using Signs = std::array<float, n_signs>;

struct Forecast {
    Signs weights;
    float temperature;  // the key, in squared balls, over which a cell's worth falls by e
    float usual_key;    // the log of a query's mean key to all centroids, for half of the queries
    float caution;      // the share by which the ball grows among the most cautious cells
    size_t shortlist;   // the cells that a query orders at first
    std::vector<double> sizes, stretches;  // at these ascending k or radii, the ball counts so many times over

    // The stretched size runs straight between two sizes, so it rises if theirs do.
    double stretch(double size) const {
        const size_t above = std::upper_bound(sizes.begin(), sizes.end(), size) - sizes.begin();
        if (above == 0 || above == sizes.size()) return stretches[above - (above > 0)];
        const double low = sizes[above - 1], high = sizes[above], along = (size - low) / (high - low);
        return ((1 - along) * low * stretches[above - 1] + along * high * stretches[above]) / size;
    }
};

// Within 0.001, and the same on every machine, which the C library's are not.
inline float rough_log(float x) {
    int32_t bits;
    std::memcpy(&bits, &x, sizeof bits);
    const float m = (bits & 0x7fffff) * 0x1p-23f;
    return 0.693147f * ((bits >> 23) - 127 + m + m * (1 - m) * (0.42086f - 0.15638f * m));
}

inline float rough_decay(float x) {  // exp(-x), for x up to 80
    const float octaves = 127 - 1.442695f * x, m = octaves - int32_t(octaves);
    const int32_t bits = int32_t((octaves - m * (1 - m) * (0.30411f + 0.07861f * m)) * 0x1p23f);
    float value;
    std::memcpy(&value, &bits, sizeof value);
    return value;
}

// The cells of all tables, numbered through, as one search sees them.
struct CellMap {
    Codes centroids;
    std::vector<uint32_t> vacant;    // the cells without an allowed row
    std::vector<float> rows;         // allowed ones, by cell
    std::vector<float> caution;      // by cell, from 0 to 1: it has taken in rows that it was not made for

    size_t n_occupied() const { return rows.size() - vacant.size(); }
};

struct Shell {
    uint32_t end;  // among the shortlist's cells
    float rows;
    float number;  // its keys begin at first_key + number^2 * unit
};

// A query's nearest cells, grouped into shells by key. Sorting within the shells would gain nothing.
struct Shortlist {
    static constexpr int n_shells = 64;
    std::vector<uint64_t> cells;  // each ranked with its key
    std::vector<Shell> shells;  // none is empty
    float first_key = 0, mean_key = 0, unit = 0;
    size_t length = 0;  // that was asked for
    size_t probed = 0;

    uint32_t cell(size_t place) const { return uint32_t(cells[place]); }

    void prefetch() const {
        for (size_t shell = 0; shell < shells.size(); shell += 5) prefetch_line(&shells[shell]);
        for (size_t place = 0; place < std::min<size_t>(cells.size(), 32); place += 8) prefetch_line(&cells[place]);
    }
};

// For fitting: the signs that a query saw for a place in its order, and in the end that order.
struct Trace {
    size_t depth;  // every query probes this many cells, whatever the forecast
    std::vector<uint32_t> queries, places;
    std::vector<float> signs;
};

class Stopper {
public:
    struct Seen {
        double ball = 0, stretched = 0;  // infinite until k rows are found
        float lateness = 0, lone_votes = 0;
    };

    Stopper(const CellMap& map, const Forecast& forecast, const Codes& queries, Trace* trace,
            const volatile uint8_t* cancelled)
        : map_(map), forecast_(forecast), queries_(queries), trace_(trace), cancelled_(cancelled),
          centroids_(queries, map.centroids), places_(map.rows.size()), kept_(map.rows.size() + block_rows) {}

    // Gives the query its first shortlist, or a longer one.
    void extend(uint32_t query, Shortlist& list) {
        stop_if(cancelled_);
        const size_t n_cells = map_.rows.size(), n_taken = std::min<size_t>(n_cells, 64);
        keys_ = centroids_.of(query, !list.length);
        if (!list.length) list.mean_key = 0;
        for (size_t i = 0, place = 0; !list.length && i < n_taken; ++i, place += n_cells / n_taken)
            list.mean_key += square_of(keys_[place]) * (1.f / n_taken);
        for (const uint32_t cell : map_.vacant) keys_[cell] = INT32_MAX;
        list.length = list.length ? 4 * list.length : forecast_.shortlist;
        const bool all = 3 * list.length >= 2 * map_.n_occupied();
        const int32_t limit = all ? INT32_MAX - 1 : kernels().limit_holding(keys_, n_cells, list.length);
        const size_t count = kernels().places_within(keys_, n_cells, limit, kept_.data());
        if (count > list.cells.size()) arrange(list, count);
    }

    static constexpr size_t too_short = SIZE_MAX;

    // How many cells the query should have probed after its next round, or `too_short`.
    // `in_rounds`: it will be asked again, so a long step may stop early to look.
    size_t advise(uint32_t query, const Shortlist& list, const Seen& seen, bool in_rounds) {
        const bool complete = list.cells.size() == map_.n_occupied();
        if (list.probed == map_.n_occupied()) return list.probed;
        if (std::isinf(seen.ball)) return first_end(list, 2 * list.probed + 1);
        if (seen.ball > 1e17) return first_end(list, map_.n_occupied());  // wider than all codes
        // The second half of a shortlist is there to show the tail.
        const auto first = shell_at(list, list.probed);
        const auto last = shell_at(list, complete ? list.cells.size() : list.cells.size() / 2);
        const Outlook outlook = outlook_of(list, seen);
        const size_t far = 3 * list.probed + 2;
        if (trace_) {
            const size_t farthest = in_rounds ? 3 * far : map_.n_occupied();
            if (!complete && last->end < farthest) return too_short;
            size_t noted = 0;
            for (auto shell = first; shell < last && shell->end <= farthest; ++shell)
                if (4 * shell->end >= 5 * noted) note(query, noted = shell->end, signs_at(list, outlook, shell));
            if (!in_rounds || list.probed >= trace_->depth) return list.probed;
            return first_end(list, std::min(far, list.cells.size()));
        }
        const auto falls_short = [&](const Shell& shell) {
            // By the triangle inequality, nothing is left beyond a gap of two balls.
            if (gap_to(list, (&shell)[1]) > 2.001 * seen.ball) return false;
            const Signs signs = signs_at(list, outlook, &shell);
            const float odds = std::inner_product(signs.begin(), signs.end(), forecast_.weights.begin(), 0.f);
            return odds > (!in_rounds || shell.end == list.probed ? 0 : shell.end > far ? look_first : -finish_well);
        };
        if (in_rounds && first < last && !falls_short(*first)) return first->end;
        const Shell *low = first + (in_rounds && first < last), *high = std::max(last, low);
        while (low < high) {
            const Shell* middle = low + (high - low) / 2;
            if (falls_short(*middle)) low = middle + 1;
            else high = middle;
        }
        return low < last || complete ? low->end : too_short;
    }

    // Calls `use` with each cell's place in the order, counted from 1; with 0 for those not probed.
    template <class Use>
    void with_places(const Shortlist& list, Use use) {
        for (uint32_t place = 0; place < list.probed; ++place) places_[list.cell(place)] = place + 1;
        use(places_);
        for (uint32_t place = 0; place < list.probed; ++place) places_[list.cell(place)] = 0;
    }

private:
    // In log-odds. Each round costs a batch a pass through memory, so steps aim past the threshold.
    static constexpr float look_first = 1, finish_well = 0.2f;

    struct Outlook {
        float ball;
        Signs signs;
        float before[Shortlist::n_shells], beyond[Shortlist::n_shells];  // worth up to each shell's end, and after
    };

    // The first shell that ends at this place or later, or else the last.
    static const Shell* shell_at(const Shortlist& list, size_t place) {
        const Shell* shells = list.shells.data();
        return std::partition_point(shells, shells + list.shells.size() - 1,
                                    [=](Shell shell) { return shell.end < place; });
    }

    size_t first_end(const Shortlist& list, size_t place) const {
        place = std::min(place, map_.n_occupied());
        return place <= list.cells.size() ? shell_at(list, place)->end : too_short;
    }

    static float gap_to(const Shortlist& list, const Shell& shell) {
        const float more = shell.number * shell.number * list.unit;
        return more / (std::sqrt(list.first_key + more) + std::sqrt(list.first_key) + 1e-30f);
    }

    Outlook outlook_of(const Shortlist& list, const Seen& seen) const {
        Outlook outlook;
        float caution = 0;
        for (size_t place = 0; place < std::min<size_t>(3, list.cells.size()); ++place)
            caution = std::max(caution, map_.caution[list.cell(place)]);
        const float ball = outlook.ball = float(std::max(seen.stretched, 1e-15)) * (1 + forecast_.caution * caution);
        outlook.signs[ball_size] = rough_log(std::clamp(ball / (std::sqrt(list.first_key) + 1e-30f), 0.02f, 50.f));
        outlook.signs[inward] = std::max(forecast_.usual_key - rough_log(list.mean_key + 1e-30f), 0.f);
        outlook.signs[remoteness] = std::clamp(rough_log(list.first_key + 1e-30f) - forecast_.usual_key, -5.f, 1.f);
        outlook.signs[lateness] = seen.lateness;
        outlook.signs[lone_votes] = seen.lone_votes;
        outlook.signs[constant] = 1;
        const float rate = std::min(list.unit / (forecast_.temperature * ball * ball), 40.f);
        const size_t count = list.shells.size();
        float worth[Shortlist::n_shells], total = 0;
        for (size_t shell = 0; shell < count; ++shell) {
            const float number = list.shells[shell].number;
            worth[shell] = list.shells[shell].rows * rough_decay(std::min(rate * number * (number + 1), 40.f));
        }
        for (size_t shell = 0; shell < count; ++shell) outlook.before[shell] = total += worth[shell];
        total = 0;
        for (size_t shell = count; shell--; total += worth[shell]) outlook.beyond[shell] = total;
        return outlook;
    }

    Signs signs_at(const Shortlist& list, const Outlook& outlook, const Shell* last) const {
        const size_t shell = last - list.shells.data();
        const float place = last->end, next = last[1].number;
        Signs signs = outlook.signs;
        signs[tail] = rough_log(outlook.beyond[shell] / outlook.before[shell] + 1e-6f);
        const float key_beyond = next * next * list.unit / (forecast_.temperature * outlook.ball * outlook.ball);
        signs[key_gap] = -rough_log(std::min(key_beyond, 1e3f) + 0.2f);
        signs[gap] = -std::min(gap_to(list, last[1]) / outlook.ball, 3.f);
        signs[probes] = rough_log(place);
        signs[few_probes] = std::min(signs[probes] - rough_log(forecast_.shortlist / 4.f), 0.f);
        signs[remaining] = rough_log(1 - place / map_.n_occupied());
        signs[ahead] = list.probed ? signs[probes] - rough_log(list.probed) : 0;
        return signs;
    }

    void note(uint32_t query, size_t place, const Signs& signs) {
        trace_->queries.push_back(query);
        trace_->places.push_back(place);
        trace_->signs.insert(trace_->signs.end(), signs.begin(), signs.end());
    }

    // The cells that were probed are the nearest, and stay in front.
    void arrange(Shortlist& list, size_t count) {
        squares_.resize(count), numbers_.resize(count);
        for (size_t i = 0; i < count; ++i) numbers_[i] = keys_[kept_[i]];
        int32_t low = INT32_MAX, high = 0;
        for (const int32_t key : numbers_) low = std::min(low, key), high = std::max(high, key);
        if (queries_.bias) std::copy(numbers_.begin(), numbers_.end(), squares_.begin());
        else std::memcpy(squares_.data(), numbers_.data(), count * sizeof(float));
        const float first = list.first_key = square_of(low), span = square_of(high) - first;
        constexpr float last = Shortlist::n_shells - 1;
        list.unit = span / (last * last);
        const float per_unit = span > 1e-30f ? 1 / list.unit : 0;
        for (size_t i = 0; i < count; ++i)
            numbers_[i] = int32_t(std::min(last, std::sqrt((squares_[i] - first) * per_unit)));
        uint32_t next[Shortlist::n_shells] = {};
        float rows[Shortlist::n_shells] = {};
        for (size_t i = 0; i < count; ++i) ++next[numbers_[i]], rows[numbers_[i]] += map_.rows[kept_[i]];
        Shell shells[Shortlist::n_shells];
        size_t n_shells = 0;
        for (uint32_t number = 0, end = 0; number < Shortlist::n_shells; ++number) {
            const uint32_t size = std::exchange(next[number], std::max<uint32_t>(end, list.probed));
            shells[n_shells] = {end += size, rows[number], float(number)};
            n_shells += size > 0;
        }
        list.shells.assign(shells, shells + n_shells);
        list.cells.resize(count);
        with_places(list, [&](const std::vector<uint32_t>& probed) {
            for (size_t i = 0; i < count; ++i)
                if (const uint32_t cell = kept_[i]; !list.probed || !probed[cell])
                    list.cells[next[numbers_[i]]++] = ranked(keys_[cell], cell);
        });
    }

    float square_of(int32_t key) const {
        float value = key;
        if (!queries_.bias) std::memcpy(&value, &key, sizeof value);
        return value;
    }

    const CellMap& map_;
    const Forecast& forecast_;
    const Codes queries_;
    Trace* const trace_;
    const volatile uint8_t* const cancelled_;
    CentroidKeys centroids_;
    std::vector<uint32_t> places_;
    int32_t* keys_ = nullptr;  // by cell, of the query in hand
    std::vector<uint32_t> kept_;
    std::vector<float> squares_;
    std::vector<int32_t> numbers_;
};

}  // namespace kmlsh
