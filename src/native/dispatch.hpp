// Chooses among the instruction sets at run time.
#pragma once

#include <string>
#include <vector>

#include "kernels.hpp"

namespace kmlsh {

const Kernels& kernels();
std::vector<std::string> available_kernels();  // fastest first
void use_kernel(const std::string& name);

}  // namespace kmlsh
