#include "core/gram.hpp"

#include <numeric>

#include "core/outer_sum.hpp"
#include "core/tile.hpp"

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

// Sorts a chunk of rows by unit, so that each unit's Gram is loaded once a chunk, not once a row.
class ChunkByUnit {
 public:
  ChunkByUnit(const Rows& rows, const Dyads& dyads, Index first_unit, Index units, Index capacity,
              const Team& team)
      : team_(team),
        width_(rows.width()),
        dyads_(dyads),
        first_unit_(first_unit),
        units_(units),
        tile_(rows, capacity),
        ends_(Array<Code>::unset(units + 3)),
        sorted_(Array<const double*>::unset(2 * capacity)) {}

  void add(Index begin, Index count, double* table) {
    const Index size = packed_size(width_);
    double* moment = table + (units_ + 1) * size;
    const Index batch = rows_in_cache(tile_.stride());
    for (Index at = 0; at < count; at += batch) {
      tile_.fill_range(begin + at, std::min(batch, count - at), at);
      tile_.add_moment(at, std::min(batch, count - at), moment);
    }
    sort(begin, count);
    for (Index bin = 0, from = 0; bin <= units_; from = ends_[bin++]) {
      if (bin % 256 == 0) team_.check();
      double* gram = table + bin * size;
      for (Index at = from; at < ends_[bin]; at += batch) {
        const Index taken = std::min<Index>(batch, ends_[bin] - at);
        const double* const* rows = &sorted_[at];
        for (Index n = at + taken; n < std::min(at + 2 * taken, 2 * count); ++n) {
          prefetch(sorted_[n]);
          prefetch(sorted_[n] + tile_.stride() - 1);
        }
        add_outer([rows](Index n) { return rows[n]; }, taken, width_, gram);
      }
    }
  }

 private:
  // After the units' own bins comes one for the second end of self rows, and one for other units.
  void sort(Index begin, Index count) {
    const Code* first = dyads_.first + begin;
    const Code* second = dyads_.second + begin;
    const Index offset = first_unit_, units = units_;
    const auto bin = [offset, units](Code unit) {
      const Index place = unit - offset;
      return static_cast<std::size_t>(place) < static_cast<std::size_t>(units) ? place : units + 1;
    };
    const auto second_bin = [&](Index n) { return first[n] == second[n] ? units : bin(second[n]); };
    Code* ends = ends_.data;
    std::fill_n(ends, units + 3, 0);
    for (Index n = 0; n < count; ++n) {
      ++ends[bin(first[n]) + 1];
      ++ends[second_bin(n) + 1];
    }
    std::partial_sum(ends, ends + units + 3, ends);
    for (Index n = 0; n < count; ++n) {
      sorted_[ends[bin(first[n])]++] = tile_.x(n);
      sorted_[ends[second_bin(n)]++] = tile_.x(n);
    }
  }

  const Team& team_;
  Index width_;
  Dyads dyads_;
  Index first_unit_, units_;
  Tile tile_;
  Array<Code> ends_;
  Array<const double*> sorted_;
};

}  // namespace

NormalEquations normal_equations(const Rows& rows, const Team& team) {
  const Index width = rows.width(), size = packed_size(width);
  Matrix sums = Matrix::zeros(size + padded(width));
  sum_blocks(team, row_blocks(rows.count, width), sums, [&](Index begin, Index end, double* out) {
    for_each_tile(rows, begin, end, team, [&](const Tile& tile, Index count) {
      add_outer_rows(tile.x(0), count, width, out);
      tile.add_moment(0, count, out + size);
    });
  });
  return {unpack(sums.data, width), Matrix::copy_of({&sums[size], width})};
}

Index unit_gram_size(Index width) { return packed_size(width); }

Matrix unit_gram_table(Index units, Index width) {
  return Matrix::zeros(units + kExtraGramRows, packed_size(width));
}

void add_unit_grams(const Rows& rows, const Dyads& dyads, Index first_unit, View<double> table,
                    const Team& team) {
  const Index stride = padded(rows.width()), units = table.rows - kExtraGramRows;
  // Each block fills a table of its own, which must be cheap beside the block's rows.
  const Blocks blocks = Blocks::of(rows.count, 4096 + 8 * table.size() / stride);
  const Index chunk = std::clamp<Index>(8 * units, 1024, (Index{1} << 21) / stride + 1024);
  sum_blocks(team, blocks, table, [&](Index begin, Index end, double* out) {
    ChunkByUnit chunks(rows, dyads, first_unit, units, std::min(chunk, end - begin), team);
    for (Index at = begin; at < end; at += chunk) chunks.add(at, std::min(chunk, end - at), out);
  });
}

NormalEquations normal_equations_of_table(MatrixView table, Index width) {
  // Every row is in two of the Grams, once the self rows' own is counted: Σ A_g = 2A.
  Matrix gram = Matrix::zeros(table.cols);
  for (Index r = 0; r + 1 < table.rows; ++r) add_scaled(gram.data, table.row(r), 0.5, table.cols);
  return {unpack(gram.data, width), Matrix::copy_of({table.row(table.rows - 1), width})};
}

Matrix row_meat(const Rows& rows, MatrixView coef, const Team& team) {
  const Index width = rows.width();
  const Matrix padded_coef = pad_vector(coef);
  Matrix sums = Matrix::zeros(packed_size(width));
  sum_blocks(team, row_blocks(rows.count, width), sums, [&](Index begin, Index end, double* out) {
    for_each_tile(rows, begin, end, team, [&](const Tile& tile, Index count) {
      for (Index n = 0; n < count; ++n) {
        set_scaled(tile.x(n), tile.x(n), tile.residual(n, padded_coef.data), tile.stride());
      }
      add_outer_rows(tile.x(0), count, width, out);
    });
  });
  return unpack(sums.data, width);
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
