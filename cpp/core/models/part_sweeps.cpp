#include "core/models/part_sweeps.hpp"

#include <cmath>

#include "core/base/pack.hpp"

namespace dyadreg {
namespace {

// The levels that a row has, as rows of a table.
class TableRows {
 public:
  explicit TableRows(const PartEffects& part) {
    for (const EffectSet& set : part.sets) {
      slots_.push_back({set.codes, levels});
      if (set.second_codes) slots_.push_back({set.second_codes, levels});
      levels += set.levels;
    }
  }

  template <class Visit>
  DYADREG_INLINE void of_row(Index n, const Visit& visit) const {
    for (const auto& [codes, first] : slots_) visit(first + codes[n]);
  }

  Index levels = 0;

 private:
  std::vector<std::pair<const Code*, Index>> slots_;
};

Index end_of_group(const PartEffects& part, Index begin) {
  Index end = begin + 1;
  while (end < part.count && part.groups[end] == part.groups[begin]) ++end;
  return end;
}

// Runs body(begin, end) on short runs of rows that cut no group.
template <class Body>
void for_part_tiles(const PartEffects& part, const Team& team, const Body& body) {
  for (Index begin = 0, end = 0, tiles = 0; begin < part.count; begin = end) {
    end = std::min(begin + 64, part.count);
    if (part.groups) end = end_of_group(part, end - 1);
    if (++tiles % 1024 == 0) team.check();
    body(begin, end);
  }
}

template <class T>
void make_room(Array<T>& array, Index rows) {
  if (array.rows < rows) array = Array<T>::unset(2 * rows);
}

// Eight refits on one tile at a time.
class RefitTile {
 public:
  RefitTile(const PartEffects& part, const PartRefits& refits, Index first)
      : part_(part),
        refits_(refits),
        rows_(part),
        first_(first),
        count_(std::min(Pack::kSize, refits.units.rows - first)),
        point_(Array<Pack>::zeros(refits.points.rows)),
        sums_(Array<Pack>::zeros(refits.points.rows)) {
    for (Index l = 0; l < point_.rows; ++l)
      std::copy_n(refits.points.row(l) + first, count_, point_[l].places());
  }

  void add(Index begin, Index end, RefitSum what) {
    load_rows(begin, end);
    const Family& family = refits_.family;
    if (what == RefitSum::kScore || what == RefitSum::kCurvature) evaluate(begin, end, false);
    const double bound = what == RefitSum::kOffLowerBound ? family.lower_bound : family.upper_bound;
    for (Index n = begin, at = 0; n < end; ++n, ++at) {
      const Pack value = what == RefitSum::kScore       ? weights_[at] * residuals_[at]
                         : what == RefitSum::kCurvature ? weights_[at]
                                                        : prior_[at] * Pack::of(y_[at][0] != bound);
      rows_.of_row(n, [&](Index level) { sums_[level] += value; });
      for (Index k = 0; k < refits_.rows.width(); ++k)
        sums_[rows_.levels + k] += value * Pack::of(refits_.rows.x[k][n]);
    }
  }

  void write_indices(Index begin, Index end, View<double> indices) {
    load_rows(begin, end);
    if (part_.groups) evaluate(begin, end, true);
    for (Index place = 0; place < count_; ++place) {
      for (Index at = 0; at < end - begin; ++at)
        indices(place, begin + at) = prior_[at][place] > 0 ? eta_[at][place] : std::nan("");
    }
  }

  void write(View<double> result) {
    for (Index l = 0; l < sums_.rows; ++l)
      std::copy_n(sums_[l].places(), count_, result.row(l) + first_);
  }

 private:
  void load_rows(Index begin, Index end) {
    for (Array<Pack>* one : {&y_, &prior_, &eta_, &weights_, &residuals_})
      make_room(*one, end - begin);
    const Rows& rows = refits_.rows;
    const Dyads& dyads = refits_.dyads;
    Pack kept{};
    for (Index n = begin, at = 0; n < end; ++n, ++at) {
      if (!at || dyads.first[n] != dyads.first[n - 1] || dyads.second[n] != dyads.second[n - 1]) {
        for (Index place = 0; place < count_; ++place)
          kept[place] = !dyads.touches(n, refits_.units[first_ + place]);
      }
      Pack index = Pack::of(refits_.eta[n]);
      rows_.of_row(n, [&](Index level) { index += point_[level]; });
      for (Index k = 0; k < rows.width(); ++k)
        index += point_[rows_.levels + k] * Pack::of(rows.x[k][n]);
      // A comparison with NaN is false, so a deleted level gives no weight and a finite index.
      const Pack finite = greater(index, Pack::of(-1e300));
      const Pack is_kept = greater(index * Pack::of(0) + kept, Pack::of(0));
      put(eta_[at], finite * is_kept);
      put(prior_[at], is_kept * Pack::of(rows.weights.data ? rows.weights[n] : 1));
      put(y_[at], Pack::of(rows.y[n]));
    }
  }

  // For a quadratic or an exponential loss, centred residuals give the scores at the group's best
  // effect exactly. Any other takes Newton's steps until they nearly do, as do all if it `settles`
  // the indices.
  void evaluate(Index begin, Index end, bool settles) {
    const Family& family = refits_.family;
    for (int round = 0; round < 30; ++round) {
      family.working_values((end - begin) * Pack::kSize, y_[0].places(), prior_[0].places(),
                            eta_[0].places(), weights_[0].places(), residuals_[0].places());
      Pack largest = Pack::of(0);
      for (Index from = 0, to = 0; part_.groups && from < end - begin; from = to) {
        to = end_of_group(part_, begin + from) - begin;
        Pack score = Pack::of(0), weight = Pack::of(1e-300);
        for (Index at = from; at < to; ++at) {
          score += weights_[at] * residuals_[at];
          weight += weights_[at];
        }
        const Pack mean = score / weight, step = within(mean, 1.5);
        largest = greater(largest, step * step);
        for (Index at = from; at < to; ++at) {
          residuals_[at] -= mean;
          eta_[at] += step;
        }
      }
      const double most = *std::max_element(largest.places(), largest.places() + Pack::kSize);
      if (family.linear || (family.bend != 0 && !settles) || most < 1e-9) return;
    }
  }

  const PartEffects& part_;
  const PartRefits& refits_;
  TableRows rows_;
  Index first_, count_;
  Array<Pack> point_, sums_, y_, prior_, eta_, weights_, residuals_;
};

}  // namespace

Matrix sweep_part(const PartEffects& part, const std::vector<Column>& columns, Column weights,
                  MatrixView table, bool by_row, const Team& team) {
  const TableRows rows(part);
  const Index width = table.cols;
  const auto weight = [&](Index n) { return weights.data ? weights[n] : 1; };
  Matrix result = Matrix::unset(by_row ? part.count : rows.levels, width);
  Array<Lanes> effects = Array<Lanes>::unset(rows.levels), rest;
  for (Index k = 0; k < width; k += kLanes) {
    const Index last = std::min(kLanes, width - k) - 1;
    const auto column_in = [&](Index lane) { return k + std::min(lane, last); };
    Array<Lanes> sums = Array<Lanes>::zeros(by_row ? 0 : rows.levels);
    for (Index l = 0; l < rows.levels; ++l)
      effects[l] = make_lanes([&](Index lane) { return table(l, column_in(lane)); });
    for_part_tiles(part, team, [&](Index begin, Index end) {
      make_room(rest, end - begin);
      for (Index n = begin; n < end; ++n) {
        Lanes value{};
        if (!columns.empty())
          value = make_lanes([&](Index lane) { return columns[column_in(lane)][n]; });
        rows.of_row(n, [&](Index level) { value -= effects[level]; });
        rest[n - begin] = value;
      }
      for (Index from = begin, to = end; from < end; from = to) {
        Lanes mean{};
        if (part.groups) {
          to = end_of_group(part, from);
          double total = 1e-300;
          for (Index n = from; n < to; ++n) {
            mean += broadcast(weight(n)) * rest[n - begin];
            total += weight(n);
          }
          mean /= broadcast(total);
        }
        for (Index n = from; n < to; ++n) {
          const Lanes left = rest[n - begin] - mean, weighted = broadcast(weight(n)) * left;
          for (Index lane = 0; by_row && lane <= last; ++lane) result(n, k + lane) = left[lane];
          if (!by_row) rows.of_row(n, [&](Index level) { sums[level] += weighted; });
        }
      }
    });
    for (Index l = 0; l < sums.rows; ++l) {
      for (Index lane = 0; lane <= last; ++lane) result(l, k + lane) = sums[l][lane];
    }
  }
  return result;
}

Matrix sweep_refits(const PartEffects& part, const PartRefits& refits, RefitSum what,
                    const Team& team) {
  Matrix result = Matrix::unset(refits.points.rows, refits.points.cols);
  for (Index first = 0; first < refits.units.rows; first += Pack::kSize) {
    RefitTile tile(part, refits, first);
    for_part_tiles(part, team, [&](Index begin, Index end) { tile.add(begin, end, what); });
    tile.write(result);
  }
  return result;
}

Matrix refit_indices(const PartEffects& part, const PartRefits& refits, Index first,
                     const Team& team) {
  Matrix indices = Matrix::unset(std::min(Pack::kSize, refits.units.rows - first), part.count);
  RefitTile tile(part, refits, first);
  for_part_tiles(part, team,
                 [&](Index begin, Index end) { tile.write_indices(begin, end, indices); });
  return indices;
}

}  // namespace dyadreg
