// Causal attention in float32 over pools of keys and values, in which sequences share slots.
#pragma once

#include <utility>
#include <vector>

#include "cpu/attention_tile.h"

namespace copes::cpu {

// [heads, rows, size], with the last dimension contiguous.
struct Heads {
  const float* data;
  int64_t heads, size, head_stride, row_stride;
};

// Which slots each row of a forward pass sees, as a tree of prefixes. It serves every layer.
class AttentionPlan {
 public:
  // A sequence's slots, and how many of the last of them are rows of the pass.
  using Span = std::pair<std::vector<int64_t>, int64_t>;

  // Throws std::invalid_argument for a negative slot, or a count of rows that the slots lack.
  explicit AttentionPlan(const std::vector<Span>& spans);

  int64_t rows() const { return int64_t(rows_.size()); }
  int64_t pool_size() const { return pool_size_; }

  // Writes `out`, [rows, query heads, value size]. A row sees its last `window` slots, from 1 to
  // 2^62. The number of threads changes no bit.
  void attend(const Heads& queries, const Heads& keys, const Heads& values, float scale,
              int64_t window, float* out, const AttentionPath& path, int threads) const;

 private:
  class Worker;

  struct Row {
    int64_t index, visible;
  };

  // Slots that the sequences of rows_[first_row, end_row) all have, from `position` on.
  struct Node {
    int64_t first_row, end_row, position;
    std::vector<int64_t> slots;
  };

  std::vector<Row> rows_;  // Sorted, so that those with a common prefix are neighbours.
  std::vector<Node> nodes_;
  int64_t pool_size_ = 0, scores_ = 0;
};

}  // namespace copes::cpu
