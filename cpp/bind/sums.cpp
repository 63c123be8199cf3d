// The passes of least squares.
#include "bind/convert.hpp"
#include "core/base/paths.hpp"
#include "core/sums/by_unit.hpp"
#include "core/sums/gram.hpp"
#include "core/sums/leave_out.hpp"
#include "core/sums/pair_table.hpp"
#include "core/sums/unit_grams.hpp"

namespace dyadreg::bind {
namespace {

py::object to_python(NormalEquations&& sums) {
  return record("NormalEquations", "gram"_f = matrix(std::move(sums.gram)),
                "moment"_f = vector(std::move(sums.moment)));
}

py::object to_python(LeaveOneOut&& solved) {
  if (!solved.shifts.data) return py::none();
  return record("Downdates", "shifts"_f = matrix(std::move(solved.shifts)),
                "fragile"_f = solved.fragile);
}

py::object to_python(PairTotals&& totals) {
  const PairCounts& counts = totals.counts;
  return record("PairTotals", "pair_meat"_f = matrix(std::move(totals.pair_meat)),
                "self_meat"_f = matrix(std::move(totals.self_meat)),
                "ordered_meat"_f = matrix(std::move(totals.ordered_meat)),
                "gradient"_f = vector(std::move(totals.gradient)),
                "residual_squares"_f = totals.residual_squares,
                "degrees"_f = matrix(std::move(totals.degrees)), "pairs"_f = counts.pairs,
                "both_directions"_f = counts.both_directions, "self_pairs"_f = counts.self_pairs,
                "max_multiplicity"_f = counts.max_multiplicity, "squares"_f = counts.squares,
                "self_squares"_f = counts.self_squares);
}

py::object to_python(TableTotals&& totals) {
  return record("TableTotals", "pairs"_f = to_python(std::move(totals.pairs)),
                "unit_sums"_f = matrix(std::move(totals.unit_sums)));
}

MatrixView gram_table(const Contiguous<double>& table, Index width) {
  const MatrixView grams = view(table);
  require(grams.rows >= kExtraGramRows && grams.cols == unit_gram_size(width),
          "the table does not fit");
  return grams;
}

void register_grams(py::module_& module) {
  module.def(
      "normal_equations",
      [](const BorrowedRows& rows, int threads) {
        return to_python(
            run(threads, [&](const Team& t) { return normal_equations(rows.view, t); }));
      },
      "rows"_a, "threads"_a);
  module.def("unit_gram_size", &unit_gram_size, "width"_a);
  module.def("unit_gram_places", &unit_gram_places, "width"_a);
  module.def(
      "unit_gram_table",
      [](Index units, Index width) { return matrix(unit_gram_table(units, width)); }, "units"_a,
      "width"_a);
  module.def(
      "add_unit_grams",
      [](const BorrowedRows& rows, const BorrowedDyads& dyads, Index first_unit,
         AnyLayout<double> table, int threads) {
        require(table.flags() & py::array::c_style, "the table is not contiguous");
        const MatrixView shape = gram_table(table, rows.view.width());
        const View<double> grams{table.mutable_data(), shape.rows, shape.cols};
        const Dyads& units = dyads.matching(rows.view);
        run(threads,
            [&](const Team& t) { add_unit_grams(rows.view, units, first_unit, grams, t); });
      },
      "rows"_a, "dyads"_a, "first_unit"_a, "table"_a, "threads"_a);
  module.def(
      "normal_equations_of_table",
      [](const Contiguous<double>& table, Index width) {
        return to_python(normal_equations_of_table(gram_table(table, width), width));
      },
      "table"_a, "width"_a);
  module.def(
      "row_meat",
      [](const BorrowedRows& rows, const Contiguous<double>& coef, int threads) {
        const MatrixView beta = coefficients(coef, rows.view);
        return matrix(run(threads, [&](const Team& t) { return row_meat(rows.view, beta, t); }));
      },
      "rows"_a, "coef"_a, "threads"_a);
  module.def(
      "combine_columns",
      [](const BorrowedRows& rows, const Contiguous<double>& coef, int threads) {
        require(!rows.view.basis.data, "expected no basis");
        const MatrixView beta = coefficients(coef, rows.view);
        return vector(
            run(threads, [&](const Team& t) { return combine_columns(rows.view, beta, t); }));
      },
      "rows"_a, "coef"_a, "threads"_a);
  module.def(
      "pack_rows",
      [](const BorrowedRows& rows, int threads) {
        return matrix(run(threads, [&](const Team& team) { return pack_rows(rows.view, team); }));
      },
      "rows"_a, "threads"_a);
  module.def(
      "unit_squares",
      [](const BorrowedRows& rows, const BorrowedDyads& dyads, int threads) {
        const Dyads& units = dyads.matching(rows.view);
        return matrix(
            run(threads, [&](const Team& t) { return unit_squares(rows.view, units, t); }));
      },
      "rows"_a, "dyads"_a, "threads"_a);
  module.def(
      "centred_gram",
      [](const Contiguous<double>& vectors, int threads) {
        const MatrixView rows = view(vectors);
        return matrix(run(threads, [&](const Team& team) { return centred_gram(rows, team); }));
      },
      "vectors"_a, "threads"_a);
}

void register_pair_table(py::module_& module) {
  py::class_<PairTable>(module, "PairTable", py::module_local())
      .def(py::init<Index, Index, bool, bool>(), "units"_a, "width"_a, "directed"_a, "dense"_a)
      .def(
          "add_rows",
          [](PairTable& table, const BorrowedRows& rows, const BorrowedDyads& dyads,
             const Contiguous<double>& coef, int threads) {
            const Dyads& units = dyads.matching(rows.view);
            require(units.units == table.units() && rows.view.width() == table.width(),
                    "the rows do not fit the table");
            const MatrixView beta = coefficients(coef, rows.view);
            run(threads, [&](const Team& team) { table.add_rows(rows.view, units, beta, team); });
          },
          "rows"_a, "dyads"_a, "coef"_a, "threads"_a)
      .def(
          "add_records",
          [](PairTable& table, const Contiguous<std::int64_t>& counts,
             const Contiguous<double>& sums) {
            const auto pairs = view(counts);
            const MatrixView scores = view(sums);
            require(pairs.cols == 4 && scores.rows == pairs.rows &&
                        scores.cols == table.directions() * table.width(),
                    "the records do not fit the table");
            run(1, [&](const Team&) { table.add_records(pairs, scores); });
          },
          "counts"_a, "sums"_a)
      .def("records",
           [](const PairTable& table) {
             PairRecords records = run(1, [&](const Team&) { return table.records(); });
             return record("PairRecords", "counts"_f = matrix(std::move(records.counts)),
                           "sums"_f = matrix(std::move(records.sums)));
           })
      .def("residual_squares", &PairTable::residual_squares)
      .def(
          "totals",
          [](const PairTable& table, int threads) {
            return to_python(run(threads, [&](const Team& team) { return table.totals(team); }));
          },
          "threads"_a);
  module.def(
      "sum_all_pairs",
      [](const BorrowedRows& rows, const BorrowedDyads& dyads, const Contiguous<double>& coef,
         bool directed, int threads) {
        const Dyads& units = dyads.matching(rows.view);
        const MatrixView beta = coefficients(coef, rows.view);
        return to_python(run(threads, [&](const Team& team) {
          return PairTable::sum_all(rows.view, units, beta, directed, team);
        }));
      },
      "rows"_a, "dyads"_a, "coef"_a, "directed"_a, "threads"_a);
}

void register_unit_solves(py::module_& module) {
  module.def("downdate_limit", &downdate_limit, "width"_a);
  module.def(
      "solve_units",
      [](const Contiguous<double>& gram, const Contiguous<double>& unit_grams,
         const Contiguous<double>& unit_sums, int threads) {
        const MatrixView whole = view(gram), sums = view(unit_sums);
        const MatrixView grams = gram_table(unit_grams, sums.cols);
        require(whole.rows == sums.cols && whole.cols == sums.cols &&
                    grams.rows == sums.rows + kExtraGramRows,
                "the tables do not fit");
        return to_python(
            run(threads, [&](const Team& t) { return solve_units(whole, grams, sums, t); }));
      },
      "gram"_a, "table"_a, "unit_sums"_a, "threads"_a);
  module.def(
      "visit_units",
      [](const BorrowedRows& rows, const BorrowedDyads& dyads, const Contiguous<double>& coef,
         const std::optional<Contiguous<double>>& gram, bool directed, Index downdate_rows,
         int threads) {
        const Dyads& units = dyads.matching(rows.view);
        const MatrixView beta = coefficients(coef, rows.view),
                         whole = gram ? view(*gram) : MatrixView{};
        require(!gram || (whole.rows == beta.rows && whole.cols == beta.rows),
                "the Gram does not fit");
        UnitPass pass = run(threads, [&](const Team& team) {
          return visit_units(rows.view, units, beta, whole, directed, downdate_rows, team);
        });
        return record("UnitPass", "pairs"_f = to_python(std::move(pass.pairs)),
                      "unit_meat"_f = matrix(std::move(pass.unit_meat)),
                      "first_meat"_f = matrix(std::move(pass.first_meat)),
                      "second_meat"_f = matrix(std::move(pass.second_meat)),
                      "downdates"_f = to_python(std::move(pass.leave_one_out)));
      },
      "rows"_a, "dyads"_a, "coef"_a, "gram"_a, "directed"_a, "downdate_rows"_a, "threads"_a);
}

}  // namespace

void register_sums(py::module_& module) {
  module.def("paths_taken", &paths_taken);
  register_factors(module);
  register_grams(module);
  register_pair_table(module);
  register_unit_solves(module);
}

}  // namespace dyadreg::bind
