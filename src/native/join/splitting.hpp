// Makes one table of a tree join: k-means on a few samples, again within each cluster, until the
// cells are small. No centroid is kept, since a self-join needs only each row's cell.
#pragma once

#include "join/local_codes.hpp"
#include "search/kmeans.hpp"

namespace kmlsh {

class Splitter {
public:
    // With a `radius`, in true distance, cells grow where balls are full. It is negative for kNN.
    Splitter(const Searcher& all, size_t cell_rows, double radius, uint64_t seed, const volatile uint8_t* cancelled)
        : all_(all), cell_rows_(cell_rows), radius_(radius), lots_{seed}, cancelled_(cancelled), hits_(routed_at_once) {
        const size_t count = all.stored.codes.rows;
        members.reserve(count);
        std::vector<uint32_t> rows(count + padding);
        std::iota(rows.begin(), rows.begin() + count, 0);
        split({all.stored.codes, all.grid.step, nullptr}, rows.data(), count, 0);
    }

    std::vector<int64_t> offsets = {0};
    std::vector<uint32_t> members;

private:
    static constexpr size_t padding = tile_rows + lookahead_rows, routed_at_once = 64;
    static constexpr size_t most_children = 64, samples_a_child = 16, lloyd_steps = 2;
    static constexpr int deepest = 32;

    // Row r of the codes is the stored row ids[r], or r.
    struct View {
        Codes codes;
        double step;
        const uint32_t* ids;
    };

    struct Crowding {
        size_t cell_rows = 0;            // several times the neighbours that a row has
        std::optional<uint32_t> centre;  // of a clump that lies among rows with none
    };

    void split(const View& view, const uint32_t* rows, size_t count, int depth) {
        stop_if(cancelled_);
        if (2 * count <= 3 * cell_rows_) return add_cell(view, rows, count);
        if (blurred(view.codes, rows, count) && split_zoomed(view, rows, count, depth)) return;
        const Crowding crowding = crowding_of(view, rows, count);
        if (crowding.centre && depth < deepest && split_off(*crowding.centre, view, rows, count, depth)) return;
        const size_t n_cells = (count + cell_rows_ / 2) / std::max(cell_rows_, crowding.cell_rows);
        if (n_cells < 2) return add_cell(view, rows, count);
        if (depth >= deepest) {  // copies, as far as codes can tell: a radius wants them all, and kNN any
            const size_t parts = radius_ < 0 ? n_cells : 1;
            for (size_t part = 0; part < parts; ++part)
                add_cell(view, rows + count * part / parts, count * (part + 1) / parts - count * part / parts);
            return;
        }
        const size_t n_children = fan_out(n_cells);
        std::vector<uint32_t> sorted(count + padding);
        std::vector<size_t> ends(n_children + 1);
        {
            std::vector<uint8_t> child(count);
            train(view.codes, rows, count, n_children);
            route(view.codes, rows, count, child.data());
            for (const uint8_t number : child) ++ends[number + 1];
            std::partial_sum(ends.begin(), ends.end(), ends.begin());
            for (size_t i = 0; i < count; ++i) sorted[ends[child[i]]++] = rows[i];
        }
        for (size_t number = 0, start = 0; number < n_children; start = ends[number++]) {
            const size_t size = ends[number] - start;
            if (size) split(view, &sorted[start], size, depth + (size == count ? deepest / 4 : 1));
        }
    }

    bool split_zoomed(const View& view, const uint32_t* rows, size_t count, int depth) {
        std::vector<uint32_t> ids(count), numbers(count + padding);
        for (size_t i = 0; i < count; ++i) ids[i] = view.ids ? view.ids[rows[i]] : rows[i], numbers[i] = i;
        LocalCodes local(all_);
        if (!local.zoom(ids.data(), count, view.step)) return false;
        split({local.codes, local.step, ids.data()}, numbers.data(), count, depth + 1);
        return true;
    }

    // A clump needs one large cell, and the rows around it do not. Its border differs from table to table.
    bool split_off(uint32_t centre, const View& view, const uint32_t* rows, size_t count, int depth) {
        const double steps = radius_in_steps(view) * (1.2 + lots_.below(64) / 128.0) +
                             (view.codes.bias ? std::sqrt(view.codes.width) : 0);
        const int32_t limit = euclidean_scale(view.codes).key_above(steps);
        std::vector<int32_t> keys(count + spare_keys);
        row_keys_for(view.codes)(bytes_of(view.codes, centre), view.codes, rows, count, keys.data());
        std::vector<uint32_t> parts[2];
        for (size_t i = 0; i < count; ++i) parts[keys[i] > limit].push_back(rows[i]);
        if (8 * parts[1].size() < parts[0].size()) return false;
        for (std::vector<uint32_t>& part : parts) {
            const size_t size = part.size();
            part.resize(size + padding);
            split(view, part.data(), size, depth + 1);
        }
        return true;
    }

    double radius_in_steps(const View& view) const { return all_.metric.length_at(radius_) / view.step; }

    void add_cell(const View& view, const uint32_t* rows, size_t count) {
        for (size_t i = 0; i < count; ++i) members.push_back(view.ids ? view.ids[rows[i]] : rows[i]);
        offsets.push_back(members.size());
    }

    // The same at each of the fewest levels that make so many cells.
    static size_t fan_out(size_t n_cells) {
        size_t levels = 1;
        for (size_t reached = most_children; reached < n_cells; reached *= most_children) ++levels;
        for (size_t children = 2;; ++children) {
            size_t reached = 1;
            for (size_t level = 0; level < levels; ++level) reached *= children;
            if (reached >= n_cells) return children;
        }
    }

    // From a few thousand pairs of these rows.
    Crowding crowding_of(const View& view, const uint32_t* rows, size_t count) {
        if (radius_ < 0) return {};
        const KeyScale scale(all_.metric.tile_for(view.codes), view.codes.width);
        uint32_t asking[panel_lanes], others[routed_at_once + padding] = {};
        for (uint32_t& row : asking) row = rows[lots_.below(count / 2) * 2];
        for (size_t i = 0; i < routed_at_once; ++i) others[i] = rows[lots_.below(count / 2) * 2 + 1];
        const Tile& tile = tile_for(scale.kind, view.codes, view.codes);
        Panel& panel = packed(tile, view.codes, asking, panel_lanes, 0);
        std::fill_n(panel.limit, panel_lanes, scale.key_above(radius_in_steps(view) + (view.codes.bias ? 1 : 0)));
        tile.sweep(panel, {&view.codes, others, routed_at_once, false, scratch_.data(), nullptr}, 0, routed_at_once, hits_);
        // Rounding, or short codes, can make rows seem near. So a few hits are held against their vectors.
        Comparison comparison(all_.stored, all_.stored, all_.metric, 1, nullptr);
        const auto id = [&](uint32_t row) { return view.ids ? view.ids[row] : row; };
        size_t n_hits = 0, n_true = 0;
        const size_t n_checked = std::min<size_t>(hits_.count, 12);
        for (size_t i = 0; i < hits_.count; ++i) n_hits += __builtin_popcount(hits_.lanes[i]);
        if (n_hits < 3) return {};
        for (size_t i = 0; i < n_checked; ++i) {
            const uint32_t row = asking[__builtin_ctz(hits_.lanes[i])], other = hits_.rows[hits_.slots[i]];
            n_true += comparison.true_distance(id(row), id(other)) <= radius_;
        }
        Crowding crowding{std::min(6 * count * (n_hits - 2) / (panel_lanes * routed_at_once) * n_true / n_checked, count), {}};
        // In a clump, the same few lanes hit every row that any of them hits.
        uint32_t any = 0;
        for (size_t i = 0; i < hits_.count; ++i) any |= hits_.lanes[i];
        const size_t n_lanes = __builtin_popcount(any);
        const bool tight = n_hits >= 16 && 10 * n_hits >= 7 * n_lanes * hits_.count && n_lanes < panel_lanes - 3;
        if (tight && row_keys_for(view.codes) && crowding.cell_rows > 2 * cell_rows_)
            crowding.centre = asking[__builtin_ctz(hits_.lanes[hits_.count / 2])];
        return crowding;
    }

    Panel& packed(const Tile& tile, const Codes& codes, const uint32_t* rows, int lanes, size_t number) {
        Panel& panel = panels_[number];
        packed_[number].resize(panel_size(codes)), scratch_.resize(tile_rows * (codes.width + 16));
        panel.data = packed_[number].data(), panel.lanes = lanes;
        tile.pack(codes, rows, panel);
        return panel;
    }

    void train(const Codes& codes, const uint32_t* rows, size_t count, size_t n_children) {
        const size_t n_samples = samples_a_child * n_children;
        std::vector<uint32_t> sample(n_samples + padding);
        for (size_t i = 0; i < n_samples; ++i) sample[i] = rows[lots_.below(count)];
        values_.resize(n_children * codes.stride / sizeof(float)), biases_.resize(n_children);
        char* values = reinterpret_cast<char*>(values_.data());
        centroids_ = {values, codes.bias ? biases_.data() : nullptr, n_children, codes.width, codes.stride, codes.narrow,
                      codes.plain};
        for (size_t child = 0; child < n_children; ++child)
            std::memcpy(values + child * codes.stride, codes.data + sample[child] * codes.stride, codes.stride);
        std::vector<uint8_t> labels(n_samples);
        for (size_t step = 0;; ++step) {
            for (size_t child = 0; codes.bias && child < n_children; ++child)
                biases_[child] = kernels().bias(bytes_of(centroids_, child), codes.width);
            if (step == lloyd_steps) return;
            route(codes, sample.data(), n_samples, labels.data());
            move_centroids(codes, sample.data(), labels.data(), n_samples, values, n_children);
        }
    }

    // The centroids take the lanes, so that the rows, which are many, need no packing.
    void route(const Codes& codes, const uint32_t* rows, size_t count, uint8_t* children) {
        const Tile& tile = tile_for(euclidean_scale(codes).kind, centroids_, codes);
        const size_t n_panels = (centroids_.rows + panel_lanes - 1) / panel_lanes;
        uint32_t numbers[most_children];
        std::iota(numbers, numbers + most_children, 0);
        for (size_t p = 0; p < n_panels; ++p) {
            const int lanes = std::min<size_t>(panel_lanes, centroids_.rows - p * panel_lanes);
            std::fill_n(packed(tile, centroids_, numbers + p * panel_lanes, lanes, p).limit, panel_lanes, INT32_MAX);
        }
        for (size_t first = 0; first < count; first += routed_at_once) {
            stop_if(cancelled_);
            const size_t taken = std::min(routed_at_once, count - first);
            int32_t least[routed_at_once], nearest[routed_at_once] = {};
            std::fill_n(least, routed_at_once, INT32_MAX);
            for (size_t p = 0; p < n_panels; ++p) {
                tile.sweep(panels_[p], {&codes, rows + first, taken, p == 0, scratch_.data(), nullptr}, 0, taken, hits_);
                kernels().nearest_lanes(hits_.keys, taken, panels_[p].lanes, p * panel_lanes, least, nearest);
            }
            std::copy_n(nearest, taken, children + first);
        }
    }

    const Searcher& all_;
    const size_t cell_rows_;
    const double radius_;
    Lots lots_;
    const volatile uint8_t* const cancelled_;
    HitBuffer hits_;
    Codes centroids_;
    std::vector<float> values_;
    std::vector<int32_t> biases_;
    std::vector<int16_t> scratch_;
    std::vector<LaneInts> packed_[most_children / panel_lanes];
    Panel panels_[most_children / panel_lanes] = {};
};

}  // namespace kmlsh
