// Fixed effects, likelihoods, refits and bias.
#include "bind/effect_sets.hpp"
#include "core/jackknife/pair_deletions.hpp"
#include "core/models/absorb.hpp"
#include "core/models/bias.hpp"

namespace dyadreg::bind {
namespace {

struct BorrowedEffects : Borrowed<std::shared_ptr<const Effects>> {
  BorrowedEffects(const py::sequence& effects, Index count, int threads, const py::object& disk) {
    const BorrowedSets sets(effects, count);
    const Space space = space_of(disk);
    owners = sets.owners;
    view = run(threads, [&](const Team& team) {
      return std::make_shared<Effects>(sets.view, count, team, space);
    });
  }
};

struct BorrowedModel : Model {
  BorrowedModel(const BorrowedRows& borrowed, const BorrowedEffects& sorted) {
    require(!borrowed.view.basis.data && !borrowed.view.places, "a model takes plain rows");
    require(sorted.view->order.rows == borrowed.view.count, "the effects do not fit");
    rows = borrowed.view;
    effects = sorted.view;
  }

  void set_instruments(Index excluded, Index terms) {
    require(terms >= 0 && excluded >= terms && excluded + terms <= rows.width(),
            "the instruments do not fit");
    instruments = excluded;
    instrumented = terms;
  }
};

// From the record `Dummies`.
struct BorrowedDummies : Borrowed<Dummies> {
  BorrowedDummies(const py::object& given, const Model& model) {
    const auto cells = given.attr("cells").cast<Contiguous<Code>>();
    owners.push_back(cells);
    view = {
        given.attr("first").cast<Index>(), given.attr("length").cast<Index>(), cells.data(), {}};
    bool fits = cells.size() == model.rows.count && view.first + view.count <= model.rows.width() &&
                py::len(given.attr("effects")) == model.effects->sets.size();
    for (const py::handle set : given.attr("effects")) {
      const auto values = set.cast<Contiguous<double>>();
      owners.push_back(values);
      fits = fits && values.size() == model.effects->sets[view.effects.size()].levels * view.count;
      view.effects.push_back(bind::view(values));
    }
    require(fits, "the dummies do not fit");
  }
};

py::list matrices(std::vector<Matrix> values) {
  py::list result;
  for (Matrix& one : values) result.append(matrix(std::move(one)));
  return result;
}

py::object absorb(const BorrowedRows& rows, const BorrowedEffects& effects,
                  std::optional<bool> stiff, bool with_null, int threads) {
  const BorrowedModel model(rows, effects);
  RemovedEffects removed{with_null, {}};
  Matrix rest = run(threads, [&](const Team& t) { return partial_out(model, stiff, t, &removed); });
  return record("Absorbed", "rest"_f = matrix(std::move(rest)),
                "removed"_f = matrices(std::move(removed.by_set)));
}

py::object recover(const BorrowedRows& rows, const BorrowedEffects& effects,
                   const std::vector<Contiguous<double>>& added, int threads) {
  const BorrowedModel model(rows, effects);
  const std::vector<EffectSet>& sets = model.effects->sets;
  require(added.empty() || added.size() == sets.size(), "expected effects for each set");
  std::vector<MatrixView> tables;
  for (const auto& table : added) {
    require(table.size() == sets[tables.size()].levels * model.rows.width(),
            "the effects do not fit");
    tables.push_back(view(table));
  }
  return matrices(
      run(threads, [&](const Team& team) { return recover_effects(model, tables, team); }));
}

py::object maximise(const py::object& family, const BorrowedRows& rows,
                    const BorrowedEffects& effects, const std::optional<AnyLayout<double>>& offset,
                    int threads, const py::object& progress, bool is_near, Index instruments,
                    Index instrumented) {
  BorrowedModel model(rows, effects);
  model.family = &family_of(family);
  model.set_instruments(instruments, instrumented);
  require(is_near || !instrumented, "instruments need a start");
  const Column shift = offset ? column(*offset, model.rows.count) : Column{};
  LikelihoodFit fit = run(
      threads, [&](const Team& t) { return fit_likelihood(model, shift, t, true, is_near); },
      progress);
  return record("LikelihoodFit", "separated"_f = vector(std::move(fit.separated)),
                "converged"_f = fit.converged, "stiff"_f = fit.stiff,
                "coef"_f = vector(std::move(fit.coef)), "collinear"_f = flags(fit.collinear),
                "linear_index"_f = vector(std::move(fit.eta)));
}

py::object leave_units_out(const py::object& family, const BorrowedRows& rows,
                           const BorrowedEffects& effects, Index instruments, Index instrumented,
                           const BorrowedRows& working, const AnyLayout<double>& eta,
                           std::optional<bool> stiff, const BorrowedDyads& dyads,
                           const py::object& options, const py::object& averages,
                           const py::object& dummies, int threads, const py::object& progress) {
  BorrowedModel model(rows, effects);
  model.family = &family_of(family);
  model.set_instruments(instruments, instrumented);
  require(working.view.count == model.rows.count && working.view.x.size() == model.rows.x.size() &&
              !working.view.basis.data && !working.view.places,
          "the working rows do not fit");
  std::optional<BorrowedAverages> averaged;
  if (!averages.is_none()) {
    require(!model.family->linear, "least squares has its averages in closed form");
    averaged.emplace(averages, model.rows, dyads.view.units);
  }
  std::optional<BorrowedDummies> cells;
  if (!dummies.is_none()) cells.emplace(dummies, model);
  const Estimated fit{model,
                      working.view,
                      column(eta, model.rows.count),
                      dyads.matching(model.rows),
                      stiff,
                      averaged ? &averaged->view : nullptr,
                      cells ? &cells->view : nullptr};
  const auto flag = [&](const char* name) { return options.attr(name).cast<bool>(); };
  const JackknifeOptions chosen{options.attr("tolerance").cast<double>(), flag("closed_forms"),
                                flag("exact_if_closed"), flag("local")};
  return to_python(
      run(threads, [&](const Team& t) { return jackknife(fit, chosen, t); }, progress));
}

using Total = std::optional<Contiguous<double>>;

// As `SharedSums` has it. After a first run, the result is the part's own sums.
template <class Kernel>
py::object with_shared(const Total& total, const Kernel& kernel) {
  try {
    return kernel(total ? SharedSums{view(*total)} : SharedSums{});
  } catch (const OwnSums& own) {
    return vector(std::move(*own.values));
  }
}

py::object leave_pairs_out(const BorrowedRows& rows, const BorrowedDyads& dyads,
                           const Contiguous<double>& coef, const Contiguous<double>& gram,
                           const py::sequence& effects,
                           const std::optional<Contiguous<double>>& further, int threads,
                           const py::object& disk, const Total& total) {
  const Dyads& units = dyads.matching(rows.view);
  const MatrixView beta = coefficients(coef, rows.view), whole = view(gram);
  require(whole.rows == beta.rows && whole.cols == beta.rows, "the Gram does not fit");
  const BorrowedSets sets(effects, rows.view.count);
  const MatrixView more = further ? view(*further) : MatrixView{};
  require(!further || more.rows == rows.view.count, "the further scores do not fit");
  const Space space = space_of(disk);
  return with_shared(total, [&](const SharedSums& shared) {
    PairDeletions sums = run(threads, [&](const Team& team) {
      return delete_pairs(rows.view, units, beta, whole, sets.view, more, team, space, shared);
    });
    return record("PairDeletions", "deleted"_f = matrix(std::move(sums.deleted)),
                  "midpoint"_f = matrix(std::move(sums.midpoint)));
  });
}

py::object bias_rows(BiasRegression&& rows) {
  return record("BiasRows", "weights"_f = vector(std::move(rows.weights)),
                "response"_f = vector(std::move(rows.response)),
                "variance"_f = vector(std::move(rows.variance)),
                "feedback"_f = vector(std::move(rows.feedback)));
}

py::object histories_of_pairs(const BorrowedDyads& dyads,
                              const std::optional<Contiguous<Code>>& periods,
                              const std::optional<Contiguous<Code>>& series, int threads,
                              const py::object& disk) {
  const auto codes = [&](const std::optional<Contiguous<Code>>& given) {
    require(!given || given->size() == dyads.count, "expected a code for each row");
    return given ? given->data() : nullptr;
  };
  const Code *by_period = codes(periods), *by_series = codes(series);
  const Space space = space_of(disk);
  Histories found = run(threads, [&](const Team& team) {
    return pair_histories(dyads.view, dyads.count, by_period, by_series, team, space);
  });
  return record("Histories", "earlier"_f = vector(std::move(found.earlier)),
                "lengths"_f = vector(std::move(found.lengths)));
}

py::object bias_of_effects(const py::object& family, const BorrowedRows& rows,
                           const Contiguous<double>& eta, const py::sequence& effects,
                           const std::vector<double>& copies, bool is_bernoulli,
                           const py::object& histories, int bandwidth, const py::object& disk,
                           bool has_instruments, const Total& total) {
  const Index count = rows.view.count;
  const BorrowedSets sets(effects, count);
  require(eta.size() == count && copies.size() == sets.view.size(), "the effects do not fit");
  BiasedModel model{family_of(family), rows.view.y, rows.view.weights, view(eta),
                    sets.view,         copies,      is_bernoulli};
  model.has_instruments = has_instruments;
  require(!is_bernoulli || model.family.biased_by_effects, "expected a binary family");
  Contiguous<Index> earlier;
  Contiguous<Code> lengths;
  if (!histories.is_none()) {
    earlier = histories.attr("earlier").cast<Contiguous<Index>>();
    lengths = histories.attr("lengths").cast<Contiguous<Code>>();
    require(earlier.size() == count && lengths.size() == count, "the histories do not fit");
    model.earlier = earlier.data();
    model.lengths = lengths.data();
    model.bandwidth = bandwidth;
  }
  const Space space = space_of(disk);
  return with_shared(total, [&](const SharedSums& shared) {
    return bias_rows(run(1, [&](const Team&) { return effects_bias(model, space, shared); }));
  });
}

py::object bias_of_three_way(const AnyLayout<double>& y, const Contiguous<double>& eta,
                             const BorrowedDyads& dyads, const py::sequence& periods, int threads,
                             const py::object& disk, const std::vector<Contiguous<Code>>& places,
                             const Total& total) {
  const BorrowedSets sets(periods, dyads.count);
  require(sets.view.size() == 2 && eta.size() == dyads.count, "the effects do not fit");
  const Column outcomes = column(y, dyads.count);
  const MatrixView index = view(eta);
  const Space space = space_of(disk);
  require(places.size() == (total ? 2 : 0), "a part needs the places of both sides");
  std::vector<View<const Code>> by_side;
  for (const auto& own : places) {
    require(own.size() == sets.view[by_side.size()].levels, "the places do not fit");
    by_side.push_back(view(own));
  }
  return with_shared(total, [&](const SharedSums& shared) {
    return bias_rows(run(threads, [&](const Team& team) {
      return total ? three_way_bias(outcomes, index, dyads.view, sets.view, by_side, shared, team)
                   : three_way_bias(outcomes, index, dyads.view, sets.view, team, space);
    }));
  });
}

}  // namespace

void register_models(py::module_& module) {
  py::register_local_exception<NotConverged>(module, "NotConverged");
  py::class_<BorrowedEffects>(module, "SortedEffects", py::module_local())
      .def(py::init<const py::sequence&, Index, int, const py::object&>(), "sets"_a, "count"_a,
           "threads"_a, "disk"_a = py::none());
  module.def(
      "effect_rank",
      [](const BorrowedEffects& effects) {
        return run(1, [&](const Team& team) { return effect_rank(*effects.view, team); });
      },
      "effects"_a);
  module.def(
      "partial_out",
      [](const BorrowedRows& rows, const BorrowedEffects& effects, std::optional<bool> stiff,
         int threads) {
        const BorrowedModel model(rows, effects);
        return matrix(
            run(threads, [&](const Team& team) { return partial_out(model, stiff, team); }));
      },
      "rows"_a, "effects"_a, "stiff"_a, "threads"_a);
  module.def("absorb", &absorb, "rows"_a, "effects"_a, "stiff"_a, "with_null"_a, "threads"_a);
  module.def("recover_effects", &recover, "rows"_a, "effects"_a, "added"_a, "threads"_a);
  module.def("fit_likelihood", &maximise, "family"_a, "rows"_a, "effects"_a, "offset"_a,
             "threads"_a, "progress"_a, "is_near"_a = false, "instruments"_a = 0,
             "instrumented"_a = 0);
  module.attr("EXACT_TOLERANCE") = kExactTolerance;
  module.def("jackknife", &leave_units_out, "family"_a, "rows"_a, "effects"_a, py::kw_only(),
             "instruments"_a, "instrumented"_a, "working"_a, "eta"_a, "stiff"_a, "dyads"_a,
             "options"_a, "averages"_a, "dummies"_a, "threads"_a, "progress"_a);
  module.def("delete_pairs", &leave_pairs_out, "rows"_a, "dyads"_a, "coef"_a, "gram"_a, "sets"_a,
             "further"_a, "threads"_a, "disk"_a, "total"_a = py::none());
  module.def("pair_histories", &histories_of_pairs, "dyads"_a, "periods"_a, "series"_a, "threads"_a,
             "disk"_a);
  module.def("effects_bias", &bias_of_effects, "family"_a, "rows"_a, "eta"_a, "sets"_a, "copies"_a,
             "is_bernoulli"_a, "histories"_a, "bandwidth"_a, "disk"_a, "has_instruments"_a = false,
             "total"_a = py::none());
  module.def("three_way_bias", &bias_of_three_way, "y"_a, "eta"_a, "dyads"_a, "periods"_a,
             "threads"_a, "disk"_a, "places"_a = py::tuple(), "total"_a = py::none());
}

}  // namespace dyadreg::bind
