// A CPU path: the inner loops, compiled for one instruction set.
#pragma once

#include "cpu/attention_tile.h"
#include "cpu/linear_block.h"
#include "low_rank.h"
#include "philox.h"
#include "work.h"

namespace copes::cpu {

// The loops take a span: it starts on a Philox block, and is a whole number of groups long.
constexpr int kGroup = 256;
constexpr int kMaxSpan = 1024;

constexpr int kCacheLine = 64;

// Memory that the next call will need, to be fetched while this one computes.
struct Upcoming {
  const char* base = nullptr;
  const char* live = nullptr;
};

struct PerturbSpan {
  const void* base;
  void* out;
  uint32_t first_block;
  int size;
  Stream stream;
  float scale;
  Upcoming upcoming;
};

struct UpdateSpan {
  void* base;
  uint32_t first_block;
  int size;
  uint64_t tensor_key;
  uint32_t subspace;
};

// A transposed tile is tall, because memory is fast only along its columns.
constexpr int kTransposedRows = 1024, kTransposedColumns = 2 * kGroup;
constexpr int kTransposeStep = 16;

// Rows for a tile whose columns are `stride` bytes apart. A row whose `values` are null stays as it
// is. Both sizes are multiples of kTransposeStep.
struct TransposedRows {
  const char* const* values;
  char* live;
  int64_t stride;
  int rows, columns;
};

// The low-rank loops may read this many floats past the end of a right factor or a change.
constexpr int kOverread = 32;

// Part of a matrix's row. `left` points at the row's value, and `right` at the first column's.
struct PerturbRow {
  const void* base;
  void* out;
  int size;
  uint32_t rank;
  const float *left, *right;
  int64_t left_stride, right_stride;
};

// The change of the tensor's elements from `first` on, at most kMaxSpan - kGroup of them.
struct RowChange {
  const Tensor& tensor;
  int64_t first;
  int size;
  const float* change;
  const char* upcoming;
};

// Factors are packed in panels of this many rows or columns, and within a panel product by product.
constexpr int kPanelRows = 6, kPanelColumns = 16;

// A panel has room for one product more, which keeps the panels out of the same cache set.
COPES_INLINE int right_index(int products, int product, int column) {
  return (column / kPanelColumns * (products + 1) + product) * kPanelColumns +
         column % kPanelColumns;
}

// Adds outer products to `sums`, or with `is_first` to zeros. The rows are padded to whole panels,
// and `columns` is a multiple of kTileStep.
struct Panels {
  const float *left, *right;
  float* sums;
  int rows, columns, products;
  bool is_first;
};

// Some outputs of a fused layer, which have factors of their own.
struct LoraPart {
  int32_t start, width, used_ranks;
};

// For each token t with a slot s >= 0, and each part p:
// y[t, p's outputs] += x[t] @ down[down_rows[s], p].T @ up[s, :, p's outputs]. All are contiguous.
struct LoraBatch {
  float* y;
  const float *x, *down, *up;
  const LoraPart* parts;
  const int32_t *token_slots, *down_rows;
  int64_t tokens, inputs, outputs, part_count, rank;
};

struct Path {
  const char* name;
  // The arrays are indexed by dtype.
  void (*perturb[3])(const PerturbSpan&);
  Share (*update[3])(const UpdateSpan&, const Update&);
  void (*rank)(const Partition&, uint32_t first_chunk, int count, uint32_t* ranks);
  void (*transpose[3])(const TransposedRows&);

  // Writes `size` normals times `scale`, and more up to the end of a group.
  void (*draw)(const Stream&, uint32_t first_block, int size, float scale, float* out);
  void (*perturb_row[3])(const PerturbRow&);
  void (*multiply)(const Panels&);
  Share (*add[3])(const RowChange&, const Update&);
  void (*add_lora_terms)(const LoraBatch&);
  AttentionPath attention;
  LinearPath linear;
};

extern const Path kScalar, kAvx2, kAvx512, kNeon;

struct BuiltPath {
  const Path* path;
  bool available;
};

// From the slowest to the fastest.
std::vector<BuiltPath> built_paths();

}  // namespace copes::cpu
