// Turns a family's formulas, which are written for a short run of rows, into its record. A member
// that a family lacks is an error at compile time.
#pragma once

#include "core/base/eigen.hpp"
#include "core/models/family.hpp"

namespace dyadreg {

constexpr Index kRunLength = 256;
using Run = Eigen::Array<double, Eigen::Dynamic, 1, Eigen::ColMajor, kRunLength, 1>;
using RunIn = Eigen::Map<const Eigen::ArrayXd>;
using RunOut = Eigen::Map<Eigen::ArrayXd>;

template <class Formulas>
class FamilyRecord {
 public:
  static Family make() {
    using F = Formulas;
    return {F::kName,       F::kTitle,         F::kOutcomes,
            F::kLinear,     F::kHasDispersion, F::kBiasedByEffects,
            F::kLowerBound, F::kUpperBound,    F::kSafeStep,
            F::kBend,       F::admits,         means,
            working_values, starting_values,   loss,
            pearson,        information,       mean_derivatives,
            goodness,       F::least_loss,     F::log_likelihood};
  }

 private:
  template <class Body>
  static void for_runs(Index count, const Body& body) {
    for (Index at = 0; at < count; at += kRunLength) body(at, std::min(kRunLength, count - at));
  }

  static void means(Index count, const double* eta, double* out) {
    for_runs(count,
             [&](Index at, Index n) { RunOut(out + at, n) = Formulas::mean(RunIn(eta + at, n)); });
  }

  static void working_values(Index count, const double* y, const double* prior, const double* eta,
                             double* weights, double* residuals) {
    for_runs(count, [&](Index at, Index n) {
      RunOut curvature(weights + at, n);
      Formulas::working(RunIn(y + at, n), RunIn(eta + at, n), curvature, RunOut(residuals + at, n));
      curvature *= RunIn(prior + at, n);
    });
  }

  static void starting_values(Index count, const double* y, const double* prior,
                              double mean_outcome, double* weights, double* eta) {
    for_runs(count, [&](Index at, Index n) {
      RunOut weight(weights + at, n);
      Formulas::start(RunIn(y + at, n), mean_outcome, weight, RunOut(eta + at, n));
      weight *= RunIn(prior + at, n);
    });
  }

  static double loss(Index count, const double* y, const double* prior, const double* eta,
                     const double* step, double scale) {
    double total = 0;
    for_runs(count, [&](Index at, Index n) {
      const Run index = RunIn(eta + at, n) + scale * RunIn(step + at, n);
      total += (RunIn(prior + at, n) * Formulas::loss(RunIn(y + at, n), index)).sum();
    });
    return total;
  }

  static double pearson(Index count, const double* y, const double* prior, const double* eta) {
    double total = 0;
    for_runs(count, [&](Index at, Index n) {
      const Run mean = Formulas::mean(RunIn(eta + at, n));
      const Run residual = (RunIn(y + at, n) - mean) / Formulas::deviation(mean);
      total += (RunIn(prior + at, n) * residual.square()).sum();
    });
    return total;
  }

  static void mean_derivatives(int order, Index count, const double* eta, double* out) {
    for_runs(count, [&](Index at, Index n) {
      RunOut(out + at, n) = Formulas::derivative(order, RunIn(eta + at, n));
    });
  }

  static Goodness goodness(Index count, const double* y, const double* prior, const double* eta) {
    Goodness sums;
    for_runs(count, [&](Index at, Index n) {
      const RunIn outcome(y + at, n), weight(prior + at, n), index(eta + at, n);
      const Run least = outcome.unaryExpr([](double one) { return Formulas::least_loss(one); });
      sums.weight += weight.sum();
      sums.outcome += (weight * outcome).sum();
      sums.squared_error += (weight * (outcome - Formulas::derivative(0, index)).square()).sum();
      sums.deviance += 2 * (weight * (Formulas::loss(outcome, index) - least)).sum();
      sums.least_loss += (weight * least).sum();
      sums.log_base +=
          (weight * outcome.unaryExpr([](double one) { return Formulas::log_base(one); })).sum();
    });
    return sums;
  }

  static void information([[maybe_unused]] Index count, [[maybe_unused]] const double* eta,
                          [[maybe_unused]] double* weights, [[maybe_unused]] double* slopes) {
    if constexpr (Formulas::kBiasedByEffects) {
      for_runs(count, [&](Index at, Index n) {
        Formulas::information(RunIn(eta + at, n), RunOut(weights + at, n), RunOut(slopes + at, n));
      });
    }
  }
};

}  // namespace dyadreg
