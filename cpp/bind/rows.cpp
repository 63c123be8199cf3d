// Rows, their units, and the coding of ids.
#include "bind/convert.hpp"
#include "core/base/build_info.hpp"
#include "core/base/checks.hpp"
#include "core/base/codes.hpp"
#include "core/base/pair_list.hpp"
#include "core/base/paths.hpp"
#include "core/base/structure.hpp"
#include "core/base/take.hpp"
#include "core/base/text_codes.hpp"

namespace dyadreg::bind {
namespace {

// Each of `parts` is one column or a matrix of them. Without `y`, the outcome is zero.
BorrowedRows borrow_rows(const std::vector<AnyLayout<double>>& parts,
                         const std::optional<AnyLayout<double>>& y,
                         const std::optional<AnyLayout<double>>& weights,
                         const std::optional<Contiguous<double>>& basis,
                         const std::optional<Contiguous<Code>>& places) {
  BorrowedRows borrowed;
  Rows& rows = borrowed.view;
  static const double zero = 0;
  require(!parts.empty() && parts[0].ndim() > 0, "expected at least one column");
  const Index stored = parts[0].shape(0);
  rows.count = places ? places->size() : stored;
  if (places) {
    note_path(Path::kSkippedRows);
    rows.places = places->data();
    borrowed.owners.push_back(*places);
  }
  rows.y = y ? column(*y, rows.count) : Column{&zero, 0};
  borrowed.owners.insert(borrowed.owners.end(), parts.begin(), parts.end());
  if (y) borrowed.owners.push_back(*y);
  for (const auto& part : parts) {
    if (part.ndim() != 2) {
      rows.x.push_back(column(part, stored));
      continue;
    }
    require(part.shape(0) == stored, "expected one entry for each row");
    for (Index k = 0; k < part.shape(1); ++k) {
      rows.x.push_back({part.data() + k * stride_of(part, 1), stride_of(part, 0)});
    }
  }
  if (weights) {
    rows.weights = column(*weights, rows.count);
    borrowed.owners.push_back(*weights);
  }
  if (basis) {
    rows.basis = view(*basis);
    require(rows.basis.rows == static_cast<Index>(rows.x.size()), "the basis does not fit");
    borrowed.owners.push_back(*basis);
  }
  require(!rows.x.empty() && rows.width() > 0, "expected at least one column");
  return borrowed;
}

BorrowedDyads borrow_dyads(const Contiguous<Code>& first, const Contiguous<Code>& second,
                           Index units) {
  require(first.size() == second.size(), "expected two units for each row");
  return {{{first.data(), second.data(), units}, {first, second}}, first.size()};
}

template <class Id>
py::object code_ids(const std::vector<AnyLayout<Id>>& arrays, int threads) {
  require(!arrays.empty(), "expected at least one column");
  const Index count = arrays[0].size();
  std::vector<Strided<Id>> columns;
  for (const auto& array : arrays) columns.push_back(column(array, count));
  Coding coding =
      run(threads, [&](const Team& team) { return code_integers(columns, count, team); });
  return record("Coding", "values"_f = vector(std::move(coding.values)),
                "codes"_f = matrix(std::move(coding.codes)));
}

// Each chunk is a `TextBuffers` record.
py::object code_text_ids(const std::vector<py::sequence>& columns, int threads) {
  const auto bytes_of = [](const py::handle& buffer) {
    const py::buffer_info info = py::reinterpret_borrow<py::buffer>(buffer).request();
    return std::string_view(static_cast<const char*>(info.ptr), info.size * info.itemsize);
  };
  std::vector<std::vector<TextChunk>> chunks;
  for (const py::sequence& column : columns) {
    chunks.emplace_back();
    for (const py::handle given : column) {
      const Index size = given.attr("entry_size").cast<Index>();
      const auto layout = size == 4   ? TextChunk::Layout::kShortOffsets
                          : size == 8 ? TextChunk::Layout::kLongOffsets
                                      : TextChunk::Layout::kViews;
      const py::object validity = given.attr("validity");
      TextChunk& chunk = chunks.back().emplace_back(TextChunk{
          layout,
          given.attr("first").cast<Index>(),
          given.attr("rows").cast<Index>(),
          validity.is_none() ? nullptr
                             : reinterpret_cast<const std::uint8_t*>(bytes_of(validity).data()),
          bytes_of(given.attr("entries")).data(),
          {}});
      for (const py::handle buffer : given.attr("data")) chunk.buffers.push_back(bytes_of(buffer));
    }
  }
  TextCoding coding = run(threads, [&](const Team& team) { return code_texts(chunks, team); });
  py::list codes;
  for (Array<Code>& column : coding.codes) codes.append(vector(std::move(column)));
  const auto listed = [](const std::vector<Code>& places) {
    return vector(Array<Code>::copy_of({places.data(), static_cast<Index>(places.size())}));
  };
  return record("TextCoding", "codes"_f = codes, "starts"_f = vector(std::move(coding.starts)),
                "bytes"_f = vector(std::move(coding.bytes)),
                "integers"_f = vector(std::move(coding.integers)),
                "irregular"_f = listed(coding.irregular));
}

template <class T>
py::object take_rows(const AnyLayout<T>& values, const Contiguous<Code>& places, int threads) {
  const Strided<T> whole = column(values, values.size());
  const View<const Code> rows = view(places);
  return vector(run(threads, [&](const Team& team) { return take(whole, rows, team); }));
}

py::object pair_list(const Contiguous<Code>& begins, const Contiguous<Code>& ends,
                     const Contiguous<Code>& tie_first, const Contiguous<Code>& tie_second,
                     bool skips_self, double share, Index seed, int threads) {
  require(begins.size() == ends.size() && tie_first.size() == tie_second.size(),
          "expected two codes for each node and each tie");
  const PairSpace space{view(begins), view(ends), view(tie_first), view(tie_second), skips_self};
  PairList list = run(threads, [&](const Team& t) { return list_pairs(space, share, seed, t); });
  return record("PairList", "first"_f = vector(std::move(list.first)),
                "second"_f = vector(std::move(list.second)),
                "ties"_f = vector(std::move(list.ties)));
}

}  // namespace

void register_rows(py::module_& module) {
  module.def("list_pairs", &pair_list, "begins"_a, "ends"_a, "tie_first"_a, "tie_second"_a,
             "skips_self"_a, "share"_a, "seed"_a, "threads"_a);
  module.def("code_texts", &code_text_ids, "columns"_a, "threads"_a);
  module.def(
      "places_of",
      [](const Contiguous<bool>& kept, int threads) {
        const View<const bool> rows = view(kept);
        return vector(run(threads, [&](const Team& team) { return places_of(rows, team); }));
      },
      "kept"_a, "threads"_a);
  module.def("take", &take_rows<std::int64_t>, "values"_a, "places"_a, "threads"_a);
  module.def("take", &take_rows<std::int32_t>, "values"_a, "places"_a, "threads"_a);
  py::class_<BorrowedRows>(module, "Rows", py::module_local())
      .def(py::init(&borrow_rows), "x"_a, "y"_a = py::none(), "weights"_a = py::none(),
           "basis"_a = py::none(), "places"_a = py::none());
  py::class_<BorrowedDyads>(module, "Dyads", py::module_local())
      .def(py::init(&borrow_dyads), "first"_a, "second"_a, "units"_a);
  module.def("code_integers", &code_ids<std::int64_t>, "columns"_a, "threads"_a);
  module.def("code_integers", &code_ids<std::int32_t>, "columns"_a, "threads"_a);
  module.def(
      "find_faults",
      [](const std::vector<AnyLayout<double>>& arrays, Index count, int threads) {
        std::vector<Column> columns;
        for (const auto& array : arrays) columns.push_back(column(array, count));
        return vector(run(threads, [&](const Team& t) { return find_faults(columns, count, t); }));
      },
      "columns"_a, "count"_a, "threads"_a);
  module.def(
      "determines",
      [](const Contiguous<Code>& by, Index levels, const Contiguous<Code>& codes) {
        const View<const Code> keys = view(by), values = view(codes);
        require(keys.cols == values.cols && values.rows, "expected one entry for each row");
        return run(1, [&](const Team&) { return determines(keys, levels, values); });
      },
      "by"_a, "levels"_a, "codes"_a);
  module.def(
      "witnesses",
      [](const Contiguous<Code>& codes) {
        const View<const Code> all = view(codes);
        require(all.rows <= 64, "too many rows of codes");
        return vector(run(1, [&](const Team&) { return witnesses(all); }));
      },
      "codes"_a);
  module.def(
      "dummy_run",
      [](const BorrowedRows& rows) {
        require(!rows.view.places && !rows.view.basis.data, "expected plain rows");
        DummyRun found = run(1, [&](const Team&) { return dummy_run(rows.view); });
        return record("DummyRun", "first"_f = found.first, "length"_f = found.count,
                      "has_constant"_f = found.has_constant,
                      "codes"_f = vector(std::move(found.codes)));
      },
      "rows"_a);
  module.def(
      "similar_texts",
      [](const std::string_view& bytes, const Contiguous<std::int64_t>& starts, int threads) {
        const auto places = view(starts);
        require(starts.size() && places[starts.size() - 1] <= static_cast<Index>(bytes.size()),
                "the texts do not fit");
        return vector(run(threads, [&](const Team& team) {
          return similar_texts(bytes, {places.data, starts.size()}, team);
        }));
      },
      "data"_a, "starts"_a, "threads"_a);
  module.def(
      "separate_parts",
      [](const BorrowedDyads& dyads) {
        return run(1, [&](const Team&) { return separate_parts(dyads.view, dyads.count); });
      },
      "dyads"_a);
  module.def(
      "fingerprint",
      [](const BorrowedRows& rows, const BorrowedDyads& dyads, int threads) {
        const Dyads& units = dyads.matching(rows.view);
        require(!rows.view.places, "expected plain rows");
        return run(threads, [&](const Team& team) { return fingerprint(rows.view, units, team); });
      },
      "rows"_a, "dyads"_a, "threads"_a);
}

void register_all_but_sums(py::module_& module) {
  prepare_for_forks();
  py::module_::import("dyadreg._native.records");
  module.attr("EIGEN") = eigen_version();
  module.attr("COMPILER") = compiler_version();
  module.attr("OPENMP") = has_openmp();
  register_rows(module);
  register_disk(module);
  register_families(module);
  register_models(module);
  register_parts(module);
}

}  // namespace dyadreg::bind
