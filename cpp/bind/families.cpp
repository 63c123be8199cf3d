// The families' records, and their functions of the rows.
#include "bind/convert.hpp"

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

}  // namespace

void register_families(py::module_& module) {
  py::dict records;
  for (const Family& family : families()) {
    records[family.name] = record(
        "Family", "name"_f = family.name, "title"_f = family.title, "outcomes"_f = family.outcomes,
        "linear"_f = family.linear, "has_dispersion"_f = family.has_dispersion,
        "biased_by_effects"_f = family.biased_by_effects, "lower_bound"_f = family.lower_bound,
        "upper_bound"_f = family.upper_bound, "safe_step"_f = family.safe_step,
        "bend"_f = family.bend);
  }
  module.attr("FAMILIES") = records;
  module.def("first_bad_outcome", &first_bad_outcome);
  module.def("working_values", &working_values);
  module.def("starting_values", &starting_values);
  module.def("means", [](const py::object& family, const Values& eta) {
    Matrix means = Matrix::unset(eta.size());
    family_of(family).means(eta.size(), eta.data(), means.data);
    return vector(std::move(means));
  });
  module.def("mean_derivatives", [](const py::object& family, int order, const Values& eta) {
    Matrix values = Matrix::unset(eta.size());
    family_of(family).mean_derivatives(order, eta.size(), eta.data(), values.data);
    return vector(std::move(values));
  });
  module.def("goodness", &goodness);
  module.def("least_loss",
             [](const py::object& family, double y) { return family_of(family).least_loss(y); });
  module.def("log_likelihood", [](const py::object& family, double deviance, double weight) {
    return family_of(family).log_likelihood(deviance, weight);
  });
  module.def("loss",
             [](const py::object& family, const Values& y, const Values& prior, const Values& eta) {
               const Index count = common_size(y, prior, eta);
               const Outcomes outcomes{family_of(family), y.data(), prior.data()};
               const double* index = eta.data();
               return run(1, [&](const Team&) { return outcomes.loss(index, index, 0, 0, count); });
             });
  module.def("pearson",
             [](const py::object& family, const Values& y, const Values& prior, const Values& eta) {
               return family_of(family).pearson(common_size(y, prior, eta), y.data(), prior.data(),
                                                eta.data());
             });
}

}  // namespace dyadreg::bind
