// The one way in for the caller's rows. A tile holds a few of them, in cache, row-major and padded,
// in the working basis and scaled by the root of their weight. Every kernel after this point is
// therefore blind to layout, basis and weights.
#pragma once

#include <cmath>

#include "core/base/rows.hpp"
#include "core/sums/outer_sum.hpp"

namespace dyadreg {

// out = in * by for one row, where `by` has padded rows.
inline void multiply_row(const double* in, MatrixView by, double* out) {
  for (Index c = 0; c < by.cols; c += kLanes) {
    Lanes sum{};
    for (Index k = 0; k < by.rows; ++k) sum += broadcast(in[k]) * load(by.row(k) + c);
    store(out + c, sum);
  }
}

// The same for many rows, four at a time. It passes over zeros that end the matrix's columns.
class RowMultiplier {
 public:
  RowMultiplier() = default;
  explicit RowMultiplier(MatrixView by) : by_(pad_rows(by)), depths_(by_.cols / kLanes) {
    for (Index r = 0; r < by.rows; ++r) {
      for (Index c = 0; c < by.cols; ++c) {
        if (by(r, c) != 0) depths_[c / kLanes] = r + 1;
      }
    }
  }

  // `out` has padded rows. It may be `in` itself, if the matrix is upper triangular.
  void operator()(const double* in, Index in_stride, Index count, double* out,
                  Index out_stride) const {
    // From the right, since a triangle's column needs only those before it.
    for (Index right = by_.cols / kLanes; right > 0; right -= 3) {
      const auto for_rows = [&](auto registers) {
        constexpr Index kRegisters = decltype(registers)::value;
        const Index* depths = depths_.data() + right;
        const Index left = (right - kRegisters) * kLanes;
        const Index depth = *std::max_element(depths - kRegisters, depths);
        Index n = 0;
        for (; n + 4 <= count; n += 4) {
          block<4, kRegisters>(in + n * in_stride, in_stride, left, depth, out + n * out_stride,
                               out_stride);
        }
        for (; n < count; ++n)
          block<1, kRegisters>(in + n * in_stride, 0, left, depth, out + n * out_stride, 0);
      };
      if (right == 1) return for_rows(std::integral_constant<Index, 1>());
      if (right == 2) return for_rows(std::integral_constant<Index, 2>());
      for_rows(std::integral_constant<Index, 3>());
    }
  }

 private:
  template <Index kRows, Index kRegisters>
  DYADREG_INLINE void block(const double* in, Index in_stride, Index left, Index depth, double* out,
                            Index out_stride) const {
    Lanes sums[kRows * kRegisters];
    unrolled<kRows * kRegisters>([&](auto at) { sums[at] = Lanes{}; });
    const double* by = by_.data + left;
    for (Index k = 0, stride = by_.cols; k < depth; ++k, by += stride) {
      Lanes across[kRegisters];
      unrolled<kRegisters>([&](auto v) { across[v] = load(by + v * kLanes); });
      unrolled<kRows * kRegisters>([&](auto at) {
        sums[at] += broadcast(in[at / kRegisters * in_stride + k]) * across[at % kRegisters];
      });
    }
    unrolled<kRows * kRegisters>([&](auto at) {
      store(out + at / kRegisters * out_stride + left + at % kRegisters * kLanes, sums[at]);
    });
  }

  Matrix by_;
  std::vector<Index> depths_;  // for each register of columns
};

class Tile {
 public:
  static constexpr Index kRowsAhead = 16;

  Tile(const Rows& rows, Index capacity)
      : rows_(rows),
        raw_width_(static_cast<Index>(rows.x.size())),
        columns_(rows.x),
        x_(Matrix::unset(capacity, padded(rows.width()))),
        y_(Matrix::unset(capacity)) {
    static const double zero = 0;
    for (Index k = 1; k < raw_width_; ++k) {
      row_major_ &= columns_[k].data == columns_[0].data + k;
      row_major_ &= columns_[k].stride == columns_[0].stride;
    }
    row_major_ &= !rows.places;
    if (!row_major_) wanted_ = Array<Index>::unset(capacity);
    columns_.resize(padded(raw_width_), Column{&zero, 0});
    if (rows.basis.data) {
      to_basis_ = RowMultiplier(rows.basis);
      raw_ = Matrix::unset(capacity, padded(raw_width_));
    }
  }
  explicit Tile(const Rows& rows) : Tile(rows, rows_in_cache(padded(rows.width()))) {}

  Index capacity() const { return x_.rows; }
  bool is_row_major() const { return row_major_; }
  // Whether the caller's rows are just what a tile would hold, so that a kernel may skip the copy.
  bool is_verbatim() const {
    return row_major_ && raw_width_ == stride() && !raw_.data && !rows_.weights.data;
  }
  Index source_stride() const { return columns_[0].stride; }
  Index stride() const { return x_.cols; }
  double* x(Index n) const { return x_.row(n); }
  double y(Index n) const { return y_[n]; }

  void scale(Index n, double factor) {
    set_scaled(x(n), x(n), factor, stride());
    y_[n] *= factor;
  }

  // Where a row starts in the caller's memory. If the rows are not row-major, only its first value.
  const double* source(Index row) const { return &columns_[0][place_of(row)]; }

  // A reader of `count` places from `at`, which requests as many of the caller's rows from `next`.
  AdjacentRows rows_requesting(Index at, Index count, Index next) const {
    const double* ahead = source(std::min(next, rows_.count - 1));
    return AdjacentRows{x(at), stride()}.requesting(ahead, count * columns_[0].stride, count);
  }

  // Adds the first `count` places to a Gram, and meanwhile requests as many of the caller's rows,
  // row_of(0), row_of(1), ..., wherever they lie.
  template <class RowOf>
  void add_gram_requesting(Index count, const RowOf& row_of, double* packed, Index twin = 0) {
    if (!upcoming_.data) upcoming_ = Array<const double*>::unset(capacity());
    for (Index n = 0; n < count; ++n) {
      upcoming_[n] = source(row_of(n));
      prefetch(&rows_.y[row_of(n)]);
    }
    const auto adjacent = [rows = x(0), step = stride()](Index n) { return rows + n * step; };
    add_outer(RequestingRows(adjacent, upcoming_.data, row_major_ ? raw_width_ : 1), count,
              rows_.width(), packed, twin);
  }

  // Replaces each y by its residual.
  void subtract_fit(Index count, const double* coef) {
    with_constant(stride(), [&](auto length) {
      const double* row = x_.data;
      double* out = y_.data;
      for (Index n = 0; n < count; ++n, row += length) out[n] -= dot(row, coef, length);
    });
  }

  // Fills places at, at + 1, ... with the rows row_of(0), ..., row_of(count - 1). The caller's next
  // rows, up to row_of(known - 1), are requested from memory meanwhile.
  template <class RowOf>
  void fill(Index count, Index known, const RowOf& row_of, Index at = 0) {
    const View<double> out = raw_.data ? View<double>(raw_) : View<double>(x_);
    if (row_major_) {
      with_constant(raw_width_, [&](auto width) {
        copy_rows(width, count, known, row_of, out.row(at), &y_[at]);
      });
    } else {
      copy_columns(count, known, row_of, out.row(at), &y_[at]);
    }
    if (raw_.data) to_basis_(raw_.row(at), raw_.cols, count, x(at), stride());
    for (Index n = 0; rows_.weights.data && n < count; ++n)
      scale(at + n, std::sqrt(rows_.weights[row_of(n)]));
  }

  void fill_range(Index begin, Index count, Index at = 0) {
    fill(count, rows_.count - begin, [begin](Index n) { return begin + n; }, at);
  }

  // sum += Σ y(n) x(n), with four chains in flight to hide the latency of an addition.
  void add_moment(Index at, Index count, double* sum) const {
    with_constant(stride(), [&](auto length) {
      const double *rows = x(at), *factors = &y_[at];
      for (Index k = 0; k < length; k += kLanes) {
        const auto term = [&](Index n) {
          return broadcast(factors[n]) * load(rows + n * length + k);
        };
        Lanes sums[4] = {};
        Index n = 0;
        for (; n + 4 <= count; n += 4) {
          for (Index chain = 0; chain < 4; ++chain) sums[chain] += term(n + chain);
        }
        for (; n < count; ++n) sums[0] += term(n);
        store(sum + k, load(sum + k) + ((sums[0] + sums[1]) + (sums[2] + sums[3])));
      }
    });
  }

 private:
  Index place_of(Index row) const { return rows_.places ? rows_.places[row] : row; }

  template <class Width, class RowOf>
  void copy_rows(Width width, Index count, Index known, const RowOf& row_of, double* out,
                 double* y_out) const {
    const Index stride = padded(width), whole = width / kLanes * kLanes;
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
    Index* wanted = wanted_.data;
    for (Index n = 0; n < count; ++n) wanted[n] = place_of(row_of(n));
    const Index ahead = std::clamp<Index>(known - count, 0, count);
    for (Index k = 0; k < stride; k += kLanes) {
      Column group[kLanes];
      std::copy_n(&columns_[k], kLanes, group);
      const auto value = [&](Index row) {
        return make_lanes([&](Index l) { return group[l][row]; });
      };
      const bool is_dense = std::all_of(group, group + kLanes,
                                        [](Column c) { return c.stride == 0 || c.stride == 1; });
      for (Index n = 0; n < count; n += kLanes) {
        // Eight neighbours share a cache line, so these requests miss none of a dense run.
        if (n < ahead) {
          const Index next = place_of(row_of(n + count));
          for (const Column& column : group) prefetch(&column[next]);
        }
        const Index row = wanted[n], end = std::min(n + kLanes, count);
        bool is_run = is_dense && end == n + kLanes;
        for (Index l = 1; is_run && l < kLanes; ++l) is_run = wanted[n + l] == row + l;
        if (!is_run) {
          for (Index at = n; at < end; ++at) store(out + at * stride + k, value(wanted[at]));
          continue;
        }
        Lanes square[kLanes];
        unrolled<kLanes>([&](auto l) {
          square[l] = group[l].stride ? load(group[l].data + row) : broadcast(*group[l].data);
        });
        transpose(square);
        unrolled<kLanes>([&](auto r) { store(out + (n + r) * stride + k, square[r]); });
      }
    }
    for (Index n = 0; n < ahead; n += 4) prefetch(&rows_.y[row_of(n + count)]);
    for (Index n = 0; n < count; ++n) y_out[n] = rows_.y[row_of(n)];
  }

  const Rows& rows_;
  Index raw_width_;
  std::vector<Column> columns_;  // padded with columns of zeros
  bool row_major_ = true;
  Matrix x_, y_, raw_;
  RowMultiplier to_basis_;
  Array<const double*> upcoming_;
  Array<Index> wanted_;
};

}  // namespace dyadreg
