// Low-rank noise, in terms that the CPU and the GPU share. See docs/noise-format.md.
#pragma once

#include <algorithm>

#include "philox.h"
#include "work.h"

namespace copes {

// The left factor has a normal for each row, and the right one for each column.
enum class Side : uint32_t { kLeft = 1, kRight = 2 };

// Dense noise has the first 2^20 subspace numbers, and each vector of a factor the next 2^20.
COPES_INLINE Stream factor_stream(uint64_t seed, uint32_t subspace, uint64_t tensor_key,
                                  uint32_t component, Side side) {
  return {seed, subspace + ((2 * component + uint32_t(side)) << 20), tensor_key};
}

// Each matrix has a partition of its own, whose chunks are its rows.
COPES_INLINE Partition row_partition(uint64_t seed, uint32_t subspaces, const Matrix& matrix) {
  return Partition(seed ^ matrix.key, subspaces, uint32_t(matrix.rows), 0);
}

struct LowRankMember {
  uint64_t seed, partition_seed;
  uint32_t subspace, subspaces, rank;
  float weight;  // The scale over the square root of the rank.

  COPES_INLINE Partition partition(const Matrix& matrix) const {
    return row_partition(partition_seed, subspaces, matrix);
  }

  COPES_INLINE Stream stream(uint64_t tensor_key, uint32_t component, Side side) const {
    return factor_stream(seed, subspace, tensor_key, component, side);
  }
};

// Writes a member to the rows of its subspace, and the base to those of `restored`, if that is
// another. Tensors that are not matrices stay as they are.
struct LowRankWrite {
  LowRankMember member;
  uint32_t restored;
};

// One outer product of an update. A term has `rank` of them in a row.
struct Product {
  Stream left, right;
  float weight;
};

// The number of the first product of `subspace`, which is also the end of the one before.
COPES_INLINE int64_t first_product(const Update& update, uint32_t subspace) {
  return int64_t{update.starts[subspace]} * update.rank;
}

COPES_INLINE Product product_of(const Update& update, uint32_t subspace, uint64_t tensor_key,
                                int64_t number) {
  const Term term = update.terms[number / update.rank];
  const uint32_t component = uint32_t(number % update.rank);
  return {factor_stream(term.seed, subspace, tensor_key, component, Side::kLeft),
          factor_stream(term.seed, subspace, tensor_key, component, Side::kRight),
          term.coefficient};
}

// The part of a matrix that is updated at once. It starts on a Philox block on both sides.
struct Tile {
  Tensor tensor;
  int64_t first_row, first_column;
  int rows, columns;

  COPES_INLINE int64_t element(int row, int column) const {
    return (first_row + row) * tensor.columns + first_column + column;
  }
};

// Cuts the matrices among `tensors` into tiles, row by row. The limits are multiples of
// `kTileStep`.
constexpr int kTileStep = 64;
inline std::vector<Tile> tiles_of(const std::vector<Tensor>& tensors, int max_rows,
                                  int max_columns) {
  // Equal parts, so that no sliver pays for a whole factor of the other side.
  const auto part = [](int64_t size, int most) {
    const int64_t parts = (size - 1) / most + 1;
    return ((size - 1) / (parts * kTileStep) + 1) * kTileStep;
  };
  std::vector<Tile> tiles;
  for (const Tensor& tensor : tensors) {
    if (!tensor.is_matrix()) continue;
    const Matrix matrix = tensor.matrix();
    const int64_t rows = part(matrix.rows, max_rows), columns = part(matrix.columns, max_columns);
    for (int64_t row = 0; row < matrix.rows; row += rows) {
      for (int64_t column = 0; column < matrix.columns; column += columns) {
        tiles.push_back({tensor, row, column, int(std::min(rows, matrix.rows - row)),
                         int(std::min(columns, matrix.columns - column))});
      }
    }
  }
  return tiles;
}

// A row of a tile, counted from the tile's first.
struct Row {
  uint32_t subspace;
  int number;
};

// Fills `rows` with the tile's rows that the update changes, by subspace. Returns their count.
inline int changed_rows(const Tile& tile, const Update& update, Row* rows) {
  const Partition partition =
      row_partition(update.partition.seed(), update.partition.subspaces(), tile.tensor.matrix());
  int count = 0;
  for (int row = 0; row < tile.rows; ++row) {
    const uint32_t subspace =
        partition.subspaces() == 1 ? 0 : partition.subspace(uint32_t(tile.first_row + row));
    if (update.starts[subspace] != update.starts[subspace + 1]) rows[count++] = {subspace, row};
  }
  std::sort(rows, rows + count, [](Row a, Row b) {
    return a.subspace != b.subspace ? a.subspace < b.subspace : a.number < b.number;
  });
  return count;
}

}  // namespace copes
