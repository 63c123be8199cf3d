// Roots and factorisations.
#include "bind/convert.hpp"
#include "core/base/factor.hpp"
#include "core/sums/root.hpp"

namespace dyadreg::bind {

void register_factors(py::module_& module) {
  module.def(
      "invert_gram",
      [](const Contiguous<double>& gram) {
        const MatrixView square = view(gram);
        require(square.rows == square.cols, "expected a square matrix");
        Inverse result = run(1, [&](const Team&) { return invert_gram(square); });
        return record("Inverse", "inverse"_f = matrix(std::move(result.inverse)),
                      "condition"_f = result.condition);
      },
      "gram"_a);
  module.attr("COLLINEAR") = kCollinear;
  module.attr("FAINT") = kFaint;
  module.def(
      "factor_columns",
      [](const Contiguous<double>& root, const Contiguous<double>& floors) {
        const MatrixView columns = view(root), least = view(floors);
        const Index responses = columns.cols - least.size();
        require(responses == 0 || responses == 1,
                "expected a floor for each column but a response");
        ColumnFactor factor = run(1, [&](const Team& team) {
          Matrix with_response = Matrix::zeros(columns.rows, least.size() + 1);
          for (Index r = 0; r < columns.rows; ++r) {
            std::copy_n(columns.row(r), columns.cols, with_response.row(r));
          }
          return factor_columns(with_response, least, team);
        });
        return record("ColumnFactor", "coordinates"_f = matrix(std::move(factor.coordinates)),
                      "basis"_f = matrix(std::move(factor.basis)),
                      "solution"_f = vector(std::move(factor.solution)),
                      "collinear"_f = flags(factor.collinear),
                      "unidentified"_f = flags(factor.unidentified),
                      "blur"_f = vector(std::move(factor.blur)));
      },
      "columns"_a, "floors"_a);
  module.def(
      "root_of_rows",
      [](const BorrowedRows& rows, int threads) {
        const Matrix no_coef = Matrix::zeros(rows.view.width());
        return matrix(
            run(threads, [&](const Team& t) { return root_of_rows(rows.view, no_coef, t); }));
      },
      "rows"_a, "threads"_a);
  module.def(
      "roots_without",
      [](const BorrowedRows& rows, const BorrowedDyads& dyads, const Contiguous<double>& coef,
         const Contiguous<Code>& deleted, int threads) {
        const Dyads& units = dyads.matching(rows.view);
        const MatrixView beta = coefficients(coef, rows.view);
        const auto which = view(deleted);
        for (const Code unit : which) require(unit >= 0 && unit < units.units, "no such unit");
        return matrix(run(threads, [&](const Team& t) {
          return roots_without(rows.view, units, beta, which, t);
        }));
      },
      "rows"_a, "dyads"_a, "coef"_a, "units"_a, "threads"_a);
  module.def(
      "condense_pairs",
      [](const BorrowedRows& rows, const BorrowedDyads& dyads, const Contiguous<double>& coef,
         int threads) {
        const Dyads& units = dyads.matching(rows.view);
        const MatrixView beta = coefficients(coef, rows.view);
        CondensedPairs found =
            run(threads, [&](const Team& t) { return condense_pairs(rows.view, units, beta, t); });
        return record("CondensedPairs", "rows"_f = matrix(std::move(found.rows)),
                      "ends"_f = matrix(std::move(found.ends)));
      },
      "rows"_a, "dyads"_a, "coef"_a, "threads"_a);
}

}  // namespace dyadreg::bind
