// The families' records, their functions of the rows, and Newton's method over a source's passes.
#include "bind/convert.hpp"
#include "core/models/newton_loop.hpp"

namespace dyadreg::bind {
namespace {

using Values = Contiguous<double>;

Index common_size(const Values& first, const Values& second, const Values& third) {
  require(second.size() == first.size() && third.size() == first.size(),
          "expected one entry for each row");
  return first.size();
}

py::object working_record(Matrix&& weights, Matrix&& response) {
  return record("WorkingValues", "weights"_f = vector(std::move(weights)),
                "response"_f = vector(std::move(response)));
}

py::object working_values(const py::object& family, const Values& y, const Values& prior,
                          const Values& eta, int threads) {
  const Index count = common_size(y, prior, eta);
  const Outcomes outcomes{family_of(family), y.data(), prior.data()};
  const double* index = eta.data();
  Matrix weights = Matrix::unset(count), residuals = Matrix::unset(count);
  run(threads, [&](const Team& team) {
    for_ranges(team, count, [&](Index begin, Index end) {
      outcomes.working_values(index, begin, end, weights.data, residuals.data);
    });
  });
  return working_record(std::move(weights), std::move(residuals));
}

py::object starting_values(const py::object& family, const Values& y, const Values& prior,
                           double mean_outcome) {
  const Index count = common_size(y, prior, y);
  Matrix weights = Matrix::unset(count), eta = Matrix::unset(count);
  family_of(family).starting_values(count, y.data(), prior.data(), mean_outcome, weights.data,
                                    eta.data);
  return working_record(std::move(weights), std::move(eta));
}

py::object goodness(const py::object& family, const Values& y, const Values& prior,
                    const Values& eta, int threads) {
  const Index count = common_size(y, prior, eta);
  const Family& own = family_of(family);
  const double *outcomes = y.data(), *weights = prior.data(), *index = eta.data();
  Matrix sums = Matrix::zeros(6);
  run(threads, [&](const Team& team) {
    sum_blocks(team, Blocks::of(count, 1 << 14), sums, [&](Index begin, Index end, double* out) {
      const Goodness part =
          own.goodness(end - begin, outcomes + begin, weights + begin, index + begin);
      for (const double sum : {part.weight, part.outcome, part.squared_error, part.deviance,
                               part.least_loss, part.log_base})
        *out++ += sum;
    });
  });
  return record("Goodness", "weight"_f = sums[0], "outcome"_f = sums[1],
                "squared_error"_f = sums[2], "deviance"_f = sums[3], "least_loss"_f = sums[4],
                "log_base"_f = sums[5]);
}

std::optional<Index> first_bad_outcome(const py::object& family, const AnyLayout<double>& y) {
  const auto admits = family_of(family).admits;
  const Column outcomes = column(y, y.size());
  for (Index n = 0, count = y.size(); n < count; ++n) {
    if (!admits(outcomes[n])) return n;
  }
  return std::nullopt;
}

py::object size_of_step(const py::object& family, const Values& y, const Values& prior,
                        const Values& eta, const Values& step, const Values& weights,
                        const Values& residuals, int threads) {
  require(common_size(y, prior, eta) == common_size(step, weights, residuals),
          "expected one entry for each row");
  const Outcomes outcomes{family_of(family), y.data(), prior.data()};
  const MatrixView index = view(eta);
  const double *moves = step.data(), *working = weights.data(), *response = residuals.data();
  const StepSize size = run(threads, [&](const Team& team) {
    return measure_step(outcomes, index, moves, working, response, 0, team);
  });
  return record("StepSize", "largest"_f = size.largest, "outward"_f = size.outward,
                "other"_f = size.other, "escape"_f = size.escape);
}

// Those of an object in Python. It cannot drop rows, so any sign of separation ends the loop.
class SourcePasses final : public NewtonPasses {
 public:
  explicit SourcePasses(const py::object& passes) : passes_(passes) {}

  std::optional<StepSize> propose_step() override {
    const py::object size = passes_.attr("propose_step")();
    if (size.is_none()) return std::nullopt;
    const auto part = [&](const char* name) { return size.attr(name).cast<double>(); };
    return StepSize{part("largest"), part("outward"), part("other"), part("escape")};
  }
  double loss_at(double scale) override { return passes_.attr("loss_at")(scale).cast<double>(); }
  void take_step(double scale) override { passes_.attr("take_step")(scale); }
  bool finds_separation(const StepSize&) override { return true; }

 private:
  const py::object& passes_;
};

bool converges(const py::object& family, const py::object& passes, double precision,
               int most_steps) {
  SourcePasses source(passes);
  return newton_loop(source, family_of(family), precision, 1, most_steps) ==
         NewtonOutcome::kConverged;
}

}  // namespace

void register_families(py::module_& module) {
  py::dict records;
  for (const Family& family : families()) {
    records[family.name] = record(
        "Family", "name"_f = family.name, "title"_f = family.title, "outcomes"_f = family.outcomes,
        "linear"_f = family.linear, "has_dispersion"_f = family.has_dispersion,
        "biased_by_effects"_f = family.biased_by_effects, "lower_bound"_f = family.lower_bound,
        "upper_bound"_f = family.upper_bound, "bend"_f = family.bend);
  }
  module.attr("FAMILIES") = records;
  module.def("first_bad_outcome", &first_bad_outcome, "family"_a, "y"_a);
  module.def("working_values", &working_values, "family"_a, "y"_a, "prior"_a, "eta"_a, "threads"_a);
  module.def("starting_values", &starting_values, "family"_a, "y"_a, "prior"_a, "mean_outcome"_a);
  module.def(
      "means",
      [](const py::object& family, const Values& eta) {
        Matrix means = Matrix::unset(eta.size());
        family_of(family).means(eta.size(), eta.data(), means.data);
        return vector(std::move(means));
      },
      "family"_a, "eta"_a);
  module.def(
      "mean_derivatives",
      [](const py::object& family, int order, const Values& eta) {
        Matrix values = Matrix::unset(eta.size());
        family_of(family).mean_derivatives(order, eta.size(), eta.data(), values.data);
        return vector(std::move(values));
      },
      "family"_a, "order"_a, "eta"_a);
  module.def("goodness", &goodness, "family"_a, "y"_a, "prior"_a, "eta"_a, "threads"_a);
  module.def("measure_step", &size_of_step, "family"_a, "y"_a, "prior"_a, "eta"_a, "step"_a,
             "weights"_a, "residuals"_a, "threads"_a);
  module.def("newton_loop", &converges, "family"_a, "passes"_a, "precision"_a, "most_steps"_a);
  module.def(
      "least_loss",
      [](const py::object& family, double y) { return family_of(family).least_loss(y); },
      "family"_a, "y"_a);
  module.def(
      "log_likelihood",
      [](const py::object& family, double deviance, double weight) {
        return family_of(family).log_likelihood(deviance, weight);
      },
      "family"_a, "deviance"_a, "weight"_a);
  module.def(
      "loss",
      [](const py::object& family, const Values& y, const Values& prior, const Values& eta) {
        const Index count = common_size(y, prior, eta);
        const Outcomes outcomes{family_of(family), y.data(), prior.data()};
        const double* index = eta.data();
        return run(1, [&](const Team&) { return outcomes.loss(index, index, 0, 0, count); });
      },
      "family"_a, "y"_a, "prior"_a, "eta"_a);
  module.def(
      "pearson",
      [](const py::object& family, const Values& y, const Values& prior, const Values& eta) {
        return family_of(family).pearson(common_size(y, prior, eta), y.data(), prior.data(),
                                         eta.data());
      },
      "family"_a, "y"_a, "prior"_a, "eta"_a);
}

}  // namespace dyadreg::bind
