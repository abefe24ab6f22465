// The memory that a sweep of the tile needs from its caller.
#pragma once

#include <memory>
#include <stdexcept>
#include <vector>

#include "kernels.hpp"

namespace kmlsh {

inline void require_alike(const Codes& a, const Codes& b) {
    if (a.width != b.width || a.stride != b.stride) throw std::invalid_argument("the codes differ in kind");
}

// Room for a packed panel: two bytes a coordinate for byte codes, four for floats.
inline size_t panel_size(const Codes& codes) { return codes.bias ? codes.width / 2 + 4 : codes.width; }

// Room for the hits of one sweep. The keys start unset, since most of them are never touched.
class HitBuffer : public Hits {
public:
    explicit HitBuffer(size_t room) : keys_(new LaneInts[room + tile_rows]), words_(3 * (room + tile_rows)) {
        keys = keys_.get();
        rows = words_.data();
        slots = rows + room + tile_rows;
        lanes = slots + room + tile_rows;
    }

private:
    std::unique_ptr<LaneInts[]> keys_;
    std::vector<uint32_t> words_;
};

}  // namespace kmlsh
