// The records of fixed effects and their refits, for the bindings of whole models and of parts.
#pragma once

#include "bind/convert.hpp"
#include "core/jackknife/jackknife.hpp"

namespace dyadreg::bind {

// Keeps alive the codes of some `Effect` records, which are one row or two for each set.
struct BorrowedSets : Borrowed<std::vector<EffectSet>> {
  BorrowedSets(const py::sequence& effects, Index count) {
    for (const py::handle effect : effects) {
      const auto array = effect.attr("codes").cast<Contiguous<Code>>();
      const View<const Code> codes = bind::view(array);
      require(codes.cols == count && (codes.rows == 1 || codes.rows == 2),
              "the effects do not fit");
      view.push_back({codes.row(0), codes.rows == 2 ? codes.row(1) : nullptr,
                      effect.attr("levels").cast<Index>()});
      owners.push_back(array);
      view.back().values = optional_values(effect.attr("values"), count);
      view.back().uncentred = optional_values(effect.attr("uncentred"), count);
      view.back().is_signed = effect.attr("is_signed").cast<bool>();
    }
  }

  const double* optional_values(const py::object& given, Index count) {
    if (given.is_none()) return nullptr;
    const auto array = given.cast<Contiguous<double>>();
    require(array.size() == count, "the slopes do not fit");
    owners.push_back(array);
    return array.data();
  }
};

// From the record `Averages`.
struct BorrowedAverages : Borrowed<Averages> {
  BorrowedAverages(const py::object& given, const Rows& rows, Index units) {
    const auto in_coefficients = [&](const py::handle& form) {
      const auto keep = [&](const py::object& values) {
        const auto array = values.cast<AnyLayout<double>>();
        owners.push_back(array);
        return column(array, rows.count);
      };
      LinearForm linear{keep(form.attr("at_estimate")), {}};
      for (const auto [place, values] : form.attr("columns").cast<py::dict>()) {
        const Index k = place.cast<Index>();
        require(k >= 0 && k < rows.width(), "the averages do not fit");
        linear.columns.emplace_back(k, keep(py::reinterpret_borrow<py::object>(values)));
      }
      return linear;
    };
    const auto table = [&](const char* name, Index size) {
      const auto array = given.attr(name).cast<Contiguous<double>>();
      require(size < 0 || array.size() == size, "the averages do not fit");
      owners.push_back(array);
      return bind::view(array);
    };
    view.values = table("values", -1);
    const Index count = view.values.rows;
    view.reaches = table("reaches", count);
    view.gradients = table("gradients", count * rows.width());
    view.influences = table("influences", units * count);
    for (const py::handle part : given.attr("parts")) {
      view.parts.push_back({part.attr("average").cast<Index>(), part.attr("order").cast<int>(),
                            in_coefficients(part.attr("move")),
                            in_coefficients(part.attr("factor"))});
      require(view.parts.back().average < count, "the averages do not fit");
    }
  }
};

inline py::object to_python(Refits&& refits) {
  return record("Refits", "shifts"_f = matrix(std::move(refits.shifts)), "failed"_f = refits.failed,
                "tolerance"_f = refits.tolerance, "error"_f = refits.error,
                "refitted"_f = refits.count, "blur"_f = vector(std::move(refits.blur)));
}

}  // namespace dyadreg::bind
