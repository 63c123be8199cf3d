// Arrays in files, and what it takes to sort rows into them.
#include "bind/convert.hpp"
#include "core/base/numbering.hpp"

namespace dyadreg::bind {

void register_disk(py::module_& module) {
  py::register_local_exception<DiskFailure>(module, "DiskFailure", PyExc_OSError);
  module.def(
      "bytes_in",
      [](const py::object& disk, Index count) {
        require(count >= 0, "expected a size");
        const Space space = space_of(disk);
        return vector(
            run(1, [&](const Team&) { return Array<std::uint8_t>::unset(count, 1, space); }));
      },
      "disk"_a, "count"_a);
  module.def(
      "next_places",
      [](const Contiguous<Code>& keys, AnyLayout<std::int64_t> cursors) {
        require(cursors.flags() & py::array::c_style, "the cursors are not contiguous");
        return vector(next_places(view(keys), {cursors.mutable_data(), cursors.size()}));
      },
      "keys"_a, "cursors"_a);
  py::class_<Numbering>(module, "Numbering", py::module_local())
      .def(py::init<>())
      .def(
          "add",
          [](Numbering& numbering, const Contiguous<Code>& first, const Contiguous<Code>& second) {
            require(first.size() == second.size(), "expected two codes for each row");
            const View<const Code> one = view(first), other = view(second);
            return vector(run(1, [&](const Team&) { return numbering.add(one, other); }));
          },
          "first"_a, "second"_a)
      .def("pairs", [](const Numbering& numbering) { return matrix(numbering.pairs()); });
}

}  // namespace dyadreg::bind
