// The extension. Each folder has a file of entry points here, which check shapes, release the GIL
// and do one piece of work; src/kmlsh/_native.pyi describes them.
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "bind/arrays.hpp"

using namespace kmlsh;

NB_MODULE(_native, module) {
    nb::set_leak_warnings(false);  // an index that lives until exit is no leak
    module.def("kernel", [] { return kernels().name; });
    module.def("available_kernels", [] {
        std::vector<std::string> names;
        while (const Kernels* next = runnable_kernels(names.size())) names.push_back(next->name);
        return names;
    });
    module.def("use_kernel", [](const std::string& name) {
        for (size_t rank = 0; const Kernels* next = runnable_kernels(rank); ++rank)
            if (name == next->name) return use_kernels(*next);
        throw std::invalid_argument("this machine cannot run the kernel " + name);
    });
    bind_rows(module);
    bind_search(module);
    bind_join(module);
    bind_links(module);
}
