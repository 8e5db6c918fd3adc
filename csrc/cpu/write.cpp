#include "cpu/kernels.h"
#include "cpu/runs.h"
#include "cpu/staging.h"
#include "cpu/threads.h"

namespace copes::cpu {
namespace {

constexpr int64_t kTileElements = 1 << 19;

// Writes the run's values side by side, in the base's dtype.
void fill(char* out, const Tensor& tensor, const Run& run, const Write& write, const Path& path,
          Upcoming upcoming) {
  const char* base = tensor.at(run.first);
  const int bytes = run.size * element_bytes(tensor.dtype);
  if (!run.perturbed) {
    std::memcpy(out, base, bytes);
    return;
  }
  const auto loop = path.perturb[int(tensor.dtype)];
  const uint32_t block = uint32_t(run.first / kBlockElements);
  const Stream stream = {write.seed, write.subspace, tensor.key};
  if (is_span(run.first, run.size)) {
    loop({base, out, block, run.size, stream, write.scale, upcoming});
    return;
  }
  Staged staged(tensor, run.first, run.size);
  loop({staged.span(), staged.span(), block, staged.span_size(), stream, write.scale, upcoming});
  std::memcpy(out, staged.run(), bytes);
}

void copy_plain_rows(const Segment& tile) {
  for (int64_t row = 0; row < tile.rows; ++row) {
    std::memcpy(tile.live_at(row, 0), tile.tensor.at(tile.offset + row * tile.row_stride),
                tile.columns * element_bytes(tile.live_dtype));
  }
}

void write_plain_rows(const Segment& tile, const Write& write, const Path& path) {
  RunFinder finder(tile, write, path);
  Run next;
  for (bool more = finder.next(next); more;) {
    const Run run = next;
    more = finder.next(next);
    fill(run.live, tile.tensor, run, write, path, {tile.tensor.at(next.first), next.live});
  }
}

// Runs that are not side by side in live memory, or not in its dtype, pass through this buffer.
// It is emptied a few columns at a time, so a transposed tile's cache lines are visited once.
class Scatter {
 public:
  explicit Scatter(const Segment& tile)
      : tile_(tile), step_(tile.live_column_stride * element_bytes(tile.live_dtype)) {}

  // Room for the run's values.
  char* add(const Run& run) {
    // One cache line more keeps the runs from falling into the same cache set.
    const int bytes = (run.size * element_bytes(tile_.tensor.dtype) / kCacheLine + 1) * kCacheLine;
    if (count_ == kMaxRuns || used_ + bytes > kBytes) flush();
    char* values = buffer_ + used_;
    pending_[count_++] = {values, run.live, run.size};
    used_ += bytes;
    longest_ = std::max(longest_, run.size);
    return values;
  }

  void flush() {
    if (count_ == 0) return;
    if (tile_.tensor.dtype == Dtype::kFloat32) {
      flush_as<uint32_t>();
    } else {
      flush_as<uint16_t>();
    }
    count_ = used_ = longest_ = 0;
  }

 private:
  static constexpr int kMaxRuns = 64, kBytes = 64 << 10, kColumns = 8;

  struct Pending {
    const char* values;
    char* live;
    int size;
  };

  template <class Bits>
  void flush_as() const {
    const Dtype from = tile_.tensor.dtype, to = tile_.live_dtype;
    const int64_t step = step_;
    for (int column = 0; column < longest_; column += kColumns) {
      prefetch_columns(column + kColumns);
      for (int i = 0; i < count_; ++i) {
        const int size = std::min(pending_[i].size - column, kColumns);
        if (size <= 0) continue;
        const char* in = pending_[i].values + column * sizeof(Bits);
        char* out = pending_[i].live + column * step;
        if (from == to && size == kColumns) {
          COPES_UNROLL
          for (int j = 0; j < kColumns; ++j) put(out + j * step, read<Bits>(in + j * sizeof(Bits)));
          continue;
        }
        for (int j = 0; j < size; ++j) {
          put_element(out + j * step, to, cast_bits(read<Bits>(in + j * sizeof(Bits)), from, to));
        }
      }
    }
  }

  // The processor cannot guess the jumps from one column of a transposed tile to the next.
  void prefetch_columns(int first) const {
    const uintptr_t top = uintptr_t(pending_[0].live) / kCacheLine * kCacheLine;
    const uintptr_t height = uintptr_t(pending_[count_ - 1].live) - top;
    if (height > kMaxRuns * kCacheLine) return;
    for (int column = first; column < std::min(first + kColumns, longest_); ++column) {
      for (uintptr_t i = 0; i <= height; i += kCacheLine) {
        __builtin_prefetch(reinterpret_cast<const void*>(top + column * step_ + i), 0, 2);
      }
    }
  }

  const Segment& tile_;
  const int64_t step_;
  int count_ = 0, used_ = 0, longest_ = 0;
  Pending pending_[kMaxRuns];
  alignas(kCacheLine) char buffer_[kBytes];
};

void write_scattered(const Segment& tile, const Write& write, const Path& path) {
  RunFinder finder(tile, write, path);
  Scatter scatter(tile);
  Run next;
  for (bool more = finder.next(next); more;) {
    const Run run = next;
    more = finder.next(next);
    char* values = scatter.add(run);
    fill(values, tile.tensor, run, write, path, {tile.tensor.at(next.first), values});
  }
  scatter.flush();
}

// A transposed segment is cut into narrow tiles, so that many rows fit in the scatter buffer.
int64_t tile_columns(const Segment& segment) {
  const bool is_transposed =
      segment.rows >= 64 && segment.live_row_stride < segment.live_column_stride;
  return std::min(segment.columns, is_transposed ? kGroup : kTileElements);
}

}  // namespace

Writer::Writer(const std::vector<Segment>& segments) {
  for (const Segment& segment : segments) {
    const int64_t columns = tile_columns(segment), rows = kTileElements / columns;
    for (int64_t row = 0; row < segment.rows; row += rows) {
      for (int64_t column = 0; column < segment.columns; column += columns) {
        Segment& tile = tiles_.emplace_back(segment);
        tile.offset += row * segment.row_stride + column;
        tile.rows = std::min(rows, segment.rows - row);
        tile.columns = std::min(columns, segment.columns - column);
        tile.live = segment.live_at(row, column);
      }
    }
    elements_ += segment.rows * segment.columns;
  }
}

void Writer::write(const Write& write, const Path& path, int threads) const {
  const bool is_copy =
      write.perturbed.size() == 0 && write.restored.size() == write.partition.chunks();
  run_tasks(tiles_.size(), threads_for(elements_, threads), [&](size_t i) {
    const Segment& tile = tiles_[i];
    if (!tile.has_plain_rows()) {
      write_scattered(tile, write, path);
    } else if (is_copy) {
      copy_plain_rows(tile);
    } else {
      write_plain_rows(tile, write, path);
    }
  });
}

}  // namespace copes::cpu
