// Compiled once for each instruction set, under the name DYADREG_MODULE.
#include <pybind11/pybind11.h>

namespace dyadreg::bind {
void register_all_but_sums(pybind11::module_& module);
void register_sums(pybind11::module_& module);
}  // namespace dyadreg::bind

PYBIND11_MODULE(DYADREG_MODULE, module) {
#ifndef DYADREG_SUMS_ALONE
  dyadreg::bind::register_all_but_sums(module);
#endif
  dyadreg::bind::register_sums(module);
}
