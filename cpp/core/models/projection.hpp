// Weighted least squares on a model's columns and effects, again and again as the weights move.
//
// The panel holds the columns with the effects partialled out, in a basis that was orthonormal for
// some earlier weights. For nearby weights the effects therefore need few iterations, and the
// normal equations are well conditioned. All rows here are in the effects' order.
#pragma once

#include "core/base/factor.hpp"
#include "core/models/absorb.hpp"
#include "core/models/model.hpp"

namespace dyadreg {

// Column `source` of the caller's rows, in the effects' order. A missing one is all `fallback`.
Matrix in_order(Column source, const Effects& effects, const Team& team, double fallback = 0);

// The model's columns in the effects' order, padded, with the outcome and `spare` zeros after them.
Matrix load_panel(const Model& model, const Effects& effects, const Team& team, Index spare = 0);
// Some of such a panel's rows.
void load_rows(const Rows& rows, const Effects& effects, Index begin, Index end,
               View<double> panel);

enum class Conditioning {
  kSound,     // rough solves see every direction
  kDelicate,  // only precise solves do
  kStiff,     // double precision does not
};

class Projection {
 public:
  Projection(const Model& model, const Effects& effects, const Team& team, bool split);

  // Starts over from the caller's columns, and settles which are collinear under these weights.
  void rebuild(const double* weights);
  void copy_from(const Projection& other);

  // Regresses `response` on the instruments and effects, and writes the fitted values if asked.
  // Returns the largest factor by which a direction has lost information since `rebuild`; if that
  // is infinite, there is no solution.
  double regress(const double* weights, const double* response, Tolerance tolerance,
                 double* fitted = nullptr);

  // Of the last regression: its coefficients on the caller's columns.
  Matrix coefficients() const;
  // Of the last regression: the second stage of two-stage least squares.
  ColumnFactor second_stage() const;
  // Turns the last regression's fitted values into that stage's, and returns its coefficients.
  Matrix fit_second_stage(double* fitted) const;

  // Of the last regression, which had these weights and returned `lost` after a rebuild with equal
  // ones. Unless `in_detail`, this saves a solve by calling a sound problem delicate.
  Conditioning conditioning(const double* weights, double lost, bool in_detail);

  // The caller's columns, with zeros in place of the collinear ones.
  Matrix independent_columns() const;

  const Model& model() const { return model_; }
  const Effects& effects() const { return effects_; }
  Absorber& absorber() { return absorber_; }
  const ColumnFactor& columns() const { return columns_; }

 private:
  Rows panel_rows(Index width, const double* weights) const;

  const Model& model_;
  const Effects& effects_;
  Team team_;
  Absorber absorber_;
  Index width_;     // all of the model's columns
  Index spanning_;  // those that are regressed on: all but the instrumented
  Matrix panel_, floors_;
  ColumnFactor columns_;
  Matrix gram_, moment_, solution_;
};

}  // namespace dyadreg
