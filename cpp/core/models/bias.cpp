#include "core/models/bias.hpp"

#include <Eigen/Eigenvalues>
#include <cmath>
#include <tuple>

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
  // place_of(level) numbers each level among its unit's.
  template <class Place>
  UnitPanel(const UnitIndex& index, Index unit, const Code* partners, const Code* levels,
            const Place& place_of) {
    for (Index entry = index.begin(unit); entry < index.begin(unit + 1); ++entry) {
      const Index row = index.row(entry);
      cells_.push_back({row, partners[row], place_of(levels[row])});
    }
    std::stable_sort(cells_.begin(), cells_.end(),
                     [](const Cell& a, const Cell& b) { return a.partner < b.partner; });
  }

  // For T periods, the sums are 2T + 1 rows of T: those of λλ'/Σλ, of ee', and of λ.
  void add_sums(Column y, MatrixView means, View<double> sums) const {
    const Index periods = sums.cols;
    for_each_pair(means, [&](View<const Cell> pair, double total) {
      for (const Cell& a : pair) {
        sums(2 * periods, a.period) += means[a.row];
        const double share = means[a.row] / total, residual = y[a.row] - means[a.row];
        for (const Cell& b : pair) {
          sums(a.period, b.period) += share * means[b.row];
          sums(periods + a.period, b.period) += residual * (y[b.row] - means[b.row]);
        }
      }
    });
  }

  void add_response(Column y, MatrixView means, MatrixView sums, double scale,
                    View<double> response) const {
    const Index periods = sums.cols;
    const auto residual = [&](const Cell& cell) { return y[cell.row] - means[cell.row]; };
    const Eigen::VectorXd sizes = as_eigen(sums).row(2 * periods).transpose().cwiseMax(1e-300);
    Dense hessian = -as_eigen(sums).topRows(periods);
    hessian.diagonal() += sizes;
    const Dense inverse = generalised_inverse(hessian, sizes),
                variance = inverse * as_eigen(sums).middleRows(periods, periods) * inverse;

    Eigen::VectorXd pulls(periods);  // H_g⁺ e: what the pair does to the unit's effects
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
};

// Each row's score, its curvature, and the slope of the curvature's logarithm in the index. For a
// Bernoulli outcome the last two are their expectations, which assume no more than the model.
struct Derivatives {
  Derivatives(const BiasedModel& model, const Space& space)
      : are_expected(model.is_bernoulli),
        scores(Matrix::unset(model.eta.size(), 1, space)),
        curvatures(Matrix::unset(scores.rows, 1, space)),
        slopes(Matrix::unset(scores.rows, 1, space)) {
    constexpr Index kRun = 256;
    constexpr double kStep = 1e-4;
    double y[kRun], prior[kRun], eta[kRun], sides[2][kRun], unused[kRun];
    for (Index at = 0; at < scores.rows; at += kRun) {
      const Index count = std::min(kRun, scores.rows - at);
      for (Index n = 0; n < count; ++n) {
        y[n] = model.y[at + n];
        prior[n] = model.prior.data ? model.prior[at + n] : 1;
      }
      model.family.working_values(count, y, prior, &model.eta[at], &curvatures[at], &scores[at]);
      for (Index n = at; n < at + count; ++n) scores[n] *= curvatures[n];
      if (are_expected) {
        model.family.information(count, &model.eta[at], &curvatures[at], &slopes[at]);
        continue;
      }
      for (int side = 0; side < 2; ++side) {
        for (Index n = 0; n < count; ++n) eta[n] = model.eta[at + n] + (side ? kStep : -kStep);
        model.family.working_values(count, y, prior, eta, sides[side], unused);
      }
      for (Index n = 0; n < count; ++n) {
        slopes[at + n] = std::log(sides[1][n] / sides[0][n]) / (2 * kStep);
      }
    }
  }

  bool are_expected;
  Matrix scores, curvatures, slopes;
};

// The scores that row n's level had in the rows before it, scaled up for those that have none.
double earlier_scores(const BiasedModel& model, const EffectSet& set, Code level, Index n,
                      MatrixView scores) {
  double sum = 0;
  Index m = n;
  for (int lag = 1; lag <= model.bandwidth && (m = model.earlier[m]) >= 0; ++lag) {
    set.for_each_level(m, [&](Code own, double dummy) {
      if (own == level) sum += dummy * scores[m] * model.lengths[n] / (model.lengths[n] - lag);
    });
  }
  return sum;
}

BiasRegression with_poisson_weights(MatrixView eta, const Space& space) {
  const Index count = eta.size();
  BiasRegression result{Matrix::unset(count, 1, space), Matrix::zeros(count, 1, space), {}, {}};
  for (Index n = 0; n < count; ++n) result.weights[n] = std::max(std::exp(eta[n]), 1e-100);
  return result;
}

}  // namespace

Histories pair_histories(const Dyads& dyads, Index count, const Code* periods, const Code* series,
                         const Team& team, const Space& space) {
  Histories result{Array<Index>::unset(count, 1, space), Array<Code>::unset(count, 1, space)};
  const UnitIndex index({dyads.first, dyads.first, dyads.units}, count, team, space);
  const auto history_of = [&](Index n) {
    return std::pair(dyads.second[n], series ? series[n] : 0);
  };
  team.for_each(dyads.units, [&](Index unit, int) {
    std::vector<Index> rows(index.degree(unit));
    for (Index at = 0; at < index.degree(unit); ++at) rows[at] = index.row(index.begin(unit) + at);
    std::sort(rows.begin(), rows.end(), [&](Index a, Index b) {
      return std::tuple(history_of(a), periods ? periods[a] : 0, a) <
             std::tuple(history_of(b), periods ? periods[b] : 0, b);
    });
    for (std::size_t begin = 0, end = 0; begin < rows.size(); begin = end) {
      while (end < rows.size() && history_of(rows[end]) == history_of(rows[begin])) ++end;
      for (std::size_t at = begin; at < end; ++at) {
        result.earlier[rows[at]] = at == begin ? -1 : rows[at - 1];
        result.lengths[rows[at]] = static_cast<Code>(end - begin);
      }
    }
  });
  return result;
}

BiasRegression effects_bias(const BiasedModel& model, const Space& space,
                            const SharedSums& shared) {
  const Index count = model.eta.size();
  Derivatives rows(model, space);
  const bool has_only_feedback =
      model.family.linear || (model.family.bend == 1 && !model.has_instruments);
  const auto zeros = [&] { return Matrix::zeros(count, 1, space); };
  BiasRegression result{{}, zeros(), zeros(), zeros()};
  std::vector<Index> starts{0};
  for (const EffectSet& set : model.sets) starts.push_back(starts.back() + set.levels);
  Matrix sums = Matrix::zeros(2, starts.back());
  for (std::size_t s = 0; s < model.sets.size(); ++s) {
    double *totals = sums.row(0) + starts[s], *squares = sums.row(1) + starts[s];
    for (Index n = 0; n < count; ++n) {
      const double square =
          rows.are_expected ? rows.curvatures[n] : rows.scores[n] * rows.scores[n];
      model.sets[s].for_each_level(n, [&](Code level, double dummy) {
        totals[level] += dummy * dummy * rows.curvatures[n];
        squares[level] += dummy * dummy * square;
      });
    }
  }
  shared.complete(sums);
  for (std::size_t s = 0; s < model.sets.size(); ++s) {
    const EffectSet& set = model.sets[s];
    const double *totals = sums.row(0) + starts[s], *squares = sums.row(1) + starts[s];
    for (Index n = 0; n < count; ++n) {
      set.for_each_level(n, [&](Code level, double dummy) {
        if (dummy == 0) return;
        const double scale = model.copies[s] * dummy, total = totals[level];
        const double feedback = -scale * earlier_scores(model, set, level, n, rows.scores) / total;
        result.feedback[n] += feedback;
        result.response[n] += feedback;
        if (has_only_feedback) return;
        const double variance = scale * dummy * squares[level] / total / total;
        result.variance[n] += variance;
        result.response[n] -= rows.slopes[n] * variance / 2;
        const double others = total - model.copies[s] * dummy * dummy * rows.curvatures[n];
        if (!rows.are_expected && others > 1e-9 * total) {
          result.response[n] -= scale * dummy * rows.scores[n] / others;
        }
      });
    }
  }
  result.weights = std::move(rows.curvatures);
  return result;
}

BiasRegression three_way_bias(Column y, MatrixView eta, const Dyads& dyads,
                              const std::vector<EffectSet>& periods, const Team& team,
                              const Space& space) {
  const Index count = eta.size();
  BiasRegression result = with_poisson_weights(eta, space);
  const Code* ends[] = {dyads.first, dyads.second};
  for (int side = 0; side < 2; ++side) {
    const UnitIndex index({ends[side], ends[side], dyads.units}, count, team, space);
    double present = 0;
    for (Index unit = 0; unit < dyads.units; ++unit) present += index.degree(unit) > 0;
    std::vector<Code> places(periods[side].levels, -1);
    team.for_each(dyads.units, [&](Index unit, int) {
      if (!index.degree(unit)) return;
      Code seen = 0;
      const UnitPanel panel(index, unit, ends[1 - side], periods[side].codes, [&](Code level) {
        return places[level] < 0 ? places[level] = seen++ : places[level];
      });
      Matrix sums = Matrix::zeros(2 * seen + 1, seen);
      panel.add_sums(y, result.weights, sums);
      panel.add_response(y, result.weights, sums, present / (present - 1), result.response);
    });
  }
  return result;
}

BiasRegression three_way_bias(Column y, MatrixView eta, const Dyads& dyads,
                              const std::vector<EffectSet>& periods,
                              const std::vector<View<const Code>>& places, const SharedSums& shared,
                              const Team& team) {
  BiasRegression result = with_poisson_weights(eta, {});
  const Code* ends[] = {dyads.first, dyads.second};
  Index most = 0;
  for (const auto own : places)
    most = std::max<Index>(most, *std::max_element(own.begin(), own.end()) + 1);
  Matrix table = Matrix::zeros(2 * dyads.units, (2 * most + 1) * most);
  const auto sums_of = [&](int side, Index unit) {
    return View<double>{table.row(side * dyads.units + unit), 2 * most + 1, most};
  };
  const auto for_each_panel = [&](int side, const auto& visit) {
    const UnitIndex index({ends[side], ends[side], dyads.units}, eta.size(), team, {});
    const auto place_of = [&](Code level) { return places[side][level]; };
    team.for_each(dyads.units, [&](Index unit, int) {
      if (!index.degree(unit)) return;
      visit(UnitPanel(index, unit, ends[1 - side], periods[side].codes, place_of),
            sums_of(side, unit));
    });
  };
  for (int side = 0; side < 2 && !shared.total->size(); ++side) {
    for_each_panel(side, [&](const UnitPanel& panel, View<double> sums) {
      panel.add_sums(y, result.weights, sums);
    });
  }
  shared.complete(table);
  for (int side = 0; side < 2; ++side) {
    double present = 0;
    for (Index unit = 0; unit < dyads.units; ++unit)
      present += sums_of(side, unit)(2 * most, 0) > 0;
    for_each_panel(side, [&](const UnitPanel& panel, View<double> sums) {
      panel.add_response(y, result.weights, sums, present / (present - 1), result.response);
    });
  }
  return result;
}

}  // namespace dyadreg
