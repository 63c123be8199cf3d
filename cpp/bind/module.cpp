// Compiled once for each instruction set, under the name DYADREG_MODULE.
#include <pybind11/pybind11.h>

namespace dyadreg::bind {
void register_all(pybind11::module_& module);
}

PYBIND11_MODULE(DYADREG_MODULE, module) { dyadreg::bind::register_all(module); }
