#pragma once

#include <string>

namespace dyadreg {

std::string eigen_version();
std::string compiler_version();

}  // namespace dyadreg
