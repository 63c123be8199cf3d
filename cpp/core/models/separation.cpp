#include "core/models/separation.hpp"

#include <cmath>
#include <limits>

namespace dyadreg {
namespace {

// Looks for an index z that is 0 on the rows held, and at least 1 outward on the free ones, by
// minimising the sum of the squared shortfalls. If that is zero, z separates all the free rows. If
// not, the shortfalls are multipliers that prove that no row which has one is separated (Farkas).
// Those rows are then held too. Every regression on the way has weights of 0 and 1.
class SeparationSearch {
 public:
  SeparationSearch(Array<signed char> sides, Projection& projection, MatrixView weights)
      : sides_(std::move(sides)),
        projection_(projection),
        weights_(weights),
        index_(Matrix::zeros(weights.rows, 1, projection.effects().space)),
        active_(projection.effects().by_row()),
        gaps_(projection.effects().by_row()),
        step_(projection.effects().by_row()) {
    for (Index n = 0; n < weights.rows; ++n) {
      if (weights[n] == 0) sides_[n] = 0;
    }
  }

  // Not zero for the separated rows.
  View<const signed char> run() {
    while (std::any_of(sides_.begin(), sides_.end(), [](int side) { return side != 0; })) {
      for (int steps = 0; !take_step(); ++steps) {
        if (steps > 500) throw NotConverged("the search for separation did not converge");
      }
      double shortfall = -1, moved = 0, reach = 1;
      for (Index n = 0; n < index_.rows; ++n) {
        if (weights_[n] == 0) continue;
        reach = std::max(reach, std::abs(index_[n]));
        if (sides_[n]) shortfall = std::max(shortfall, slack(n, 0));
        if (!sides_[n]) moved = std::max(moved, std::abs(index_[n]));
      }
      if (shortfall < 0.5 && moved < kCollinear * reach) break;
      // Only the large ones, which rounding cannot have made.
      for (Index n = 0; n < index_.rows; ++n) {
        if (slack(n, 0) >= std::min(shortfall, 0.01 * shortfall)) sides_[n] = 0;
      }
    }
    return sides_;
  }

 private:
  double slack(Index n, double scale) const {
    return 1 - sides_[n] * (scale == 0 ? index_[n] : index_[n] + scale * step_[n]);
  }
  double gap(Index n, double scale) const {
    if (sides_[n]) return sides_[n] * std::max(slack(n, scale), 0.0);
    return weights_[n] == 0 ? 0 : -(index_[n] + scale * step_[n]);
  }

  // One step of Newton's method on a piecewise quadratic. True if it reached the minimum.
  bool take_step() {
    constexpr double kTie = 1e-10;
    for (Index n = 0; n < index_.rows; ++n) {
      active_[n] = weights_[n] > 0 && slack(n, 0) > -kTie;
      gaps_[n] = sides_[n] - index_[n];
    }
    projection_.rebuild(active_.data);
    if (std::isinf(projection_.regress(active_.data, gaps_.data, {1e-14, 0}, step_.data))) {
      throw NotConverged("the search for separation did not converge");
    }
    bool same_rows = true;
    for (Index n = 0; n < index_.rows; ++n) {
      if (sides_[n]) same_rows &= (active_[n] > 0 ? slack(n, 1) : -slack(n, 1)) > -10 * kTie;
    }
    const double scale = same_rows ? 1 : best_scale();
    for (Index n = 0; n < index_.rows; ++n) index_[n] += scale * step_[n];
    return same_rows;
  }

  double best_scale() const {
    const auto still_falls = [&](double scale) {
      double slope = 0;
      for (Index n = 0; n < index_.rows; ++n) slope += gap(n, scale) * step_[n];
      return slope > 0;
    };
    // Ends just past the minimum, so that a row which stops the step is active in the next.
    double low = 0, high = 1;
    for (int halvings = 0; halvings < 60 && high - low > 1e-3 * high; ++halvings) {
      const double middle = (low + high) / 2;
      (still_falls(middle) ? low : high) = middle;
    }
    return high;
  }

  Array<signed char> sides_;
  Projection& projection_;
  MatrixView weights_;
  Matrix index_, active_, gaps_, step_;
};

// A level's line can tilt for ever about some pivot, if all its rows that cannot rise are on one
// side of that, and all that cannot fall on the other. Without an intercept, the pivot is zero.
bool drop_tilting_rows(const Outcomes& outcomes, const Effects& effects, const EffectSet& set,
                       View<double> weights) {
  const double reach = set.uncentred ? std::numeric_limits<double>::infinity() : 0;
  bool dropped = false;
  for (const double sign : {1.0, -1.0}) {
    std::vector<double> least_pivot(set.levels, -reach), most_pivot(set.levels, reach);
    const auto for_each_row = [&](const auto& visit) {
      for (Index n = 0; n < weights.rows; ++n) {
        const Index row = effects.order[n];
        if (weights[n] == 0) continue;
        set.for_each_level(row, [&](Code level, double dummy) {
          visit(n, level, sign * (set.uncentred ? set.uncentred[row] : dummy));
        });
      }
    };
    for_each_row([&](Index n, Code level, double value) {
      const int side = outcomes.open_side(n);
      if (side <= 0) least_pivot[level] = std::max(least_pivot[level], value);
      if (side >= 0) most_pivot[level] = std::min(most_pivot[level], value);
    });
    for_each_row([&](Index n, Code level, double value) {
      const double least = least_pivot[level], most = most_pivot[level];
      if (least > most || (least == most && value == least)) return;
      weights[n] = 0;
      dropped = true;
    });
  }
  return dropped;
}

}  // namespace

bool drop_unbounded_groups(const Outcomes& outcomes, const Effects& effects, View<double> weights,
                           const Team& team) {
  constexpr char kHeldFromBelow = 1, kHeldFromAbove = 2, kHeld = 3;
  bool dropped = false;
  for (bool again = !effects.empty(); again;) {
    team.check();
    std::vector<char> held(effects.nodes());
    effects.for_each_node([&](Index n, Index node) {
      const int side = outcomes.open_side(n);
      const char holds = side < 0 ? kHeldFromAbove : side > 0 ? kHeldFromBelow : kHeld;
      held[node] = static_cast<char>(held[node] | (weights[n] > 0 ? holds : 0));
    });
    again = false;
    effects.for_each_node([&](Index n, Index node) {
      if (held[node] == kHeld || weights[n] == 0) return;
      weights[n] = 0;
      dropped = true;
      // With one bound, dropping rows that are on it cannot unbound another group.
      again = outcomes.family.lower_bound < outcomes.family.upper_bound;
    });
    for (const EffectSet& set : effects.sets) {
      if (set.values && drop_tilting_rows(outcomes, effects, set, weights)) dropped = again = true;
    }
  }
  return dropped;
}

bool drop_separated_rows(Array<signed char> sides, Projection& projection, View<double> weights) {
  SeparationSearch search(std::move(sides), projection, weights);
  const View<const signed char> separated = search.run();
  bool dropped = false;
  for (Index n = 0; n < weights.rows; ++n) {
    if (separated[n]) weights[n] = 0;
    dropped |= separated[n] != 0;
  }
  return dropped;
}

}  // namespace dyadreg
