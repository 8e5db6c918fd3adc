// Writes runs that are not side by side in live memory, or not in its dtype.
#pragma once

#include <algorithm>

#include "cpu/path.h"
#include "cpu/runs.h"

namespace copes::cpu {

// The writer cuts such a segment into tiles of at most kTransposedRows by kTransposedColumns.
inline bool is_transposed(const Segment& segment) {
  return segment.rows >= kTransposeStep && segment.live_row_stride == 1 &&
         segment.live_column_stride > 1;
}

// Collects a tile's runs and writes them column by column, so that each cache line of a transposed
// tile is visited once. Whole rows go through vector registers, and other runs one element at a
// time.
class Scatter {
 public:
  Scatter(const Segment& tile, const Path& path)
      : tile_(tile),
        path_(path),
        from_(tile.tensor.dtype),
        to_(tile.live_dtype),
        step_(tile.live_column_stride * element_bytes(to_)),
        vector_rows_(is_transposed(tile) && from_ == to_ && tile.columns % kTransposeStep == 0
                         ? int(tile.rows / kTransposeStep * kTransposeStep)
                         : 0) {
    std::fill_n(rows_, vector_rows_, nullptr);
  }

  // Room for the run's values, which the caller fills. Runs come in the order of their rows.
  char* add(const Run& run) {
    // One cache line more keeps the runs from falling into the same cache set.
    const int bytes = (run.size * element_bytes(from_) / kCacheLine + 1) * kCacheLine;
    if (count_ == kMaxRuns || used_ + bytes > kBytes) flush();
    char* values = buffer_ + used_;
    used_ += bytes;
    const int64_t row = (run.live - tile_.live) / element_bytes(to_);
    if (run.size == tile_.columns && 0 <= row && row < vector_rows_) {
      rows_[row] = values;
      if (end_row_ == 0) first_row_ = int(row);
      end_row_ = int(row) + 1;
    } else {
      pending_[count_++] = {values, run.live, run.size};
    }
    return values;
  }

  void flush() {
    if (end_row_ > 0) write_rows();
    if (count_ > 0) write_runs();
    count_ = used_ = end_row_ = 0;
  }

 private:
  static constexpr int kMaxRuns = 64, kBytes = 320 << 10, kColumnsAhead = 4;

  struct Pending {
    const char* values;
    char* live;
    int size;
  };

  void write_rows() {
    const int first = first_row_ / kTransposeStep * kTransposeStep;
    const int rows = (end_row_ - first + kTransposeStep - 1) / kTransposeStep * kTransposeStep;
    path_.transpose[int(to_)](
        {rows_ + first, tile_.live_at(first, 0), step_, rows, int(tile_.columns)});
    std::fill_n(rows_ + first, rows, nullptr);
  }

  void write_runs() {
    if (from_ != to_) {
      write_columns([from = from_, to = to_](char* out, const char* in) {
        const uint32_t bits = from == Dtype::kFloat32 ? read<uint32_t>(in) : read<uint16_t>(in);
        put_element(out, to, cast_bits(bits, from, to));
      });
    } else if (from_ == Dtype::kFloat32) {
      write_columns([](char* out, const char* in) { memcpy(out, in, 4); });
    } else {
      write_columns([](char* out, const char* in) { memcpy(out, in, 2); });
    }
  }

  template <class Copy>
  void write_columns(const Copy& copy) {
    const int64_t step = step_, bytes = element_bytes(from_);
    const uintptr_t top = uintptr_t(pending_[0].live) / kCacheLine * kCacheLine;
    const uintptr_t height = uintptr_t(pending_[count_ - 1].live) - top;
    const uintptr_t lines = height < kMaxRuns * kCacheLine ? height / kCacheLine + 1 : 0;
    // The longest first, so that the runs which reach a column are always the first few.
    std::sort(pending_, pending_ + count_, [](const Pending& a, const Pending& b) {
      return a.size != b.size ? a.size > b.size : a.live < b.live;
    });
    int count = count_;
    for (int column = 0, columns = pending_[0].size; column < columns; ++column) {
      while (pending_[count - 1].size <= column) --count;
      // The processor cannot guess the jump from one column to the next.
      const uintptr_t ahead = top + (column + kColumnsAhead) * step;
      for (uintptr_t i = 0; i < lines; ++i) {
        __builtin_prefetch(reinterpret_cast<const void*>(ahead + i * kCacheLine));
      }
#pragma GCC unroll 4
      for (int i = 0; i < count; ++i) {
        copy(pending_[i].live + column * step, pending_[i].values + column * bytes);
      }
    }
  }

  const Segment& tile_;
  const Path& path_;
  const Dtype from_, to_;
  const int64_t step_;
  const int vector_rows_;
  int count_ = 0, used_ = 0, first_row_ = 0, end_row_ = 0;
  const char* rows_[kTransposedRows];
  Pending pending_[kMaxRuns];
  alignas(kCacheLine) char buffer_[kBytes];
};

}  // namespace copes::cpu
