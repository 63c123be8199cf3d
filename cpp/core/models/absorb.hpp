// Partials fixed effects out of columns: group means and slopes for the largest set, and
// preconditioned conjugate gradients for the rest, with one column in each lane of a register. The
// preconditioner is the diagonal, until the iteration proves slow enough to repay a `LevelFactor`.
#pragma once

#include <stdexcept>

#include "core/models/level_factor.hpp"
#include "core/models/stiff_solver.hpp"

namespace dyadreg {

struct NotConverged : std::runtime_error {
  using std::runtime_error::runtime_error;
};

// Iteration stops when the preconditioned residual of the normal equations is under either share.
// Both are ratios, so neither the columns' scale nor the weights' matters. The size of the last
// step is no guide: on a poorly connected network it is small long before the error is.
struct Tolerance {
  double of_column;  // share of the column's weighted norm
  double of_start;   // share of that residual at the start
};

// The largest positive weight, the mean of the positive ones, and the least.
struct WeightRange {
  WeightRange(const double* weights, Index count);
  double most = 0, mean = 0, least;
};

class Absorber {
 public:
  // Unless `split`, the rows are one block, which suits many absorbers that work side by side.
  Absorber(const Effects& effects, const Team& team, bool split);

  // Rows of weight zero shape no effect, but have theirs subtracted like any other.
  void set_weights(const double* weights);

  // `panel` has padded rows in the effects' order. If given, `fitted` receives the part that was
  // removed from the last of the `columns`.
  void partial_out(View<double> panel, Index columns, Tolerance tolerance,
                   double* fitted = nullptr);

  // Whether iteration to `precision` finds some random effects to within `error` in every row. It
  // does not where heavy parts of the network hang together by light rows alone.
  bool resolves(double precision, double error);
  // Whether these weights are so uneven that iteration cannot be trusted with them.
  bool is_stiff();
  // From now on, `partial_out` factors the effects in 32 digits, if that is affordable.
  void set_stiff(bool stiff) { stiff_ = stiff; }

  // Goes back to the full fit's factor, so that one refit does not depend on the one before.
  void forget_factor();

  // To nearly full precision of what remains, however large a part the effects explain. If the last
  // column `is_in_span`, nothing is meant to remain of it.
  void partial_out_fully(View<double> panel, Index columns, bool is_in_span = false);
  // From now on, the effects that are taken from the panel are added to this table, which has a row
  // for each node. There must be no slopes, and the weights must not be stiff.
  void record_in(View<double> removed) { removed_ = removed; }

  // Iterates on the groups' slopes too, which is slower but leaves them among `level_effects`.
  void keep_slopes() { group_slopes_ = Matrix::unset(0, 0); }
  // After partialling out a single register of columns: the effects, one lane for each column.
  MatrixView level_effects() const { return solution_; }
  MatrixView group_effects() const { return group_means_; }

 private:
  enum class Effort { kNone, kQuick, kThorough };

  template <Index kSlots>
  void solve(View<double> panel, Index left, Tolerance tolerance, double* fitted, Index lane);
  void solve_register(View<double> panel, Index left, Index columns, Tolerance tolerance,
                      double* fitted);
  void discount_stayers();
  void orthogonalise_slopes(Index group);
  template <bool kSlopes, class Value, class Emit>
  void sweep(Index begin, Index end, const Value& value, const Emit& emit);

  bool solves_all_slopes() const {
    return effects_.intercept_slots + group_slopes_.cols == effects_.slots.cols;
  }
  Index iterated_levels() const {
    return solves_all_slopes() ? effects_.intercept_levels : effects_.levels;
  }
  bool make_factor(Effort effort);
  Lanes precondition();

  const Effects& effects_;
  Team team_;
  Blocks blocks_;
  const double* weights_ = nullptr;
  bool stiff_ = false, is_main_;
  Index first_shrunk_ = 0;  // of the columns that may have kept so little that their errors show
  View<double> removed_;
  std::shared_ptr<const LevelFactor> factor_;
  Effort tried_ = Effort::kNone;  // for these weights
  Array<Lanes> scratch_;
  Matrix group_scales_, level_scales_;  // one over the sum of weights, or zero
  Matrix step_scales_;                  // if there are stayers, the diagonal preconditioner
  Matrix group_slopes_;  // for each row, an orthonormal basis of them within its group
  Matrix solution_, residual_, direction_, image_, group_means_;
};

}  // namespace dyadreg
