// The families. For a run of outcomes y and linear indices eta, each gives:
//   mean, and deviation, the outcome's standard deviation at a mean, up to the dispersion;
//   loss, which is minus the log-likelihood;
//   working, the loss's second derivative, and minus its first derivative over the second;
//   derivative, of the mean, of an order from 0 to 4;
//   least_loss at any index, and the two parts of the log-likelihood, as in family.hpp;
//   start, weights and an index whose regression on the columns is a first estimate;
//   and information, as in family.hpp, if effects bias it.
#include <cmath>
#include <limits>
#include <stdexcept>
#include <string>

#include "core/models/family_record.hpp"

namespace dyadreg {
namespace {

constexpr double kNoBound = std::numeric_limits<double>::quiet_NaN();
// Past this index a mean is 1e-100 from its bound. Holding it there keeps residuals finite.
constexpr double kFarthest = 230;
constexpr double kLogTwoPi = 1.8378770664093453;

template <class Values>
Run bounded_exp(const Values& exponent) {
  return exponent.max(-kFarthest).min(kFarthest).exp();
}

// Eigen's own stops short of zero and of infinity.
Run exact_exp(const Run& exponent) {
  return exponent.unaryExpr([](double value) { return std::exp(value); });
}

double x_log_x(double x) { return x > 0 ? x * std::log(x) : 0; }

// x log x - x - log Γ(x + 1), by Stirling's series where that would cancel.
double stirling_gap(double x) {
  if (x < 16) return x_log_x(x) - x - std::log(std::tgamma(x + 1));
  const double r = 1 / (x * x);
  return -(kLogTwoPi + std::log(x)) / 2 -
         (1.0 / 12 - r * (1.0 / 360 - r * (1.0 / 1260 - r / 1680))) / x;
}

struct Gaussian {
  static constexpr const char *kName = "ols", *kTitle = "least squares", *kOutcomes = "finite";
  static constexpr bool kLinear = true, kHasDispersion = true, kBiasedByEffects = false;
  static constexpr double kLowerBound = kNoBound, kUpperBound = kNoBound;
  static constexpr double kSafeStep = std::numeric_limits<double>::infinity(), kBend = 0;

  static bool admits(double y) { return std::isfinite(y); }
  static Run mean(RunIn eta) { return eta; }
  static Run deviation(const Run& mean) { return Run::Ones(mean.size()); }
  static Run derivative(int order, RunIn eta) {
    return order ? Run(Run::Constant(eta.size(), order == 1)) : Run(eta);
  }
  static Run loss(RunIn y, const Run& eta) { return (y - eta).square() / 2; }
  static double least_loss(double) { return 0; }
  static double log_base(double) { return 0; }
  static double log_likelihood(double deviance, double weight) {
    return -weight / 2 * (kLogTwoPi + std::log(deviance / weight) + 1);
  }
  static void working(RunIn y, RunIn eta, RunOut curvature, RunOut residual) {
    curvature = 1.0;
    residual = y - eta;
  }
  static void start(RunIn y, double, RunOut weight, RunOut eta) {
    weight = 1.0;
    eta = y;
  }
};

struct Poisson {
  static constexpr const char *kName = "poisson", *kTitle = "Poisson", *kOutcomes = "0 or more";
  static constexpr bool kLinear = false, kHasDispersion = false, kBiasedByEffects = false;
  static constexpr double kLowerBound = 0, kUpperBound = kNoBound, kSafeStep = 1, kBend = 1;

  static bool admits(double y) { return y >= 0; }
  static Run mean(RunIn eta) { return exact_exp(eta); }
  static Run deviation(const Run& mean) { return mean.sqrt(); }
  static Run loss(RunIn y, const Run& eta) { return eta.min(2 * kFarthest).exp() - y * eta; }
  static Run derivative(int, RunIn eta) { return eta.exp(); }
  static double least_loss(double y) { return y - x_log_x(y); }
  static double log_base(double y) {
    static const std::vector<double> of_counts = [] {
      std::vector<double> values;
      for (int count = 0; count < 256; ++count) values.push_back(stirling_gap(count));
      return values;
    }();
    return y < 256 && y == static_cast<int>(y) ? of_counts[static_cast<int>(y)] : stirling_gap(y);
  }
  static double log_likelihood(double deviance, double) { return -deviance / 2; }
  static void working(RunIn y, RunIn eta, RunOut curvature, RunOut residual) {
    curvature = bounded_exp(eta);
    residual = y / curvature - 1;
  }
  static void start(RunIn y, double mean_outcome, RunOut weight, RunOut eta) {
    weight = y + 0.1 * (mean_outcome > 0 ? mean_outcome : 1);
    eta = weight.log() + y / weight - 1;
  }
};

struct Gamma {
  static constexpr const char *kName = "gamma", *kTitle = "gamma", *kOutcomes = "0 or more";
  static constexpr bool kLinear = false, kHasDispersion = true, kBiasedByEffects = false;
  static constexpr double kLowerBound = 0, kUpperBound = kNoBound, kSafeStep = 1, kBend = -1;

  static bool admits(double y) { return y >= 0; }
  static Run mean(RunIn eta) { return exact_exp(eta); }
  static Run deviation(const Run& mean) { return mean; }
  static Run loss(RunIn y, const Run& eta) { return y * (-eta).min(2 * kFarthest).exp() + eta; }
  static Run derivative(int, RunIn eta) { return eta.exp(); }
  static double least_loss(double y) { return 1 + std::log(y); }
  static double log_base(double y) { return -std::log(y); }
  // As R has it: the dispersion is the mean deviance.
  static double log_likelihood(double deviance, double weight) {
    const double shape = weight / deviance;
    return weight * (stirling_gap(shape) + std::log(shape) - 0.5);
  }
  static void working(RunIn y, RunIn eta, RunOut curvature, RunOut residual) {
    // The ratios average one, so the floor changes no Hessian. It keeps the residuals in bounds.
    const Run ratio = y * bounded_exp(-eta);
    curvature = ratio.max(1e-12);
    residual = (ratio - 1) / curvature;
  }
  static void start(RunIn y, double mean_outcome, RunOut weight, RunOut eta) {
    weight = 1.0;
    const double mean = mean_outcome > 0 ? mean_outcome : 1;
    eta = (y > 0).select(y.max(1e-3 * mean), mean / 2).log();
  }
};

struct Binary {
  static constexpr const char* kOutcomes = "from 0 to 1";
  static constexpr bool kLinear = false, kHasDispersion = false, kBiasedByEffects = true;
  static constexpr double kLowerBound = 0, kUpperBound = 1, kBend = 0;

  static bool admits(double y) { return y >= 0 && y <= 1; }
  static Run deviation(const Run& mean) { return (mean * (1 - mean)).sqrt(); }
  static bool has_shares(RunIn y) { return (y * (1 - y)).maxCoeff() > 0; }
  static Run sign_of(RunIn y) {
    Run signs(y.size());
    for (Index n = 0; n < y.size(); ++n) signs[n] = std::copysign(1.0, y[n] - 0.5);
    return signs;
  }
  static double least_loss(double y) { return y == 0 || y == 1 ? 0 : -x_log_x(y) - x_log_x(1 - y); }
  static double log_base(double y) { return -least_loss(y); }
  static double log_likelihood(double deviance, double) { return -deviance / 2; }
};

struct Logit : Binary {
  static constexpr const char *kName = "logit", *kTitle = "logit";
  static constexpr double kSafeStep = 1;

  static Run mean(RunIn eta) { return 1 / (1 + exact_exp(-eta)); }
  static Run derivative(int order, RunIn eta) {
    const Run odds = bounded_exp(eta), rest = 1 / (1 + odds), first = odds * rest * rest;
    if (order < 2) return order ? first : Run(odds * rest);
    if (order == 3) return first * (1 - 6 * first);
    return first * (2 * rest - 1) * (1 - (order == 4 ? 12 : 0) * first);
  }
  static Run loss(RunIn y, const Run& eta) {
    return y * (-eta).max(0.0) + (1 - y) * eta.max(0.0) + (1 + (-eta.abs()).exp()).log();
  }
  static void working(RunIn y, RunIn eta, RunOut curvature, RunOut residual) {
    const Run sign = sign_of(y), odds_against = bounded_exp(-sign * eta);
    curvature = odds_against / (1 + odds_against).square();
    residual = sign * (1 + odds_against);
    if (has_shares(y)) residual = (y - (1 + sign) / 2) / curvature + residual;
  }
  static void start(RunIn y, double, RunOut weight, RunOut eta) {
    weight = 1.0;
    eta = 4 * y - 2;
  }
  static void information(RunIn eta, RunOut weight, RunOut slope) {
    const Run odds = bounded_exp(eta);
    weight = odds / (1 + odds).square();
    slope = (1 - odds) / (1 + odds);
  }
};

struct Probit : Binary {
  static constexpr const char *kName = "probit", *kTitle = "probit";
  static constexpr double kSafeStep = 0.1;

  static Run mean(RunIn eta) { return eta.unaryExpr(&normal_cdf); }
  static Run derivative(int order, RunIn eta) {
    if (!order) return mean(eta);
    const Run density = (-eta.square() / 2).exp() / kRootTwoPi;
    if (order < 3) return order == 1 ? density : Run(-eta * density);
    return order == 3 ? Run((eta.square() - 1) * density) : Run(eta * (3 - eta.square()) * density);
  }
  static Run loss(RunIn y, const Run& eta) {
    if (!has_shares(y)) return (sign_of(y) * eta).unaryExpr(&loss_of_one);
    return y * eta.unaryExpr(&loss_of_one) + (1 - y) * (-eta).unaryExpr(&loss_of_one);
  }
  static void working(RunIn y, RunIn eta, RunOut curvature, RunOut residual) {
    const Run sign = sign_of(y);
    working_of_one(sign * eta, curvature, residual);
    residual *= sign;
    if (!has_shares(y)) return;
    const Run share = y.min(1 - y);  // of the other outcome
    Run other(y.size()), against(y.size());
    working_of_one(-sign * eta, RunOut(other.data(), y.size()), RunOut(against.data(), y.size()));
    const Run score = (1 - share) * curvature * residual - share * sign * other * against;
    curvature = (1 - share) * curvature + share * other;
    residual = score / curvature;
  }
  static void start(RunIn y, double, RunOut weight, RunOut eta) {
    weight = 1.0;
    eta = kRootTwoPi * (y - 0.5);
  }
  static void information(RunIn eta, RunOut weight, RunOut slope) {
    const Run z = eta.abs().min(std::sqrt(2 * kFarthest)), tail = (-z).unaryExpr(&normal_cdf);
    const Run density = (-z.square() / 2).exp() / kRootTwoPi;
    weight = density / tail * density / (1 - tail);
    slope = -eta;
  }

 private:
  static constexpr double kRootTwoPi = 2.5066282746310005, kTail = -6;

  static double normal_cdf(double z) { return std::erfc(-z * 0.70710678118654752) / 2; }
  // These two are for an outcome of 1.
  static double loss_of_one(double z) {
    if (z < kTail) return z * z / 2 + std::log(kRootTwoPi * (tail_excess(-z) - z));
    return z > 0 ? -std::log1p(-normal_cdf(-z)) : -std::log(normal_cdf(z));
  }
  static void working_of_one(const Run& eta, RunOut curvature, RunOut residual) {
    const Run z = eta.min(std::sqrt(2 * kFarthest));
    const Run density = (-z.square() / 2).exp() / kRootTwoPi;
    for (Index n = 0; n < z.size(); ++n) {
      const double hazard =
          z[n] < kTail ? tail_excess(-z[n]) - z[n] : density[n] / normal_cdf(z[n]);
      const double excess = z[n] < kTail ? tail_excess(-z[n]) : hazard + z[n];
      curvature[n] = hazard * excess;
      residual[n] = 1 / excess;
    }
  }
  // φ(t)/Φ(-t) - t, by its continued fraction, since far out the difference would cancel.
  static double tail_excess(double t) {
    double fraction = 0;
    for (double k = 30; k >= 1; --k) fraction = k / (t + fraction);
    return fraction;
  }
};

}  // namespace

const std::vector<Family>& families() {
  static const std::vector<Family> all{
      FamilyRecord<Gaussian>::make(), FamilyRecord<Poisson>::make(), FamilyRecord<Logit>::make(),
      FamilyRecord<Probit>::make(),   FamilyRecord<Gamma>::make(),
  };
  return all;
}

const Family& family_named(std::string_view name) {
  for (const Family& family : families()) {
    if (name == family.name) return family;
  }
  throw std::invalid_argument("no family is named " + std::string(name));
}

}  // namespace dyadreg
