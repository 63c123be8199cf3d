#include "core/models/absorb.hpp"

#include <cmath>
#include <limits>

#include "core/base/lanes.hpp"
#include "core/base/paths.hpp"
#include "core/base/random.hpp"

namespace dyadreg {
namespace {

// The relative error of a sum of products. A residual under it is noise, and chasing it diverges.
constexpr double kRounding = 2e-15;
constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr Index kPaceSteps = 3;

Blocks group_blocks(const Effects& effects, bool split) {
  const Index most = split ? std::min<Index>(effects.groups(), 32) : 1;
  const Index levels = effects.grouped_slopes.empty() ? effects.levels : effects.intercept_levels;
  // Each block has a table of the levels. The second thread is worth a larger share of those.
  const Index rows = effects.order.rows, few = std::min<Index>(most, 2);
  return {effects.groups(), std::max(Blocks::of(rows, 8192 + 16 * levels, most).count,
                                     Blocks::of(rows, 8192 + 4 * levels, few).count)};
}

// Mere runs of rows grow in number with the rows.
Matrix by_group(const Effects& effects, Index cols) {
  return Matrix::zeros(effects.groups(), cols, effects.grouped_set < 0 ? effects.space : Space{});
}

}  // namespace

constexpr Index kAnySlots = -1, kWithSlopes = -2, kButForSlopes = -3;

// A row's levels in the iterated sets. kSlots is their number, or one of those.
template <Index kSlots>
struct RowLevels {
  explicit RowLevels(const Effects& effects)
      : slots(effects.slots),
        values(effects.slot_values.data),
        intercepts(effects.intercept_slots) {}

  View<const Code> slots;
  const double* values;
  Index intercepts;

  Index stride() const { return kSlots < 0 ? slots.cols : kSlots; }
  Index count() const { return kSlots == kButForSlopes ? intercepts : stride(); }
  DYADREG_INLINE Lanes times_value(Lanes lanes, Index n, Index s) const {
    if constexpr (kSlots == kWithSlopes) lanes = lanes * broadcast(values[n * stride() + s]);
    return lanes;
  }
  DYADREG_INLINE Lanes gather(Index n, const double* table) const {
    if (!count()) return Lanes{};
    const Code* levels = slots.data + n * stride();
    Lanes sum = times_value(load(table + levels[0] * kLanes), n, 0);
    for (Index s = 1; s < count(); ++s) sum += times_value(load(table + levels[s] * kLanes), n, s);
    return sum;
  }
  DYADREG_INLINE void request(Index n, const double* table) const {
    const Code* levels = slots.data + std::min(n + 24, slots.rows - 1) * stride();
    for (Index s = 0; s < count(); ++s) prefetch(table + levels[s] * kLanes);
  }
  DYADREG_INLINE void scatter(Index n, Lanes value, double* table) const {
    const Code* levels = slots.data + n * stride();
    for (Index s = 0; s < count(); ++s) {
      double* entry = table + levels[s] * kLanes;
      store(entry, load(entry) + times_value(value, n, s));
    }
  }
};

WeightRange::WeightRange(const double* weights, Index count) : least(kInfinity) {
  Index positive = 0;
  for (Index n = 0; n < count; ++n) {
    most = std::max(most, weights[n]);
    least = weights[n] > 0 ? std::min(least, weights[n]) : least;
    mean += weights[n];
    positive += weights[n] > 0;
  }
  mean /= static_cast<double>(positive);
}

Absorber::Absorber(const Effects& effects, const Team& team, bool split)
    : effects_(effects),
      team_(team),
      blocks_(group_blocks(effects, split)),
      is_main_(split),
      factor_(effects.last_factor),
      group_scales_(by_group(effects, 1)),
      level_scales_(Matrix::zeros(effects.levels)),
      group_slopes_(effects.by_row(effects.grouped_slopes.size())),
      solution_(Matrix::zeros(effects.levels, kLanes)),
      residual_(Matrix::zeros(effects.levels + 2, kLanes)),
      direction_(Matrix::zeros(effects.levels, kLanes)),
      image_(Matrix::zeros(effects.levels, kLanes)),
      group_means_(by_group(effects, kLanes)) {}

void Absorber::set_weights(const double* weights) {
  weights_ = weights;
  tried_ = Effort::kNone;
  if (effects_.empty()) return;
  std::fill(level_scales_.begin(), level_scales_.end(), 0.0);
  sum_blocks(team_, blocks_, level_scales_, [&](Index begin, Index end, double* level_sums) {
    for (Index group = begin; group < end; ++group) {
      double sum = 0;
      for (Index n = effects_.group_starts[group]; n < effects_.group_starts[group + 1]; ++n) {
        sum += weights[n];
        for (Index s = 0; s < effects_.intercept_slots; ++s)
          level_sums[effects_.slots(n, s)] += weights[n];
      }
      group_scales_[group] = sum > 0 && effects_.grouped_set >= 0 ? 1 / sum : 0;
      if (group_slopes_.cols) orthogonalise_slopes(group);
    }
  });
  effects_.for_each_slope([&](Index n, Code level, double value) {
    level_scales_[level] += weights[n] * value * value;
  });
  for (double& scale : level_scales_) scale = scale > 0 ? 1 / scale : 0;
  for (Index k = 0; k < group_slopes_.cols; ++k) {
    const Index set = effects_.slot_sets[effects_.grouped_slopes[k]];
    std::fill_n(&level_scales_[effects_.first_level[set]], effects_.sets[set].levels, 0.0);
  }
  if (effects_.has_stayers) discount_stayers();
}

// A row holds its level only as far as the rest of its group lies in other levels.
void Absorber::discount_stayers() {
  step_scales_ = Matrix::zeros(effects_.levels);
  sum_blocks(team_, blocks_, step_scales_, [&](Index begin, Index end, double* firmness) {
    std::vector<double> shares(effects_.intercept_levels);
    for (Index group = begin; group < end; ++group) {
      const auto for_each_slot = [&](const auto& visit) {
        for (Index n = effects_.group_starts[group]; n < effects_.group_starts[group + 1]; ++n) {
          for (Index s = 0; s < effects_.intercept_slots; ++s)
            visit(effects_.slots(n, s), weights_[n]);
        }
      };
      for_each_slot([&](Code level, double weight) { shares[level] += weight; });
      for_each_slot([&](Code level, double) {
        const double own = std::exchange(shares[level], 0);
        firmness[level] += own * std::max(1 - own * group_scales_[group], 0.0);
      });
    }
  });
  for (Index l = 0; l < effects_.levels; ++l) {
    const double share = step_scales_[l] * level_scales_[l];
    step_scales_[l] = level_scales_[l] / (share > 1e-9 ? std::max(share, 1e-4) : 1);
  }
}

void Absorber::orthogonalise_slopes(Index group) {
  const Index first = effects_.group_starts[group], last = effects_.group_starts[group + 1];
  for (Index k = 0; k < group_slopes_.cols; ++k) {
    const auto product = [&](const auto& other) {
      double sum = 0;
      for (Index n = first; n < last; ++n) sum += weights_[n] * group_slopes_(n, k) * other(n);
      return sum;
    };
    const auto own = [&](Index n) { return group_slopes_(n, k); };
    const auto subtract = [&](const auto& other, double scale) {
      const double loading = scale * product(other);
      for (Index n = first; n < last; ++n) group_slopes_(n, k) -= loading * other(n);
    };
    for (Index n = first; n < last; ++n)
      group_slopes_(n, k) = effects_.slot_values(n, effects_.grouped_slopes[k]);
    const double before = product(own);
    // Twice, since under uneven weights the first leaves rounding that is as large as the rest.
    for (int round = 0; round < 2; ++round) {
      subtract([](Index) { return 1.0; }, group_scales_[group]);
      for (Index c = 0; c < k; ++c) subtract([&](Index n) { return group_slopes_(n, c); }, 1);
    }
    const double after = product(own), scale = after > 1e-22 * before ? 1 / std::sqrt(after) : 0;
    for (Index n = first; n < last; ++n) group_slopes_(n, k) *= scale;
  }
}

void Absorber::forget_factor() { factor_ = effects_.last_factor; }

bool Absorber::make_factor(Effort effort) {
  if (tried_ >= effort || !effects_.intercept_levels) return false;
  const Effects& intercepts = effects_.intercepts(team_);
  auto made = effort == Effort::kQuick ? envelope_factor(intercepts, false, weights_, team_)
                                       : best_factor(intercepts, weights_, team_);
  tried_ = made ? Effort::kThorough : effort;
  if (!made) return false;
  factor_ = std::move(made);
  if (is_main_) effects_.last_factor = factor_;
  return true;
}

// Sets `image_` to the preconditioned residual, and returns its product with the residual.
Lanes Absorber::precondition() {
  Lanes* values = reinterpret_cast<Lanes*>(image_.data);
  const Index levels = iterated_levels(), factored = factor_ ? effects_.intercept_levels : 0;
  const double* scales = (effects_.has_stayers ? step_scales_ : level_scales_).data;
  for (Index l = 0; l < levels; ++l) {
    values[l] = load(residual_.row(l)) * broadcast(l < factored ? 1 : scales[l]);
  }
  if (factor_) factor_->solve(values, scales, scratch_);
  Lanes product{};
  for (Index l = 0; l < levels; ++l) product += values[l] * load(residual_.row(l));
  return product;
}

// Calls emit(group, n, value(n) - mean, mean) for each row, with the group's weighted mean of
// value, or its fitted line if it has slopes.
template <bool kSlopes, class Value, class Emit>
void Absorber::sweep(Index begin, Index end, const Value& value, const Emit& emit) {
  Array<Lanes> slopes = kSlopes ? Array<Lanes>::unset(group_slopes_.cols) : Array<Lanes>();
  const Index* starts = effects_.group_starts.data;
  const double* weights = weights_;
  for (Index group = begin; group < end; ++group) {
    const Index first = starts[group], last = starts[group + 1];
    Lanes even{}, odd{};
    Index n = first;
    for (; n + 2 <= last; n += 2) {
      even += broadcast(weights[n]) * value(n);
      odd += broadcast(weights[n + 1]) * value(n + 1);
    }
    if (n < last) even += broadcast(weights[n]) * value(n);
    const Lanes mean = (even + odd) * broadcast(group_scales_[group]);
    for (Index k = 0; kSlopes && k < slopes.rows; ++k) {
      slopes[k] = Lanes{};
      for (n = first; n < last; ++n)
        slopes[k] += broadcast(weights[n] * group_slopes_(n, k)) * (value(n) - mean);
    }
    for (n = first; n < last; ++n) {
      Lanes line = mean;
      for (Index k = 0; kSlopes && k < slopes.rows; ++k)
        line += broadcast(group_slopes_(n, k)) * slopes[k];
      emit(group, n, value(n) - line, line);
    }
  }
}

template <Index kSlots>
void Absorber::solve(View<double> panel, Index left, Tolerance tolerance, double* fitted,
                     Index lane) {
  const RowLevels<kSlots> rows(effects_);
  const Index levels = iterated_levels();
  const double* weights = weights_;
  const auto column = [panel, left](Index n) { return load(panel.row(n) + left); };
  const auto remainder = [=, solution = solution_.data](Index n) {
    return column(n) - rows.gather(n, solution);
  };
  const auto scale = [this](Index level) { return broadcast(level_scales_[level]); };
  std::fill(solution_.begin(), solution_.end(), 0.0);

  // The right-hand side, and after it the column's squared norm with and without its group means.
  std::fill(residual_.begin(), residual_.end(), 0.0);
  if (levels) {
    sum_blocks(team_, blocks_, residual_, [&](Index begin, Index end, double* out) {
      Lanes centred{}, raw{};
      sweep<(kSlots <= kWithSlopes)>(begin, end, column,
                                     [&](Index, Index n, Lanes value, Lanes mean) {
                                       const Lanes weight = broadcast(weights[n]);
                                       rows.scatter(n, weight * value, out);
                                       centred += weight * value * value;
                                       raw += weight * mean * mean;
                                     });
      store(out + levels * kLanes, centred);
      store(out + (levels + 1) * kLanes, centred + raw);
    });
  }
  Lanes size{};  // of the residual, in the diagonal's norm
  for (Index l = 0; l < levels; ++l)
    size += scale(l) * load(residual_.row(l)) * load(residual_.row(l));
  const Lanes target = make_lanes([&](Index l) {
    return std::max({tolerance.of_column * tolerance.of_column * residual_(levels, l),
                     tolerance.of_start * tolerance.of_start * size[l],
                     kRounding * kRounding * residual_(levels + 1, l)});
  });

  bool done[kLanes] = {};
  double least[kLanes];
  std::fill_n(least, kLanes, kInfinity);
  int renewals = 0;
  Lanes reach{};  // the solution's squared norm, which sets the noise in the residual
  Lanes product{}, earlier = size;
  for (Index iteration = 0;; ++iteration) {
    for (Index l = 0; l < kLanes; ++l) {
      done[l] |= !(size[l] > std::max<double>(target[l], kRounding * kRounding * reach[l]));
    }
    if (std::all_of(done, done + kLanes, [](bool flag) { return flag; })) break;
    if (iteration > 10000 + 50 * levels) throw NotConverged("the fixed effects did not converge");

    bool restarts = !iteration;
    // The rounding of a large level's sum leaves a residual that no effects can remove, and near it
    // the steps diverge. Summing what the rows have left brings that rounding far down.
    bool has_rebounded = false;
    for (Index l = 0; l < kLanes; ++l) {
      least[l] = std::min<double>(least[l], size[l]);
      has_rebounded |= size[l] > 100 * least[l] && least[l] < 1e-16 * residual_(levels + 1, l);
    }
    if (has_rebounded && renewals++ < 8) {
      std::fill_n(residual_.data, levels * kLanes, 0.0);
      sum_blocks(team_, blocks_, {residual_.data, levels, kLanes},
                 [&](Index begin, Index end, double* out) {
                   sweep<(kSlots <= kWithSlopes)>(
                       begin, end, remainder, [&](Index, Index n, Lanes value, Lanes) {
                         rows.scatter(n, broadcast(weights[n]) * value, out);
                       });
                 });
      std::fill_n(least, kLanes, kInfinity);
      restarts = true;
    } else if (iteration && iteration % kPaceSteps == 0) {
      const auto would_take = [&](double steps) {
        for (Index l = 0; l < kLanes; ++l) {
          const double end = std::max<double>(target[l], kRounding * kRounding * reach[l]);
          if (!done[l] && size[l] * std::pow(size[l] / earlier[l], steps / kPaceSteps) > end)
            return true;
        }
        return false;
      };
      // Each effort costs a fraction of the steps that it saves. Among stayers it saves fewer.
      const double patience = effects_.has_stayers ? 4 : 1;
      const bool is_stuck = (factor_ || iteration >= 15) && would_take(150 * patience);
      restarts =
          would_take(60 * patience) && make_factor(is_stuck ? Effort::kThorough : Effort::kQuick);
      earlier = size;
    }
    const Lanes last_product = std::exchange(product, precondition());
    const Lanes carry =
        make_lanes([&](Index l) { return done[l] || restarts ? 0 : product[l] / last_product[l]; });
    for (Index l = 0; l < levels; ++l) {
      store(direction_.row(l),
            restarts ? load(image_.row(l)) : load(image_.row(l)) + carry * load(direction_.row(l)));
    }

    std::fill_n(image_.data, levels * kLanes, 0.0);
    sum_blocks(team_, blocks_, {image_.data, levels, kLanes},
               [&](Index begin, Index end, double* out) {
                 const double* direction = direction_.data;
                 // One set of so many levels is met in no order, and its tables are not in the near
                 // caches.
                 const bool is_far = kSlots == 1 && levels * kLanes > 32768;
                 sweep<(kSlots <= kWithSlopes)>(
                     begin, end, [rows, direction](Index n) { return rows.gather(n, direction); },
                     [=](Index, Index n, Lanes value, Lanes) {
                       if (is_far) {
                         rows.request(n, direction);
                         rows.request(n, out);
                       }
                       rows.scatter(n, broadcast(weights[n]) * value, out);
                     });
               });
    Lanes curvature{};
    for (Index l = 0; l < levels; ++l) curvature += load(direction_.row(l)) * load(image_.row(l));
    for (Index l = 0; l < kLanes; ++l) done[l] |= !(curvature[l] > 0);
    const Lanes step = make_lanes([&](Index l) { return done[l] ? 0 : product[l] / curvature[l]; });

    size = reach = Lanes{};
    for (Index l = 0; l < levels; ++l) {
      const Lanes solution = load(solution_.row(l)) + step * load(direction_.row(l));
      const Lanes residual = load(residual_.row(l)) - step * load(image_.row(l));
      store(solution_.row(l), solution);
      store(residual_.row(l), residual);
      size += scale(l) * residual * residual;
      if (level_scales_[l] > 0) reach += solution * solution * broadcast(1 / level_scales_[l]);
    }
  }

  Matrix remaining = Matrix::zeros(2, kLanes);  // the squares that are left, and those of the means
  sum_blocks(team_, blocks_, remaining, [&](Index begin, Index end, double* out) {
    const double* solution = solution_.data;
    Lanes squares{}, of_means{};
    sweep<(kSlots <= kWithSlopes)>(begin, end, remainder,
                                   [&](Index group, Index n, Lanes value, Lanes mean) {
                                     store(panel.row(n) + left, value);
                                     store(group_means_.row(group), mean);
                                     squares += broadcast(weights[n]) * value * value;
                                     if (kSlots < 0)
                                       of_means += broadcast(weights[n]) * mean * mean;
                                     // Not as a difference, which would cancel where a working
                                     // residual is huge.
                                     if (fitted)
                                       fitted[n] = (rows.gather(n, solution) + mean)[lane];
                                   });
    store(out, squares);
    store(out + kLanes, of_means);
  });
  for (Index l = 0; l < kLanes; ++l) {
    const double given = levels ? residual_(levels + 1, l) : remaining(1, l);
    if (!(remaining[l] >= 1e-2 * residual_(levels, l) && remaining[l] >= 1e-4 * given))
      first_shrunk_ = std::min(first_shrunk_, left + l);
  }
  for (Index node = 0; node < removed_.rows; ++node) {
    const double* effects = node < levels ? solution_.row(node) : group_means_.row(node - levels);
    add_scaled(removed_.row(node) + left, effects, 1, kLanes);
  }
}

void Absorber::partial_out(View<double> panel, Index columns, Tolerance tolerance, double* fitted) {
  if (effects_.empty()) {
    if (fitted) std::fill_n(fitted, panel.rows, 0.0);
    return;
  }
  if (const Fill* fill = stiff_ ? effects_.fill(team_) : nullptr) {
    note_path(Path::kStiffEffects);
    StiffSolver solver(effects_, *fill, Matrix::unset(panel.rows, 0), team_);
    solver.set_weights(weights_);
    for (Index k = 0; k < columns; ++k)
      solver.regress(&panel[k], panel.cols, fitted, &panel[k], nullptr);
    return;
  }
  const Index registers = round_up(columns, kLanes) / kLanes;
  const bool by_register = is_main_ && !effects_.has_slopes() && registers > 2 * blocks_.count;
  for (Index at = 0; at < (by_register ? 1 : registers); ++at)
    solve_register(panel, at * kLanes, columns, tolerance, fitted);
  if (!by_register) return;

  // The rows are too few to share, so the threads share the columns. Each register starts from the
  // preconditioner that the first one left.
  std::vector<std::optional<Absorber>> helpers(team_.threads);
  team_.for_each(registers - 1, [&](Index at, int worker) {
    std::optional<Absorber>& own = helpers[worker];
    if (!own) {
      own.emplace(effects_, team_.alone(), false).set_weights(weights_);
      own->removed_ = removed_;
      own->first_shrunk_ = columns;
    }
    own->factor_ = factor_;
    own->tried_ = tried_;
    own->solve_register(panel, (at + 1) * kLanes, columns, tolerance, fitted);
  });
  for (const std::optional<Absorber>& own : helpers) {
    if (own) first_shrunk_ = std::min(first_shrunk_, own->first_shrunk_);
  }
}

void Absorber::solve_register(View<double> panel, Index left, Index columns, Tolerance tolerance,
                              double* fitted) {
  double* wanted = left + kLanes >= columns ? fitted : nullptr;
  const Index lane = (columns - 1) % kLanes;
  const Index with_slopes = solves_all_slopes() ? kButForSlopes : kWithSlopes;
  switch (effects_.has_slopes() ? with_slopes : effects_.slots.cols) {
    case kButForSlopes:
      return solve<kButForSlopes>(panel, left, tolerance, wanted, lane);
    case kWithSlopes:
      return solve<kWithSlopes>(panel, left, tolerance, wanted, lane);
    case 1:
      return solve<1>(panel, left, tolerance, wanted, lane);
    case 2:
      return solve<2>(panel, left, tolerance, wanted, lane);
    default:
      return solve<kAnySlots>(panel, left, tolerance, wanted, lane);
  }
}

bool Absorber::resolves(double precision, double error) {
  if (!effects_.levels) return true;
  Matrix draws = Matrix::unset(effects_.levels, kLanes);
  // The same two draws whatever the register's width.
  for (Index n = 0; n < draws.size(); ++n) draws[n] = uniform_at(n / kLanes * 2 + n % 2) - 0.5;
  Matrix panel = effects_.by_row(kLanes);
  const auto fill = [&](const auto& rows) {
    for_ranges(team_, panel.rows, [&](Index begin, Index end) {
      for (Index n = begin; n < end; ++n) store(panel.row(n), rows.gather(n, draws.data));
    });
  };
  effects_.has_slopes() ? fill(RowLevels<kWithSlopes>(effects_))
                        : fill(RowLevels<kAnySlots>(effects_));
  const bool was_stiff = std::exchange(stiff_, false);
  partial_out(panel, kLanes, {precision, 0});
  stiff_ = was_stiff;
  for (Index n = 0; n < panel.rows; ++n) {
    const double missed = std::max(std::abs(panel(n, 0)), std::abs(panel(n, 1)));
    if (weights_[n] > 0 && !(missed < error)) return false;
  }
  return true;
}

bool Absorber::is_stiff() {
  const WeightRange range(weights_, effects_.order.rows);
  return range.most > 1e4 * range.least && !resolves(1e-10, 1e-5);
}

void Absorber::partial_out_fully(View<double> panel, Index columns, bool is_in_span) {
  first_shrunk_ = columns;
  partial_out(panel, columns, {1e-12, 0});
  if (first_shrunk_ >= columns - is_in_span) return;
  for (Index n = 0; is_in_span && n < panel.rows; ++n) panel(n, columns - 1) = 0;
  // This round starts from the true residual, and iterates only on columns that have shrunk.
  partial_out(panel, columns, {1e-12, 0});
}

}  // namespace dyadreg
