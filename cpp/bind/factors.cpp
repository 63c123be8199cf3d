// Roots and factorisations.
#include "bind/convert.hpp"
#include "core/factor.hpp"
#include "core/root.hpp"

namespace dyadreg::bind {

void register_factors(py::module_& module) {
  module.def("invert_gram", [](const Contiguous<double>& gram) {
    const MatrixView square = view(gram);
    require(square.rows == square.cols, "expected a square matrix");
    Inverse result = run(1, [&](const Team&) { return invert_gram(square); });
    return py::make_tuple(matrix(std::move(result.inverse)), result.condition);
  });
  module.def("factor_columns", [](const Contiguous<double>& root, const Contiguous<double>& norms) {
    const MatrixView columns = view(root), sizes = view(norms);
    require(sizes.size() + 1 == columns.cols, "expected a norm for each column but the last");
    ColumnFactor factor =
        run(1, [&](const Team& team) { return factor_columns(columns, sizes, team); });
    return py::make_tuple(matrix(std::move(factor.coordinates)), matrix(std::move(factor.basis)),
                          vector(std::move(factor.solution)), flags(factor.collinear),
                          flags(factor.unidentified));
  });
  module.def("root_of_rows", [](const BorrowedRows& rows, const Contiguous<double>& coef,
                                int threads) {
    const MatrixView beta = coefficients(coef, rows.view);
    return matrix(run(threads, [&](const Team& t) { return root_of_rows(rows.view, beta, t); }));
  });
  module.def("roots_without", [](const BorrowedRows& rows, const BorrowedDyads& dyads,
                                 const Contiguous<double>& coef, const Contiguous<Code>& deleted,
                                 int threads) {
    const Dyads& units = dyads.matching(rows.view);
    const MatrixView beta = coefficients(coef, rows.view);
    const auto which = view(deleted);
    for (const Code unit : which) require(unit >= 0 && unit < units.units, "no such unit");
    return matrix(run(
        threads, [&](const Team& t) { return roots_without(rows.view, units, beta, which, t); }));
  });
}

}  // namespace dyadreg::bind
