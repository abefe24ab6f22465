// Chooses among the instruction sets at run time.
#include <atomic>
#include <vector>

#include "simd/kernels.hpp"

#if defined(KMLSH_ARM) && defined(__APPLE__)
#include <sys/sysctl.h>
#elif defined(KMLSH_ARM) && defined(__linux__)
#include <sys/auxv.h>
#endif

namespace kmlsh {

#ifdef KMLSH_ARM
extern const Kernels neon_kernels, neondot_kernels;

static bool has_dot_products() {
#if defined(__APPLE__)
    int present = 0;
    size_t size = sizeof present;
    return sysctlbyname("hw.optional.arm.FEAT_DotProd", &present, &size, nullptr, 0) == 0 && present;
#elif defined(__linux__)
    return getauxval(AT_HWCAP) & HWCAP_ASIMDDP;
#else
    return false;
#endif
}
#endif

const Kernels* runnable_kernels(size_t rank) {
    std::vector<const Kernels*> found;
#ifdef KMLSH_X86
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx512vnni") && __builtin_cpu_supports("avx512bw") &&
        __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"))
        found.push_back(&avx512vnni_kernels);
    if (__builtin_cpu_supports("avx2")) found.push_back(&avx2_kernels);
#elif defined(KMLSH_ARM)
    if (has_dot_products()) found.push_back(&neondot_kernels);
    found.push_back(&neon_kernels);
#endif
    found.push_back(&portable_kernels);
    return rank < found.size() ? found[rank] : nullptr;
}

static std::atomic<const Kernels*> in_use{runnable_kernels(0)};

const Kernels& kernels() { return *in_use.load(std::memory_order_relaxed); }
void use_kernels(const Kernels& chosen) { in_use = &chosen; }

}  // namespace kmlsh
