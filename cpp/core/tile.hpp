// The one way in for the caller's rows. A tile holds a few of them, in cache, row-major and padded,
// in the working basis and scaled by the root of their weight. Every kernel after this point is
// therefore blind to layout, basis and weights.
#pragma once

#include <cmath>

#include "core/lanes.hpp"
#include "core/rows.hpp"

namespace dyadreg {

// How many rows stay in the first-level cache while a kernel sweeps over them.
inline Index rows_in_cache(Index stride) { return std::clamp<Index>(2048 / stride, 32, 128); }

// out = in * by for one row, where `by` has padded rows.
inline void multiply_row(const double* in, MatrixView by, double* out) {
  for (Index c = 0; c < by.cols; c += kLanes) {
    Lanes sum{};
    for (Index k = 0; k < by.rows; ++k) sum += broadcast(in[k]) * load(by.row(k) + c);
    store(out + c, sum);
  }
}

class Tile {
 public:
  Tile(const Rows& rows, Index capacity)
      : rows_(rows),
        columns_(rows.x),
        x_(Matrix::unset(capacity, padded(rows.width()))),
        y_(Matrix::unset(capacity)) {
    static const double zero = 0;
    const Index raw_width = static_cast<Index>(rows.x.size());
    for (Index k = 1; k < raw_width; ++k) {
      row_major_ &= columns_[k].data == columns_[0].data + k;
      row_major_ &= columns_[k].stride == columns_[0].stride;
    }
    columns_.resize(padded(raw_width), Column{&zero, 0});
    if (rows.basis.data) {
      basis_ = pad_rows(rows.basis);
      raw_ = Matrix::unset(capacity, padded(raw_width));
    }
  }
  explicit Tile(const Rows& rows) : Tile(rows, rows_in_cache(padded(rows.width()))) {}

  Index capacity() const { return x_.rows; }
  Index stride() const { return x_.cols; }
  double* x(Index n) const { return x_.row(n); }
  double y(Index n) const { return y_[n]; }
  double residual(Index n, const double* coef) const { return y(n) - dot(x(n), coef, stride()); }

  // Fills places at, at + 1, ... with the rows row_of(0), ..., row_of(count - 1). The caller's next
  // rows, up to row_of(known - 1), are requested from memory meanwhile.
  template <class RowOf>
  void fill(Index count, Index known, const RowOf& row_of, Index at = 0) {
    const View<double> out = raw_.data ? View<double>(raw_) : View<double>(x_);
    if (row_major_) {
      copy_rows(count, known, row_of, out.row(at), &y_[at]);
    } else {
      copy_columns(count, known, row_of, out.row(at), &y_[at]);
    }
    for (Index n = at; raw_.data && n < at + count; ++n) multiply_row(raw_.row(n), basis_, x(n));
    for (Index n = 0; rows_.weights.data && n < count; ++n) {
      const double root = std::sqrt(rows_.weights[row_of(n)]);
      set_scaled(x(at + n), x(at + n), root, stride());
      y_[at + n] *= root;
    }
  }

  void fill_range(Index begin, Index count, Index at = 0) {
    fill(count, rows_.count - begin, [begin](Index n) { return begin + n; }, at);
  }

  // sum += Σ factors[n] x(at + n), with four chains in flight to hide the latency of an addition.
  void add_weighted_rows(Index at, Index count, const double* factors, double* sum) const {
    for (Index k = 0; k < stride(); k += kLanes) {
      const auto term = [&](Index n) { return broadcast(factors[n]) * load(x(at + n) + k); };
      Lanes sums[4] = {};
      Index n = 0;
      for (; n + 4 <= count; n += 4) {
        for (Index chain = 0; chain < 4; ++chain) sums[chain] += term(n + chain);
      }
      for (; n < count; ++n) sums[0] += term(n);
      store(sum + k, load(sum + k) + ((sums[0] + sums[1]) + (sums[2] + sums[3])));
    }
  }

  void add_moment(Index at, Index count, double* moment) const {
    add_weighted_rows(at, count, &y_[at], moment);
  }

 private:
  static constexpr Index kRowsAhead = 16;

  template <class RowOf>
  void copy_rows(Index count, Index known, const RowOf& row_of, double* out, double* y_out) const {
    const Index width = static_cast<Index>(rows_.x.size());
    const Index stride = static_cast<Index>(columns_.size());
    const Index whole = width / kLanes * kLanes;
    const Column first = columns_[0], y_in = rows_.y;
    for (Index n = 0; n < count; ++n, out += stride) {
      if (n + kRowsAhead < known) {
        const Index next = row_of(n + kRowsAhead);
        prefetch_row(&first[next], width);
        prefetch(&y_in[next]);
      }
      const Index row = row_of(n);
      const double* in = &first[row];
      for (Index k = 0; k < whole; k += kLanes) store(out + k, load(in + k));
      for (Index k = whole; k < stride; k += kLanes) {
        store(out + k, make_lanes([&](Index l) { return k + l < width ? in[k + l] : 0.0; }));
      }
      y_out[n] = y_in[row];
    }
  }

  template <class RowOf>
  void copy_columns(Index count, Index known, const RowOf& row_of, double* out,
                    double* y_out) const {
    const Index stride = static_cast<Index>(columns_.size());
    for (Index k = 0; k < stride; k += kLanes) {
      Column group[kLanes];
      std::copy_n(&columns_[k], kLanes, group);
      for (Index n = 0; n < count; ++n) {
        // Eight neighbours share a cache line, so one request in four misses none of a dense run.
        if (n % 4 == 0 && n + count < known) {
          const Index next = row_of(n + count);
          for (const Column& column : group) prefetch(&column[next]);
        }
        const Index row = row_of(n);
        store(out + n * stride + k, make_lanes([&](Index l) { return group[l][row]; }));
      }
    }
    for (Index n = 0; n < count; ++n) y_out[n] = rows_.y[row_of(n)];
  }

  const Rows& rows_;
  std::vector<Column> columns_;  // padded with columns of zeros
  bool row_major_ = true;
  Matrix x_, y_, basis_, raw_;
};

}  // namespace dyadreg
