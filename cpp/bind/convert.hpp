// Between numpy's arrays and the core's views. Inputs are borrowed and outputs are handed over, so
// nothing is copied. Shapes are checked here; the range of codes is the caller's promise.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <optional>

#include "core/base/parallel.hpp"
#include "core/base/rows.hpp"
#include "core/models/family.hpp"

namespace dyadreg::bind {

namespace py = pybind11;
using namespace py::literals;

template <class T>
using Contiguous = py::array_t<T, py::array::c_style>;
template <class T>
using AnyLayout = py::array_t<T, 0>;

inline void require(bool condition, const char* message) {
  if (!condition) throw py::value_error(message);
}

template <class T>
View<const T> view(const Contiguous<T>& array) {
  require(array.ndim() == 1 || array.ndim() == 2, "expected a vector or a matrix");
  return {array.data(), array.shape(0), array.ndim() == 2 ? array.shape(1) : 1};
}

template <class T>
Index stride_of(const AnyLayout<T>& array, int axis) {
  constexpr Index kSize = sizeof(T);
  const bool aligned = reinterpret_cast<std::uintptr_t>(array.data()) % alignof(T) == 0;
  require(aligned && array.strides(axis) % kSize == 0, "expected an aligned array");
  return array.strides(axis) / kSize;
}

template <class T>
Strided<T> column(const AnyLayout<T>& array, Index count) {
  require(array.ndim() == 1 && array.shape(0) == count, "expected one entry for each row");
  return {array.data(), stride_of(array, 0)};
}

template <class T>
py::object hand_over(Array<T>&& array, bool as_matrix) {
  if (!array.data) return py::none();
  auto owner = std::make_unique<Array<T>>(std::move(array));
  const View<T> contents = *owner;
  const py::capsule keeper(owner.get(), [](void* kept) { delete static_cast<Array<T>*>(kept); });
  owner.release();
  if (!as_matrix) return py::array_t<T>(contents.size(), contents.data, keeper);
  return py::array_t<T>({contents.rows, contents.cols}, contents.data, keeper);
}

template <class T>
py::object matrix(Array<T>&& array) {
  return hand_over(std::move(array), true);
}

template <class T>
py::object vector(Array<T>&& array) {
  return hand_over(std::move(array), false);
}

inline py::array flags(const std::vector<char>& values) {
  py::array_t<bool> result(values.size());
  std::copy(values.begin(), values.end(), result.mutable_data());
  return result;
}

// A value, with the name of the field that it is for.
struct Field {
  const char* name;
  py::object value;

  template <class Value>
  Field operator=(Value&& given) const {
    if constexpr (std::is_base_of_v<py::handle, std::decay_t<Value>>) {
      return {name, std::forward<Value>(given)};
    } else {
      return {name, py::cast(std::forward<Value>(given))};
    }
  }
};

inline Field operator""_f(const char* name, std::size_t) { return {name, {}}; }

// One of the named tuples in dyadreg._native.records, from all its fields in their order. A call by
// keywords would show in the time of a small fit.
template <class... Fields>
py::object record(const char* name, const Fields&... fields) {
  const py::handle modules = PyImport_GetModuleDict();
  const py::object type = modules["dyadreg._native.records"].attr(name);
  const py::tuple names = type.attr("_fields");
  Py_ssize_t place = 0;
  const auto is_next = [&](const Field& field) {
    return PyUnicode_CompareWithASCIIString(PyTuple_GetItem(names.ptr(), place++), field.name) == 0;
  };
  require(names.size() == sizeof...(fields) && (is_next(fields) && ...), "the record has changed");
  const py::tuple arguments = py::make_tuple(py::make_tuple(fields.value...));
  PyObject* result =
      PyTuple_Type.tp_new(reinterpret_cast<PyTypeObject*>(type.ptr()), arguments.ptr(), nullptr);
  if (!result) throw py::error_already_set();
  return py::reinterpret_steal<py::object>(result);
}

// A view of arrays, together with the arrays, which it keeps alive.
template <class Viewed>
struct Borrowed {
  Viewed view;
  std::vector<py::object> owners;
};

struct BorrowedRows : Borrowed<Rows> {};

struct BorrowedDyads : Borrowed<Dyads> {
  Index count = 0;

  const Dyads& matching(const Rows& rows) const {
    require(count == rows.count, "expected a pair of units for each row");
    return view;
  }
};

inline MatrixView coefficients(const Contiguous<double>& coef, const Rows& rows) {
  require(coef.ndim() == 1 && coef.size() == rows.width(),
          "expected a coefficient for each column");
  return view(coef);
}

// From its record on the Python side.
inline const Family& family_of(const py::handle& record) {
  return family_named(record.attr("name").cast<std::string>());
}

// From a `Disk`, or None for memory.
inline Space space_of(const py::handle& disk) {
  if (disk.is_none()) return {};
  return {disk.attr("folder").cast<std::string>(), disk.attr("least_bytes").cast<std::size_t>()};
}

// Runs work(team) without the GIL, taking it back now and then to see Ctrl-C and report progress.
template <class Work>
auto run(int threads, const Work& work, const py::object& progress = py::object()) {
  require(threads >= 1, "expected at least one thread");
  Monitor monitor([&progress](Index steps, Index planned) {
    const py::gil_scoped_acquire acquired;
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
    if (progress && !progress.is_none()) progress(steps, planned);
  });
  const py::gil_scoped_release released;
  return work(Team{monitor, threads});
}

void register_rows(py::module_& module);
void register_disk(py::module_& module);
void register_sums(py::module_& module);
void register_factors(py::module_& module);
void register_families(py::module_& module);
void register_models(py::module_& module);
void register_parts(py::module_& module);

}  // namespace dyadreg::bind
