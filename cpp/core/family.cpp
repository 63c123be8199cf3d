#include "core/family.hpp"

#include "core/eigen.hpp"

namespace dyadreg {
namespace {

// Past this index a mean is 1e-100 from its bound. Holding it there keeps residuals finite.
constexpr double kFarthest = 230;
constexpr Index kRun = 256;

using Run = Eigen::Array<double, Eigen::Dynamic, 1, Eigen::ColMajor, kRun, 1>;
using In = Eigen::Map<const Eigen::ArrayXd>;
using Out = Eigen::Map<Eigen::ArrayXd>;

}  // namespace

void working_values(const Outcomes& outcomes, const double* eta, Index begin, Index end,
                    double* weights, double* residuals) {
  for (Index at = begin; at < end; at += kRun) {
    const Index count = std::min(kRun, end - at);
    const In y(outcomes.y + at, count), prior(outcomes.weights + at, count), index(eta + at, count);
    if (outcomes.family == Family::kPoisson) {
      const Run mean = index.max(-kFarthest).min(kFarthest).exp();
      Out(weights + at, count) = prior * mean;
      Out(residuals + at, count) = y / mean - 1;
    } else {
      const Run sign = 2 * y - 1;
      const Run odds_against = (-sign * index).max(-kFarthest).min(kFarthest).exp();
      Out(weights + at, count) = prior * odds_against / (1 + odds_against).square();
      Out(residuals + at, count) = sign * (1 + odds_against);
    }
  }
}

double loss(const Outcomes& outcomes, const double* eta, const double* step, double scale,
            Index begin, Index end) {
  double total = 0;
  for (Index at = begin; at < end; at += kRun) {
    const Index count = std::min(kRun, end - at);
    const In y(outcomes.y + at, count), prior(outcomes.weights + at, count);
    const Run index = In(eta + at, count) + scale * In(step + at, count);
    if (outcomes.family == Family::kPoisson) {
      total += (prior * (index.min(2 * kFarthest).exp() - y * index)).sum();
    } else {
      const Run against = (1 - 2 * y) * index;
      total += (prior * (against.max(0) + (1 + (-against.abs()).exp()).log())).sum();
    }
  }
  return total;
}

}  // namespace dyadreg
