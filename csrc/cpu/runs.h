// Finds the parts of a segment that a write changes.
#pragma once

#include <algorithm>

#include "cpu/path.h"

namespace copes::cpu {

// Elements of one row and one chunk, from the tensor's element number `first` on.
struct Run {
  int64_t first;
  int size;
  bool perturbed;
  char* live;
};

class RunFinder {
 public:
  RunFinder(const Segment& segment, const Write& write, const Path& path)
      : segment_(segment), write_(write), path_(path), bits_(write.partition.chunk_bits()) {}

  // Sets `run` to the next one, row by row. After the last it returns false and leaves `run` be.
  bool next(Run& run) {
    while (row_ < segment_.rows) {
      const int64_t row = row_, column = column_;
      const int64_t first = segment_.offset + row * segment_.row_stride + column;
      const int64_t chunk = first >> bits_;
      const int size = int(std::min(((chunk + 1) << bits_) - first, segment_.columns - column));
      column_ += size;
      if (column_ == segment_.columns) {
        column_ = 0;
        ++row_;
      }
      const uint32_t rank = rank_of(uint32_t(chunk));
      const bool perturbed = write_.perturbed.holds(rank);
      if (perturbed || write_.restored.holds(rank)) {
        run = {first, size, perturbed, segment_.live_at(row, column)};
        return true;
      }
    }
    return false;
  }

 private:
  static constexpr uint32_t kBatch = 64;

  uint32_t rank_of(uint32_t chunk) {
    if (chunk - first_ranked_ >= ranked_) {
      const Tensor& tensor = segment_.tensor;
      first_ranked_ = chunk;
      ranked_ = std::min(kBatch, uint32_t((tensor.size - 1) >> bits_) + 1 - chunk);
      path_.rank(write_.partition, tensor.first_chunk + chunk, int(ranked_), ranks_);
    }
    return ranks_[chunk - first_ranked_];
  }

  const Segment& segment_;
  const Write& write_;
  const Path& path_;
  const int bits_;
  int64_t row_ = 0, column_ = 0;
  uint32_t first_ranked_ = 0, ranked_ = 0;
  uint32_t ranks_[kBatch];
};

}  // namespace copes::cpu
