// Chooses among the instruction sets at run time.
#include <atomic>
#include <vector>

#include "simd/kernels.hpp"

namespace kmlsh {

const Kernels* runnable_kernels(size_t rank) {
    std::vector<const Kernels*> found;
#ifdef KMLSH_X86
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx512vnni") && __builtin_cpu_supports("avx512bw") &&
        __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"))
        found.push_back(&avx512vnni_kernels);
    if (__builtin_cpu_supports("avx2")) found.push_back(&avx2_kernels);
#endif
    found.push_back(&portable_kernels);
    return rank < found.size() ? found[rank] : nullptr;
}

static std::atomic<const Kernels*> in_use{runnable_kernels(0)};

const Kernels& kernels() { return *in_use.load(std::memory_order_relaxed); }
void use_kernels(const Kernels& chosen) { in_use = &chosen; }

}  // namespace kmlsh
