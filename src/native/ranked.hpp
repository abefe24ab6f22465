// Short lists of rows in the order of their keys. An entry is one integer, so ties go by row.
#pragma once

#include <cstdint>

namespace kmlsh {

constexpr uint64_t vacant = UINT64_MAX;  // after every entry

inline uint64_t ranked(int32_t key, uint32_t row) { return uint64_t(key) << 32 | row; }
inline int32_t key_in(uint64_t entry) { return int32_t(entry >> 32); }

}  // namespace kmlsh
