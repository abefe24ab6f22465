#include "dispatch.hpp"

#include <atomic>
#include <stdexcept>

namespace kmlsh {
namespace {

std::vector<const Kernels*> runnable() {
    std::vector<const Kernels*> found;
#ifdef KMLSH_X86
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx512vnni") && __builtin_cpu_supports("avx512bw") &&
        __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"))
        found.push_back(&avx512vnni_kernels);
    if (__builtin_cpu_supports("avx2")) found.push_back(&avx2_kernels);
#endif
    found.push_back(&portable_kernels);
    return found;
}

std::atomic<const Kernels*> chosen{runnable().front()};

}  // namespace

const Kernels& kernels() { return *chosen.load(std::memory_order_relaxed); }

std::vector<std::string> available_kernels() {
    std::vector<std::string> names;
    for (const Kernels* candidate : runnable()) names.push_back(candidate->name);
    return names;
}

void use_kernel(const std::string& name) {
    for (const Kernels* candidate : runnable()) {
        if (name != candidate->name) continue;
        chosen = candidate;
        return;
    }
    throw std::invalid_argument("this machine cannot run the kernel " + name);
}

}  // namespace kmlsh
