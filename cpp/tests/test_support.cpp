// Storage, threads, id coding, indexes and input checks.
#include <limits>
#include <set>
#include <stdexcept>

#include "core/base/build_info.hpp"
#include "core/base/checks.hpp"
#include "core/base/codes.hpp"
#include "core/base/key_index.hpp"
#include "core/base/numbering.hpp"
#include "core/base/pack.hpp"
#include "core/base/pair_list.hpp"
#include "core/base/structure.hpp"
#include "core/base/take.hpp"
#include "core/base/text_codes.hpp"
#include "core/base/unit_index.hpp"
#include "tests/naive.hpp"

namespace dyadreg::test {
namespace {

void arrays_are_aligned_and_move() {
  for (Index count : {0, 1, 7, 600000}) {
    Matrix zeros = Matrix::zeros(count);
    EXPECT(reinterpret_cast<std::uintptr_t>(zeros.data) % 64 == 0);
    const Matrix moved = std::move(zeros);
    EXPECT(!zeros.data && equal(Matrix::copy_of(moved), Vector(count)));
  }
}

void every_item_is_visited_once(const Team& team) {
  for (Index count : {0, 1, 63, 100003}) {
    Vector visits(count), total(1);
    for_ranges(team, count, [&](Index begin, Index end) {
      for (Index n = begin; n < end; ++n) ++visits[n];
    });
    EXPECT(visits == Vector(count, 1));
    const Blocks blocks = Blocks::of(count, 5);
    for (Index b = 0; b < blocks.count; ++b) EXPECT(blocks.block_at(blocks.begin(b)) == b);
    sum_blocks(team, blocks, {total.data(), 1}, [](Index begin, Index end, double* out) {
      for (Index n = begin; n < end; ++n) *out += static_cast<double>(n);
    });
    EXPECT(total[0] == static_cast<double>(count * (count - 1) / 2));
  }
}

void errors_reach_the_caller(int threads) {
  const auto message = [threads](Monitor& monitor, const std::function<void(Index, int)>& body) {
    try {
      Team{monitor, threads}.for_each(100, body);
    } catch (const std::exception& error) {
      return std::string(error.what());
    }
    return std::string();
  };
  Monitor quiet, stopped, polled([](Index, Index) { throw std::runtime_error("interrupt"); });
  EXPECT(message(quiet, [](Index task, int) {
           if (task == 50) throw std::runtime_error("task");
         }) == "task");
  stopped.stop();
  EXPECT(message(stopped, [](Index, int) {}) == "stopped");
  EXPECT(message(polled, [&](Index, int) {
           for (;;) polled.check();
         }) == "interrupt");
}

template <class Id>
void ids_are_coded_in_order(const Team& team) {
  constexpr Id kLeast = std::numeric_limits<Id>::min(), kMost = std::numeric_limits<Id>::max();
  Random random;
  for (Index count : {0, 1, 9, 70001}) {
    for (const auto& [start, step] :
         {std::pair<Id, Id>{0, 1}, {-40, 3}, {kLeast, 1}, {kMost, -1}, {0, kMost / 1000}}) {
      current_case = std::to_string(count) + " ids from " + std::to_string(start);
      std::vector<Id> ids(2 * count + 2);
      for (Id& id : ids) id = start + step * random.below(1000);
      if (step > 3) ids[0] = kLeast, ids[1] = kMost;
      const Coding coding = code_integers<Id>({{&ids[0], 2}, {&ids[1], 2}}, count, team);
      EXPECT(equal(coding.values, std::set<Id>(ids.begin(), ids.begin() + 2 * count)));
      Index wrong = 0;
      for (Index n = 0; n < 2 * count; ++n)
        wrong += coding.values[coding.codes(n % 2, n / 2)] != ids[n];
      EXPECT(wrong == 0);
    }
  }
}

void keys_keep_their_numbers() {
  KeyIndex index;
  const auto key = [](Index n) { return (n - 500) * (std::int64_t{1} << 40); };
  for (Index n = 0; n < 2000; ++n) EXPECT(index.number(key(n % 1000)) == n % 1000);
  EXPECT(index.size() == 1000 && index.key(3) == key(3));
  index.reset(10);
  EXPECT(index.number(key(7)) == 0);
}

void units_list_their_rows(const Team& team) {
  for (const auto& [count, units] :
       {std::pair<Index, Index>{1, 1}, {5, 64}, {999, 33}, {150001, 7}, {150001, 70000}}) {
    const Sample sample(count, 1, units, Variant::kRowMajor);
    const UnitIndex index(sample.dyads, count, team);
    std::vector<Index> next(units);
    Index wrong = 0;
    const auto check = [&](Index unit, Index row, Index partner, bool is_second) {
      const Index at = index.begin(unit) + next[unit]++;
      wrong +=
          index.row(at) != row || index.partner(at) != partner || index.is_second(at) != is_second;
    };
    for (Index n = 0; n < count; ++n) {
      check(sample.first[n], n, sample.second[n], false);
      if (sample.first[n] != sample.second[n]) check(sample.second[n], n, sample.first[n], true);
    }
    for (Index unit = 0; unit < units; ++unit) wrong += index.degree(unit) != next[unit];
    EXPECT(wrong == 0);
  }
}

void faults_and_changes_are_seen(const Team& team) {
  for (Index count : {2, 17, 40001}) {
    Sample sample(count, 3, 5, Variant::kWeightedColumns);
    const std::uint64_t before = fingerprint(sample.rows, sample.dyads, team);
    for (Vector* values : {&sample.storage, &sample.y, &sample.weights}) {
      values->back() *= 2;
      EXPECT(fingerprint(sample.rows, sample.dyads, team) != before);
      values->back() /= 2;
    }
    for (Index k = 0; k < 3; ++k)
      std::swap(sample.storage[k * count], sample.storage[k * count + 1]);
    for (Vector* values : {&sample.y, &sample.weights}) std::swap((*values)[0], (*values)[1]);
    for (auto* codes : {&sample.first, &sample.second}) std::swap((*codes)[0], (*codes)[1]);
    EXPECT(fingerprint(sample.rows, sample.dyads, team) == before);

    EXPECT(!find_faults(sample.rows.x, count, team).data);
    sample.storage.front() = sample.storage[2 * count - 1] = NAN;
    sample.storage.back() = -INFINITY;
    std::vector<std::uint8_t> expected(count);
    expected.front() = kNotANumber;
    expected.back() = kNotANumber | kInfinite;
    EXPECT(equal(find_faults(sample.rows.x, count, team), expected));
  }
}

void texts_are_coded_in_order(const Team& team) {
  for (const Index count : {1, 9, 70001}) {
    std::vector<std::string> texts;
    std::vector<std::int32_t> offsets{0};
    std::vector<char> bytes;
    for (Index n = 0; n < count; ++n) {
      texts.push_back(std::string(n % 13, 'x') + std::to_string(n * 7919 % 3001));
      bytes.insert(bytes.end(), texts.back().begin(), texts.back().end());
      offsets.push_back(static_cast<std::int32_t>(bytes.size()));
    }
    bytes.shrink_to_fit();  // so that a read past the last text is caught
    const auto chunk = [&](Index first, Index rows) {
      return TextChunk{TextChunk::Layout::kShortOffsets,
                       first,
                       rows,
                       nullptr,
                       reinterpret_cast<const char*>(offsets.data()),
                       {{bytes.data(), bytes.size()}}};
    };
    const TextCoding coding =
        code_texts({{chunk(0, count / 2), chunk(count / 2, count - count / 2)}}, team);
    const std::set<std::string> distinct(texts.begin(), texts.end());
    const std::vector<std::string> sorted(distinct.begin(), distinct.end());
    EXPECT(coding.starts.rows == static_cast<Index>(sorted.size()) + 1);
    Index wrong = 0;
    for (Index n = 0; n < count; ++n) wrong += sorted[coding.codes[0][n]] != texts[n];
    EXPECT(wrong == 0);
  }
}

void kept_rows_are_taken(const Team& team) {
  for (const Index count : {1, 2, 140003}) {
    auto kept = Array<bool>::zeros(count);
    std::vector<Index> values(count), expected;
    for (Index n = 0; n < count; ++n) {
      values[n] = 3 * n;
      kept[n] = n % 7 == 1 || n % 5 == 3;
      if (kept[n]) expected.push_back(values[n]);
    }
    EXPECT(equal(take<Index>({values.data(), 1}, places_of(kept, team), team), expected));
  }
}

// A refit that has diverged leaves NaN or infinity in its place of a pack.
void places_of_a_pack_are_independent() {
  for (const double diverged : {std::nan(""), std::numeric_limits<double>::infinity()}) {
    for (Index place = 0; place < Pack::kSize; ++place) {
      for (Index other = 1; other < Pack::kSize; ++other) {
        Pack x = Pack::of(0.01);
        x[place] = 2;
        x[(place + other) % Pack::kSize] = diverged;
        EXPECT(std::abs(rough_expm1(x)[place] - std::expm1(2.0)) < 1e-12);
      }
    }
  }
}

void structure_is_found() {
  const std::vector<Code> first{0, 2, 4, 4, 1}, second{1, 3, 5, 5, 2};
  const Dyads dyads{first.data(), second.data(), 6};
  EXPECT(separate_parts(dyads, 4) == 3 && separate_parts(dyads, 5) == 1);
  const std::vector<Code> other{0, 0, 1, 2, 0};
  EXPECT(determines({first.data(), 1, 5}, 6, {second.data(), 1, 5}));
  EXPECT(!determines({first.data(), 1, 5}, 6, {other.data(), 1, 5}));
}

void pairs_are_listed(const Team& team) {
  const std::vector<Code> begins(70, 0), ends(70, 70), first{0, 5, 5, 69}, second{1, 0, 69, 68};
  const auto codes = [](const std::vector<Code>& values) {
    return View<const Code>{values.data(), static_cast<Index>(values.size())};
  };
  const PairSpace space{codes(begins), codes(ends), codes(first), codes(second), true};
  for (const double share : {1.0, 0.3, 1e-300}) {
    const PairList list = list_pairs(space, share, 7, team);
    std::set<std::pair<Code, Code>> seen;
    Code ties = 0;
    for (Index n = 0; n < list.ties.rows; ++n) {
      EXPECT(list.first[n] != list.second[n] && seen.emplace(list.first[n], list.second[n]).second);
      if (list.ties[n] >= 0) EXPECT(list.ties[n] == ties && list.second[n] == second[ties++]);
    }
    const double others = 70 * 69 - 4, kept = static_cast<double>(list.ties.rows - 4);
    EXPECT(ties == 4 &&
           std::abs(kept - share * others) <= 4 * std::sqrt(others * share * (1 - share)));
  }
}

void arrays_live_in_files() {
  const Space space{".", 1000};
  for (const Index rows : {10, 1 << 16}) {
    Matrix zeros = Matrix::zeros(rows, 2, space);
    EXPECT(std::count(zeros.begin(), zeros.end(), 0.0) == 2 * rows);
    zeros(rows - 1, 1) = 7;
    const Matrix copy = Matrix::copy_of(zeros, space);
    zeros = Matrix::zeros(1);
    EXPECT(copy(rows - 1, 1) == 7 && zeros[0] == 0);
  }
  bool has_failed = false;
  try {
    Matrix::unset(1, 1, Space{"no such folder", 0});
  } catch (const DiskFailure&) {
    has_failed = true;
  }
  EXPECT(has_failed);
}

void parts_are_numbered_and_placed() {
  const std::vector<Code> first{5, 0, 5, 0}, second{1, 1, 1, 2};
  Numbering numbering;
  EXPECT(equal(numbering.add({first.data(), 3}, {second.data(), 3}), std::vector{0, 1, 0}));
  const Array<Code> later = numbering.add({&first[1], 3}, {&second[1], 3});
  EXPECT(equal(later, std::vector{1, 0, 2}));
  EXPECT(equal(numbering.pairs(), std::vector{5, 0, 0, 1, 1, 2}));
  std::vector<std::int64_t> cursors{0, 0, 3};
  EXPECT(equal(next_places({second.data(), 4}, {cursors.data(), 3}), std::vector{0, 1, 2, 3}));
  EXPECT(equal(cursors, std::vector{0, 3, 4}));
}

}  // namespace

void test_support(const Team& team) {
  EXPECT(!eigen_version().empty() && !compiler_version().empty());
#ifdef _OPENMP
  EXPECT(has_openmp());
#endif
  arrays_are_aligned_and_move();
  arrays_live_in_files();
  parts_are_numbered_and_placed();
  every_item_is_visited_once(team);
  errors_reach_the_caller(team.threads);
  ids_are_coded_in_order<std::int32_t>(team);
  ids_are_coded_in_order<std::int64_t>(team);
  texts_are_coded_in_order(team);
  kept_rows_are_taken(team);
  pairs_are_listed(team);
  keys_keep_their_numbers();
  places_of_a_pack_are_independent();
  structure_is_found();
  units_list_their_rows(team);
  faults_and_changes_are_seen(team);
}

}  // namespace dyadreg::test
