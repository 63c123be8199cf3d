// Fixed effects, likelihoods and refits.
#include "bind/convert.hpp"
#include "core/absorb.hpp"
#include "core/model.hpp"

namespace dyadreg::bind {
namespace {

// Each set is its codes, as one row or as two, and its number of levels.
using EffectArrays = std::vector<std::pair<Contiguous<Code>, Index>>;

std::vector<EffectSet> effect_sets(const EffectArrays& arrays, Index count) {
  std::vector<EffectSet> sets;
  for (const auto& [array, levels] : arrays) {
    const View<const Code> codes = view(array);
    require(codes.cols == count && (codes.rows == 1 || codes.rows == 2), "the effects do not fit");
    sets.push_back({codes.row(0), codes.rows == 2 ? codes.row(1) : nullptr, levels});
  }
  return sets;
}

Family family_named(const std::string& name) {
  if (name == "poisson") return Family::kPoisson;
  if (name == "logit") return Family::kLogit;
  require(name == "ols", "unknown family");
  return Family::kLinear;
}

Model model_of(const BorrowedRows& rows, const EffectArrays& effects,
               const std::string& family = "ols") {
  require(!rows.view.basis.data, "a model takes no basis");
  return {family_named(family), rows.view, 0, 0, effect_sets(effects, rows.view.count)};
}

void register_effects(py::module_& module) {
  module.def("effect_rank", [](const EffectArrays& effects, Index count) {
    const std::vector<EffectSet> sets = effect_sets(effects, count);
    return run(1, [&](const Team& team) { return effect_rank(sets, count, team); });
  });
  module.def("partial_out", [](const BorrowedRows& rows, const EffectArrays& effects, int threads) {
    const Model model = model_of(rows, effects);
    return matrix(run(threads, [&](const Team& team) { return partial_out(model, team); }));
  });
  module.def("recover_effects",
             [](const BorrowedRows& rows, const EffectArrays& effects, int threads) {
               const Model model = model_of(rows, effects);
               require(model.rows.width() <= 2, "expected at most two columns");
               auto values = run(threads, [&](const Team& t) { return recover_effects(model, t); });
               py::list result;
               for (Matrix& set : values) result.append(matrix(std::move(set)));
               return result;
             });
}

void register_likelihoods(py::module_& module) {
  module.def("working_values", [](const std::string& family, const Contiguous<double>& y,
                                  const Contiguous<double>& weights, const Contiguous<double>& eta,
                                  int threads) {
    const Index count = y.size();
    require(weights.size() == count && eta.size() == count, "expected one entry for each row");
    const Outcomes outcomes{family_named(family), y.data(), weights.data()};
    const double* index = eta.data();
    Matrix working = Matrix::unset(count), residuals = Matrix::unset(count);
    run(threads, [&](const Team& team) {
      for_ranges(team, count, [&](Index begin, Index end) {
        working_values(outcomes, index, begin, end, working.data, residuals.data);
      });
    });
    return py::make_tuple(vector(std::move(working)), vector(std::move(residuals)));
  });
  module.def("loss", [](const std::string& family, const Contiguous<double>& y,
                        const Contiguous<double>& weights, const Contiguous<double>& eta) {
    const Index count = y.size();
    require(weights.size() == count && eta.size() == count, "expected one entry for each row");
    const Outcomes outcomes{family_named(family), y.data(), weights.data()};
    const double* index = eta.data();
    return run(1, [&](const Team&) { return loss(outcomes, index, index, 0, 0, count); });
  });
  module.def("fit_likelihood",
             [](const std::string& family, const BorrowedRows& rows, const EffectArrays& effects,
                const std::optional<AnyLayout<double>>& offset, int threads) {
               const Model model = model_of(rows, effects, family);
               const Column shift = offset ? column(*offset, model.rows.count) : Column{};
               LikelihoodFit fit =
                   run(threads, [&](const Team& t) { return fit_likelihood(model, shift, t); });
               return py::make_tuple(flags(fit.separated.data, fit.separated.rows), fit.converged,
                                     vector(std::move(fit.coef)), flags(fit.collinear),
                                     vector(std::move(fit.eta)));
             });
}

}  // namespace

void register_models(py::module_& module) {
  py::register_local_exception<NotConverged>(module, "NotConverged");
  register_effects(module);
  register_likelihoods(module);
  module.def("refit_without_each",
             [](const std::string& family, const BorrowedRows& rows, const EffectArrays& effects,
                Index instruments, Index instrumented, const AnyLayout<double>& eta,
                const BorrowedDyads& dyads, int threads, const py::object& progress) {
               Model model = model_of(rows, effects, family);
               require(instrumented >= 0 && instruments >= instrumented &&
                           instruments + instrumented <= model.rows.width(),
                       "the instruments do not fit");
               model.instruments = instruments;
               model.instrumented = instrumented;
               const Column index = column(eta, model.rows.count);
               const Dyads& units = dyads.matching(model.rows);
               Refits refits = run(
                   threads,
                   [&](const Team& t) { return refit_without_each(model, index, units, t); },
                   progress);
               return py::make_tuple(matrix(std::move(refits.shifts)), refits.failed);
             });
}

}  // namespace dyadreg::bind
