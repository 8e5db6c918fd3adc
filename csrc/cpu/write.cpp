#include "cpu/kernels.h"
#include "cpu/runs.h"
#include "cpu/scatter.h"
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

void write_scattered(const Segment& tile, const Write& write, const Path& path) {
  RunFinder finder(tile, write, path);
  Scatter scatter(tile, path);
  Run next;
  for (bool more = finder.next(next); more;) {
    const Run run = next;
    more = finder.next(next);
    char* values = scatter.add(run);
    fill(values, tile.tensor, run, write, path, {tile.tensor.at(next.first), values});
  }
  scatter.flush();
}

// A transposed segment is cut into narrow tiles, whose rows should not straddle chunks.
int64_t tile_columns(const Segment& segment) {
  if (!is_transposed(segment)) return kTileElements;
  return segment.row_stride % kTransposedColumns == 0 ? kTransposedColumns : kGroup;
}

}  // namespace

Writer::Writer(const std::vector<Segment>& segments) {
  for (const Segment& segment : segments) {
    const int64_t columns = std::min(segment.columns, tile_columns(segment));
    const int64_t rows = is_transposed(segment) ? kTransposedRows : kTileElements / columns;
    for (int64_t column = 0; column < segment.columns; column += columns) {
      for (int64_t row = 0; row < segment.rows; row += rows) {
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
