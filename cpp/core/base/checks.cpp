#include "core/base/checks.hpp"

#include <cmath>
#include <cstring>

#include "core/base/lanes.hpp"

namespace dyadreg {
namespace {

// Zero times a finite number is zero, and times anything else is NaN.
bool all_finite(Column column, Index begin, Index end) {
  Lanes sums[2] = {};
  double sum = 0;
  Index n = begin;
  for (; column.stride == 1 && n + 2 * kLanes <= end; n += 2 * kLanes) {
    for (Index half = 0; half < 2; ++half) sums[half] += Lanes{} * load(&column[n + half * kLanes]);
  }
  for (; n < end; ++n) sum += 0 * column[n];
  return sum + sum_lanes(sums[0] + sums[1]) == 0;
}

std::uint64_t mix(std::uint64_t state, std::uint64_t value) {
  state = (state ^ value) * 0x9E3779B97F4A7C15u;
  return state ^ (state >> 32);
}

}  // namespace

Array<std::uint8_t> find_faults(const std::vector<Column>& columns, Index count, const Team& team) {
  auto faults = Array<std::uint8_t>::zeros(count);
  std::atomic<bool> found{false};
  for_ranges(team, count, [&](Index begin, Index end) {
    for (const Column& column : columns) {
      if (all_finite(column, begin, end)) continue;
      found = true;
      for (Index n = begin; n < end; ++n) {
        if (!std::isfinite(column[n])) faults[n] |= std::isnan(column[n]) ? kNotANumber : kInfinite;
      }
    }
  });
  if (!found) return {};
  return faults;
}

std::uint64_t fingerprint(const Rows& rows, const Dyads& dyads, const Team& team) {
  std::vector<Column> columns = rows.x;
  columns.push_back(rows.y);
  if (rows.weights.data) columns.push_back(rows.weights);
  std::atomic<std::uint64_t> total{0};
  for_ranges(team, rows.count, [&](Index begin, Index end) {
    constexpr Index kBatch = 256;
    std::uint64_t states[kBatch], sum = 0;
    for (Index at = begin; at < end; at += kBatch) {
      const Index count = std::min(kBatch, end - at);
      for (Index n = 0; n < count; ++n) {
        states[n] = mix(mix(1, dyads.first[at + n]), dyads.second[at + n]);
      }
      for (const Column& column : columns) {
        for (Index n = 0; n < count; ++n) {
          std::uint64_t bits;
          std::memcpy(&bits, &column[at + n], sizeof bits);
          states[n] = mix(states[n], bits);
        }
      }
      for (Index n = 0; n < count; ++n) sum += mix(states[n], 0);
    }
    total += sum;
  });
  return total;
}

}  // namespace dyadreg
