// Models whose rows are in parts, on other processes.
#include "bind/effect_sets.hpp"
#include "core/jackknife/convergence.hpp"
#include "core/models/part_sweeps.hpp"

namespace dyadreg::bind {
namespace {

struct BorrowedPart : Borrowed<PartEffects> {
  BorrowedPart(const py::sequence& effects, const std::optional<Contiguous<Code>>& groups,
               Index count) {
    const BorrowedSets sets(effects, count);
    require(!groups || groups->size() == count, "expected a group for each row");
    owners = sets.owners;
    if (groups) owners.push_back(*groups);
    view = {count, sets.view, groups ? groups->data() : nullptr};
    for (const EffectSet& set : sets.view) {
      require(!set.values, "a part has no slopes");
      levels += set.levels;
    }
  }

  Index levels = 0;
};

py::object sweep(const BorrowedPart& part, const std::vector<AnyLayout<double>>& columns,
                 const std::optional<AnyLayout<double>>& weights, const Contiguous<double>& table,
                 bool by_row) {
  const MatrixView effects = view(table);
  std::vector<Column> values;
  for (const auto& one : columns) values.push_back(column(one, part.view.count));
  require(effects.rows == part.levels && (columns.empty() || Index(columns.size()) == effects.cols),
          "the effects do not fit");
  const Column by = weights ? column(*weights, part.view.count) : Column{};
  return matrix(run(1, [&](const Team& team) {
    return sweep_part(part.view, values, by, effects, by_row, team);
  }));
}

struct BorrowedRefits {
  BorrowedRefits(const py::object& given_part, const py::object& family,
                 const py::object& given_rows, const AnyLayout<double>& eta,
                 const py::object& dyads, const Contiguous<Code>& units,
                 const Contiguous<double>& points)
      : owners{given_part, given_rows, eta, dyads, units, points},
        part(given_part.cast<const BorrowedPart&>()),
        rows(given_rows.cast<const BorrowedRows&>().view),
        refits{family_of(family),
               rows,
               column(eta, part.view.count),
               dyads.cast<const BorrowedDyads&>().matching(rows),
               view(units),
               view(points)} {
    require(rows.count == part.view.count && !rows.basis.data && !rows.places &&
                refits.points.rows == part.levels + rows.width() &&
                refits.points.cols == refits.units.rows,
            "the refits do not fit");
  }

  py::object sums(const std::string& what) const {
    const std::vector<std::string> names{"score", "curvature", "off_lower", "off_upper"};
    const auto found = std::find(names.begin(), names.end(), what);
    require(found != names.end(), "no such sum");
    const auto sum = RefitSum(found - names.begin());
    return matrix(
        run(1, [&](const Team& team) { return sweep_refits(part.view, refits, sum, team); }));
  }

  py::object changes(const py::object& given, const Contiguous<double>& shifts) const {
    const BorrowedAverages averages(given, rows, 0);
    const MatrixView by_refit = view(shifts);
    require(by_refit.rows == refits.units.rows && by_refit.cols == rows.width(),
            "the shifts do not fit");
    return matrix(run(1, [&](const Team& team) {
      return changes_in_part(averages.view, part.view, refits, by_refit, team);
    }));
  }

  std::vector<py::object> owners;
  const BorrowedPart& part;
  const Rows& rows;
  PartRefits refits;
};

py::object jackknife_from(const Contiguous<double>& shifts, const Contiguous<double>& doubts,
                          const Contiguous<double>& to_user, const Contiguous<double>& to_working,
                          double tolerance, const py::function& refit) {
  const Guesses guesses{view(shifts), view(doubts), view(to_user), view(to_working)};
  const Index width = guesses.shifts.cols;
  require(doubts.size() == guesses.shifts.rows && to_user.size() == width * width &&
              to_working.size() == width * width,
          "the guesses do not fit");
  return to_python(jackknife(guesses, tolerance, [&](const auto& units, const auto& allowed) {
    const auto found = refit(units, allowed).template cast<Contiguous<double>>();
    require(
        found.ndim() == 2 && found.shape(0) == Index(units.size()) && found.shape(1) == width + 1,
        "expected a shift and an error for each unit");
    return Matrix::copy_of(view(found));
  }));
}

}  // namespace

void register_parts(py::module_& module) {
  py::class_<BorrowedPart>(module, "PartEffects", py::module_local())
      .def(py::init<const py::sequence&, const std::optional<Contiguous<Code>>&, Index>(), "sets"_a,
           "groups"_a, "count"_a);
  module.def("sweep_part", &sweep, "part"_a, "columns"_a, "weights"_a, "table"_a, "by_row"_a);
  py::class_<BorrowedRefits>(module, "PartRefits", py::module_local())
      .def(py::init<const py::object&, const py::object&, const py::object&,
                    const AnyLayout<double>&, const py::object&, const Contiguous<Code>&,
                    const Contiguous<double>&>(),
           "part"_a, "family"_a, "rows"_a, "eta"_a, "dyads"_a, "units"_a, "points"_a)
      .def("sums", &BorrowedRefits::sums, "what"_a)
      .def("changes", &BorrowedRefits::changes, "averages"_a, "shifts"_a);
  module.def("jackknife_from", &jackknife_from, "shifts"_a, "doubts"_a, "to_user"_a, "to_working"_a,
             "tolerance"_a, "refit"_a);
  py::class_<Convergence>(module, "Convergence", py::module_local())
      .def(py::init<>())
      .def("note_step", &Convergence::note_step, "length"_a, "change"_a, "stretch"_a)
      .def("note_gradient", &Convergence::note_gradient, "norm"_a)
      .def("error", &Convergence::error, "doubt"_a, "of_effects_too"_a)
      .def("has_stalled", &Convergence::has_stalled, "is_quadratic"_a);
}

}  // namespace dyadreg::bind
