#include "core/models/bias.hpp"

#include <Eigen/Eigenvalues>
#include <cmath>

#include "core/base/eigen.hpp"
#include "core/base/unit_index.hpp"

namespace dyadreg {
namespace {

// Any generalised inverse will do, since the residuals and the partialled columns sum to zero along
// the null directions. `sizes` are those of the diagonal before anything cancelled.
Dense generalised_inverse(const Dense& matrix, const Eigen::VectorXd& sizes) {
  const Eigen::VectorXd scale = sizes.cwiseSqrt().cwiseInverse();
  const Eigen::SelfAdjointEigenSolver<Dense> solver(
      Dense(scale.asDiagonal() * matrix * scale.asDiagonal()));
  const Eigen::ArrayXd values = solver.eigenvalues();
  const Eigen::VectorXd inverses = (values > 1e-12).select(values.inverse(), 0.0);
  const Dense axes = scale.asDiagonal() * solver.eigenvectors();
  return axes * inverses.asDiagonal() * axes.transpose();
}

// One unit's rows on one side, by partner.
class UnitPanel {
 public:
  // `periods` numbers each level among its unit's, and no other unit has these levels.
  UnitPanel(const UnitIndex& index, Index unit, const Code* partners, const Code* levels,
            std::vector<Code>& periods) {
    for (Index entry = index.begin(unit); entry < index.begin(unit + 1); ++entry) {
      const Index row = index.row(entry);
      Code& period = periods[levels[row]];
      if (period < 0) period = periods_++;
      cells_.push_back({row, partners[row], period});
    }
    std::stable_sort(cells_.begin(), cells_.end(),
                     [](const Cell& a, const Cell& b) { return a.partner < b.partner; });
  }

  void add_response(Column y, MatrixView means, double scale, View<double> response) const {
    Dense hessian = Dense::Zero(periods_, periods_), scores = hessian;
    Eigen::VectorXd sizes = Eigen::VectorXd::Zero(periods_);
    const auto residual = [&](const Cell& cell) { return y[cell.row] - means[cell.row]; };
    for_each_pair(means, [&](View<const Cell> pair, double total) {
      for (const Cell& a : pair) {
        sizes[a.period] += means[a.row];
        for (const Cell& b : pair) {
          hessian(a.period, b.period) -= means[a.row] * means[b.row] / total;
          scores(a.period, b.period) += residual(a) * residual(b);
        }
      }
    });
    hessian.diagonal() += sizes;
    const Dense inverse = generalised_inverse(hessian, sizes),
                variance = inverse * scores * inverse;

    Eigen::VectorXd pulls(periods_);  // H_g⁺ e: what the pair does to the unit's effects
    for_each_pair(means, [&](View<const Cell> pair, double total) {
      double mean_pull = 0;
      for (const Cell& a : pair) {
        pulls[a.period] = 0;
        for (const Cell& b : pair) pulls[a.period] += inverse(a.period, b.period) * residual(b);
        mean_pull += means[a.row] / total * pulls[a.period];
      }
      for (const Cell& a : pair) {
        double spread = variance(a.period, a.period);
        for (const Cell& b : pair) spread -= means[b.row] / total * variance(a.period, b.period);
        response[a.row] -= scale * (pulls[a.period] - mean_pull + spread);
      }
    });
  }

 private:
  struct Cell {
    Index row;
    Code partner, period;
  };

  template <class Visit>
  void for_each_pair(MatrixView means, const Visit& visit) const {
    for (std::size_t begin = 0, end = 0; begin < cells_.size(); begin = end) {
      double total = 0;
      for (; end < cells_.size() && cells_[end].partner == cells_[begin].partner; ++end) {
        total += means[cells_[end].row];
      }
      visit(View<const Cell>{&cells_[begin], static_cast<Index>(end - begin)}, total);
    }
  }

  std::vector<Cell> cells_;
  Code periods_ = 0;
};

}  // namespace

BiasRegression binary_bias(const Family& family, MatrixView eta,
                           const std::vector<EffectSet>& sets) {
  const Index count = eta.size();
  BiasRegression result{Matrix::unset(count), Matrix::zeros(count)};
  Matrix slopes = Matrix::unset(count);
  family.information(count, eta.data, result.weights.data, slopes.data);
  for (const EffectSet& set : sets) {
    Matrix totals = Matrix::zeros(set.levels);
    for (Index n = 0; n < count; ++n) {
      set.for_each_level(
          n, [&](Code level, double dummy) { totals[level] += dummy * dummy * result.weights[n]; });
    }
    for (Index n = 0; n < count; ++n) {
      set.for_each_level(n, [&](Code level, double dummy) {
        result.response[n] -= dummy * dummy * slopes[n] / totals[level] / 2;
      });
    }
  }
  return result;
}

BiasRegression three_way_bias(Column y, MatrixView eta, const Dyads& dyads,
                              const std::vector<EffectSet>& periods, const Team& team) {
  const Index count = eta.size();
  BiasRegression result{Matrix::unset(count), Matrix::zeros(count)};
  for (Index n = 0; n < count; ++n) result.weights[n] = std::max(std::exp(eta[n]), 1e-100);
  const Code* ends[] = {dyads.first, dyads.second};
  for (int side = 0; side < 2; ++side) {
    const UnitIndex index({ends[side], ends[side], dyads.units}, count, team);
    double present = 0;
    for (Index unit = 0; unit < dyads.units; ++unit) present += index.degree(unit) > 0;
    std::vector<Code> places(periods[side].levels, -1);
    team.for_each(dyads.units, [&](Index unit, int) {
      if (!index.degree(unit)) return;
      UnitPanel(index, unit, ends[1 - side], periods[side].codes, places)
          .add_response(y, result.weights, present / (present - 1), result.response);
    });
  }
  return result;
}

}  // namespace dyadreg
