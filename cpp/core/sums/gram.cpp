#include "core/sums/gram.hpp"

#include "core/base/paths.hpp"
#include "core/sums/outer_sum.hpp"
#include "core/sums/tile.hpp"

namespace dyadreg {
namespace {

Blocks row_blocks(Index rows, Index width) { return Blocks::of(rows, 4096 + 8 * width); }

// Calls visit(tile, count) for successive tiles of the rows in [begin, end).
template <class Visit>
void for_each_tile(const Rows& rows, Index begin, Index end, const Team& team, const Visit& visit) {
  Tile tile(rows);
  for (Index at = begin, tiles = 0; at < end; at += tile.capacity()) {
    if (++tiles % 64 == 0) team.check();
    const Index count = std::min(tile.capacity(), end - at);
    tile.fill_range(at, count);
    visit(tile, count);
  }
}

}  // namespace

NormalEquations normal_equations(const Rows& rows, const Team& team) {
  const Index width = rows.width(), size = packed_size(width);
  Matrix sums = Matrix::zeros(size + padded(width));
  sum_blocks(team, row_blocks(rows.count, width), sums, [&](Index begin, Index end, double* out) {
    Index next_row = begin;
    for_each_tile(rows, begin, end, team, [&](const Tile& tile, Index count) {
      add_outer(tile.rows_requesting(0, count, next_row += count), count, width, out);
      tile.add_moment(0, count, out + size);
    });
  });
  return {unpack(sums.data, width), Matrix::copy_of({&sums[size], width})};
}

Matrix row_meat(const Rows& rows, MatrixView coef, const Team& team) {
  const Index width = rows.width();
  const Matrix padded_coef = pad_vector(coef);
  Matrix sums = Matrix::zeros(packed_size(width));
  sum_blocks(team, row_blocks(rows.count, width), sums, [&](Index begin, Index end, double* out) {
    for_each_tile(rows, begin, end, team, [&](Tile& tile, Index count) {
      tile.subtract_fit(count, padded_coef.data);
      for (Index n = 0; n < count; ++n) set_scaled(tile.x(n), tile.x(n), tile.y(n), tile.stride());
      add_outer_rows(tile.x(0), count, width, out);
    });
  });
  return unpack(sums.data, width);
}

Matrix combine_columns(const Rows& rows, MatrixView coef, const Team& team) {
  constexpr Index kRun = 512;
  Matrix sums = Matrix::unset(rows.count);
  for_ranges(team, rows.count, [&](Index begin, Index end) {
    for (; begin < end; begin += kRun) {
      const Index stop = std::min(begin + kRun, end);
      double* out = sums.data;
      std::fill(out + begin, out + stop, 0.0);
      for (Index k = 0; k < coef.size(); ++k) {
        const Column column = rows.x[k];
        const double factor = coef[k];
        if (factor == 0) continue;
        for (Index n = begin; n < stop; ++n)
          out[n] += factor * column[rows.places ? rows.places[n] : n];
      }
    }
  });
  return sums;
}

Matrix pack_rows(const Rows& given, const Team& team) {
  note_path(Path::kPackedRows);
  const Rows rows{given.count, given.x, given.y, {}, {}, given.places};
  const Index width = rows.width();
  Matrix packed = Matrix::unset(rows.count, width + 1);
  for_ranges(team, rows.count, [&](Index begin, Index end) {
    double* out = packed.row(begin);
    for_each_tile(rows, begin, end, team, [&](const Tile& tile, Index count) {
      const Index whole = width / kLanes * kLanes;
      for (Index n = 0; n < count; ++n, out += width + 1) {
        const double* x = tile.x(n);
        for (Index k = 0; k < whole; k += kLanes) store(out + k, load(x + k));
        for (Index k = 0; k < kLanes && whole + k < width; ++k) out[whole + k] = x[whole + k];
        out[width] = tile.y(n);
      }
    });
  });
  return packed;
}

Matrix unit_squares(const Rows& rows, const Dyads& dyads, const Team& team) {
  const Index width = rows.width();
  Matrix sums = Matrix::zeros(dyads.units, width);
  const Blocks blocks = Blocks::of(rows.count, 4096 + 8 * dyads.units);
  sum_blocks(team, blocks, sums, [&](Index row, Index end, double* out) {
    for_each_tile(rows, row, end, team, [&](const Tile& tile, Index count) {
      for (Index n = 0; n < count; ++n, ++row) {
        double *first = out + dyads.first[row] * width, *second = out + dyads.second[row] * width;
        const double* x = tile.x(n);
        for (Index k = 0; k < width; ++k) first[k] += x[k] * x[k];
        for (Index k = 0; first != second && k < width; ++k) second[k] += x[k] * x[k];
      }
    });
  });
  return sums;
}

Matrix centred_gram(MatrixView vectors, const Team& team) {
  const Index width = vectors.cols;
  const Blocks blocks = row_blocks(vectors.rows, width);
  Matrix mean = Matrix::zeros(padded(width));
  sum_blocks(team, blocks, mean, [&](Index begin, Index end, double* out) {
    for (Index n = begin; n < end; ++n) {
      for (Index k = 0; k < width; ++k) out[k] += vectors(n, k);
    }
  });
  for (double& entry : mean) entry /= static_cast<double>(vectors.rows);

  Rows rows{vectors.rows, {}, {mean.data, 0}, {}, {}};
  for (Index k = 0; k < width; ++k) rows.x.push_back({vectors.data + k, width});
  Matrix sums = Matrix::zeros(packed_size(width));
  sum_blocks(team, blocks, sums, [&](Index begin, Index end, double* out) {
    for_each_tile(rows, begin, end, team, [&](const Tile& tile, Index count) {
      for (Index n = 0; n < count; ++n) add_scaled(tile.x(n), mean.data, -1, tile.stride());
      add_outer_rows(tile.x(0), count, width, out);
    });
  });
  return unpack(sums.data, width);
}

}  // namespace dyadreg
