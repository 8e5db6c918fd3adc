#include "cpu/kernels.h"
#include "cpu/staging.h"
#include "cpu/threads.h"

namespace copes::cpu {
namespace {

constexpr int64_t kTileElements = 1 << 19;

// A scattered tile is gathered in patches of this shape, which stay in the cache.
constexpr int kPatchRows = 64;
constexpr int kPatchColumns = 256;

// Part of one row and one chunk, to be written.
struct Run {
  int64_t first;
  int size;
  bool perturbed;
  char* live;
};

// Walks the rows of a segment, and yields the runs in them that a write changes.
class RunFinder {
 public:
  RunFinder(const Segment& segment, const Write& write, const Path& path)
      : segment_(segment), write_(write), path_(path) {}

  bool next(Run& run) {
    const int chunk_bits = write_.partition.chunk_bits();
    while (row_ < segment_.rows) {
      const int64_t row = row_, column = column_;
      const int64_t first = segment_.offset + row * segment_.row_stride + column;
      const int64_t chunk = first >> chunk_bits;
      const int size = int(std::min(((chunk + 1) << chunk_bits) - first, segment_.columns - column));
      column_ += size;
      if (column_ == segment_.columns) column_ = 0, ++row_;

      const uint32_t rank = rank_of(segment_.tensor.first_chunk + uint32_t(chunk));
      const bool perturbed = write_.perturbed.holds(rank);
      if (!perturbed && !write_.restored.holds(rank)) continue;
      const int64_t place = row * segment_.live_row_stride + column * segment_.live_column_stride;
      run = {first, size, perturbed, segment_.live + place * element_bytes(segment_.live_dtype)};
      return true;
    }
    return false;
  }

 private:
  uint32_t rank_of(uint32_t chunk) {
    if (!ranked_.holds(chunk)) {
      path_.rank(write_.partition, chunk, ranks_);
      ranked_ = {chunk, chunk + kRankBatch};
    }
    return ranks_[chunk - ranked_.begin];
  }

  const Segment& segment_;
  const Write& write_;
  const Path& path_;
  int64_t row_ = 0, column_ = 0;
  Ranks ranked_ = {0, 0};
  uint32_t ranks_[kRankBatch];
};

const char* base_of(const Tensor& tensor, const Run& run) {
  return tensor.base + run.first * element_bytes(tensor.dtype);
}

// Writes the run's values side by side, in the base's dtype.
void fill(char* out, const Tensor& tensor, const Run& run, const Write& write, const Path& path,
          Upcoming upcoming) {
  const int bytes = run.size * element_bytes(tensor.dtype);
  if (!run.perturbed) {
    std::memcpy(out, base_of(tensor, run), bytes);
    return;
  }
  const auto loop = path.perturb[int(tensor.dtype)];
  const uint32_t block = uint32_t(run.first / kBlockElements);
  const Stream stream = {write.seed, write.subspace, tensor.key};
  if (is_span(run.first, run.size)) {
    loop({base_of(tensor, run), out, block, run.size, stream, write.scale, upcoming});
    return;
  }
  Staged staged(tensor, run.first, run.size);
  loop({staged.span(), staged.span(), block, staged.span_size(), stream, write.scale, upcoming});
  std::memcpy(out, staged.run(), bytes);
}

bool has_plain_rows(const Segment& segment) {
  return segment.live_column_stride == 1 && segment.live_dtype == segment.tensor.dtype;
}

void write_plain_rows(const Segment& tile, const Write& write, const Path& path) {
  RunFinder finder(tile, write, path);
  Run next;
  for (bool more = finder.next(next); more;) {
    const Run run = next;
    more = finder.next(next);
    fill(run.live, tile.tensor, run, write, path, {base_of(tile.tensor, next), next.live});
  }
}

void write_scattered(const Segment& tile, const Write& write, const Path& path) {
  const int bytes = element_bytes(tile.tensor.dtype);
  const int64_t step = tile.live_column_stride * element_bytes(tile.live_dtype);
  alignas(64) char values[kMaxSpan * sizeof(float)];
  RunFinder finder(tile, write, path);
  for (Run run; finder.next(run);) {
    fill(values, tile.tensor, run, write, path, {values, values});
    for (int i = 0; i < run.size; ++i) {
      cast_element(values + i * bytes, tile.tensor.dtype, run.live + i * step, tile.live_dtype);
    }
  }
}

Segment part_of(const Segment& segment, int64_t row, int64_t column, int64_t rows,
                int64_t columns) {
  Segment part = segment;
  part.offset += row * segment.row_stride + column;
  part.rows = std::min(rows, segment.rows - row);
  part.columns = std::min(columns, segment.columns - column);
  part.live += (row * segment.live_row_stride + column * segment.live_column_stride) *
               element_bytes(segment.live_dtype);
  return part;
}

}  // namespace

Writer::Writer(const std::vector<Segment>& segments) {
  for (const Segment& segment : segments) {
    const int64_t columns = std::min(segment.columns, kTileElements);
    const int64_t rows = kTileElements / columns;
    for (int64_t row = 0; row < segment.rows; row += rows) {
      for (int64_t column = 0; column < segment.columns; column += columns) {
        tiles_.push_back(part_of(segment, row, column, rows, columns));
      }
    }
    elements_ += segment.rows * segment.columns;
  }
}

void Writer::write(const Write& write, const Path& path, int threads) const {
  run_tasks(tiles_.size(), threads_for(elements_, threads), [&](size_t i) {
    const Segment& tile = tiles_[i];
    (has_plain_rows(tile) ? write_plain_rows : write_scattered)(tile, write, path);
  });
}

}  // namespace copes::cpu
