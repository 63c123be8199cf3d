#include "core/jackknife/averages.hpp"

#include <cmath>
#include <map>

#include "core/models/projection.hpp"

namespace dyadreg {
namespace {

void evaluate_form(const LinearForm& form, const Index* rows, Index count, const double* shift,
                   double* values) {
  for (Index at = 0; at < count; ++at) values[at] = form.at_estimate[rows[at]];
  for (const auto& [k, column] : form.columns) {
    for (Index at = 0; at < count; ++at) {
      const double value = column[rows[at]];
      values[at] += value ? shift[k] * value : 0;  // the shift of a lost column is NaN
    }
  }
}

bool has_column(const LinearForm& form, Index place, Column column) {
  return std::any_of(form.columns.begin(), form.columns.end(), [&](const auto& term) {
    return term.first == place && term.second.data == column.data &&
           term.second.stride == column.stride;
  });
}

}  // namespace

void Averages::guess(Index unit, double* shift) const {
  const Index width = gradients.size() / values.rows;
  for (Index q = 0; q < values.rows; ++q) {
    double change = -influences[unit * values.rows + q];
    for (Index k = 0; k < width; ++k) change += gradients[q * width + k] * shift[k];
    shift[width + q] = change;
  }
}

SortedAverages::SortedAverages(const Averages& averages, const Model& model, Column eta,
                               const Team& team)
    : family_(*model.family),
      effects_(*model.effects),
      width_(model.rows.width()),
      values_(averages.values),
      y_(in_order(model.rows.y, effects_, team)),
      weights_(in_order(model.rows.weights, effects_, team, 1)),
      index_(in_order(eta, effects_, team)),
      totals_(Matrix::zeros(count())),
      parts_(averages.parts) {
  std::map<std::pair<const double*, Index>, const double*> sorted;
  const auto sort = [&](Column& column) {
    if (!column.stride || effects_.grouped_set < 0) return;
    const double*& copy = sorted[{column.data, column.stride}];
    if (!copy) copy = storage_.emplace_back(in_order(column, effects_, team)).data;
    column = {copy, 1};
  };
  const LinearForm none{}, *last = &none;
  for (AveragePart& part : parts_) {
    for (LinearForm* form : {&part.move, &part.factor}) {
      sort(form->at_estimate);
      for (auto& term : form->columns) sort(term.second);
    }
    std::vector<Step>& steps = steps_.emplace_back();
    for (const auto& [k, column] : last->columns) {
      if (!has_column(part.move, k, column)) steps.push_back({k, column, -1});
    }
    for (const auto& [k, column] : part.move.columns) {
      if (!has_column(*last, k, column)) steps.push_back({k, column, 1});
    }
    last = &part.move;
  }
  Matrix no_shift = Matrix::zeros(width_ + count());
  write_changes(index_.data, [](Index) { return Standing::kFitted; }, no_shift.data);
  std::copy_n(&no_shift[width_], count(), totals_.data);
}

void SortedAverages::add(const Index* rows, const double* index, Index count, const double* shift,
                         double* sums) const {
  double weights[kRun], moved[kRun], factors[kRun], means[kRun], weight = 0;
  for (Index at = 0; at < count; ++at) weight += weights[at] = weights_[rows[at]];
  double shifted[kRun];
  std::copy_n(index, count, shifted);
  const AveragePart* last = nullptr;
  for (const AveragePart& part : parts_) {
    for (const auto& [k, column, sign] : steps_[&part - parts_.data()]) {
      const double scale = std::isnan(shift[k]) ? 0 : sign * shift[k];
      for (Index at = 0; at < count; ++at) shifted[at] += scale * column[rows[at]];
    }
    // The slopes of several variables share one derivative.
    const auto is_still = [](const AveragePart& one) {
      return one.move.columns.empty() && !one.move.at_estimate.stride && !one.move.at_estimate[0];
    };
    if (part.order == AveragePart::kFactorAlone) {
      std::fill_n(means, count, 1.0);
    } else if (!(last && last->order == part.order && is_still(*last) && is_still(part))) {
      for (Index at = 0; at < count; ++at)
        moved[at] = shifted[at] + part.move.at_estimate[rows[at]];
      family_.mean_derivatives(part.order, count, moved, means);
    }
    last = &part;
    evaluate_form(part.factor, rows, count, shift, factors);
    double halves[2] = {};
    for (Index at = 0; at < count; ++at) halves[at % 2] += weights[at] * factors[at] * means[at];
    sums[part.average] += halves[0] + halves[1];
    // The steps pass over the NaN of a coefficient that is not identified.
    for (const auto& term : part.move.columns) {
      for (Index at = 0; std::isnan(shift[term.first]) && at < count; ++at) {
        if (term.second[rows[at]] && factors[at]) sums[part.average] = shift[term.first];
      }
    }
  }
  for (Index q = 0; q < values_.rows; ++q) sums[q] -= weight * values_[q];
}

void SortedAverages::add_separated(Index n, double* sums) const {
  for (const AveragePart& part : parts_) {
    const double mean = part.order ? part.order == AveragePart::kFactorAlone : y_[n];
    sums[part.average] += weights_[n] * part.factor.at_estimate[n] * mean;
  }
  for (Index q = 0; q < count(); ++q) sums[q] -= weights_[n] * values_[q];
}

bool SortedAverages::settle_groups(double* prior, double* index) const {
  Matrix working = Matrix::unset(2, index_.rows);
  for (int round = 0; round < 20; ++round) {
    family_.working_values(index_.rows, y_.data, prior, index, working.row(0), working.row(1));
    double largest = 0;
    for (Index group = 0; group < effects_.groups(); ++group) {
      const Index first = effects_.group_starts[group], last = effects_.group_starts[group + 1];
      double score = 0, curvature = 0;
      for (Index n = first; n < last; ++n) {
        score += working(0, n) * working(1, n);
        curvature += working(0, n);
      }
      if (curvature == 0) continue;
      const double bend = family_.bend, newton = score / curvature;
      const double step =
          bend != 0 ? std::log1p(bend * newton) / bend : std::clamp(newton, -1.0, 1.0);
      if (!std::isfinite(step)) return false;
      for (Index n = first; n < last; ++n) index[n] += step;
      largest = std::max(largest, std::abs(step));
    }
    // For an exponential loss the step is exact, and for any other its error is about its square.
    if (family_.bend != 0 || largest < 1e-5) return true;
  }
  return false;
}

Matrix changes_in_part(const Averages& averages, const PartEffects& part, const PartRefits& refits,
                       MatrixView shifts, const Team& team) {
  Model model;
  model.family = &refits.family;
  model.rows = refits.rows;
  model.effects = std::make_shared<Effects>(std::vector<EffectSet>{}, part.count, team);
  const SortedAverages sorted(averages, model, refits.eta, team);
  Matrix changes = Matrix::unset(shifts.rows, sorted.count());
  Matrix shift = Matrix::unset(shifts.cols + sorted.count());
  for (Index refit = 0; refit < shifts.rows;) {
    const Matrix indices = refit_indices(part, refits, refit, team);
    for (Index place = 0; place < indices.rows; ++place, ++refit) {
      const auto standing = [&](Index n) {
        return !std::isnan(indices(place, n))                 ? Standing::kFitted
               : refits.dyads.touches(n, refits.units[refit]) ? Standing::kDeleted
                                                              : Standing::kSeparated;
      };
      std::copy_n(shifts.row(refit), shifts.cols, shift.data);
      sorted.write_changes(indices.row(place), standing, shift.data);
      std::copy_n(&shift[shifts.cols], sorted.count(), changes.row(refit));
    }
  }
  return changes;
}

}  // namespace dyadreg
