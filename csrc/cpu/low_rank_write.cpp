#include <map>

#include "cpu/kernels.h"
#include "cpu/scatter.h"
#include "cpu/threads.h"

namespace copes::cpu {
namespace {

// `left` points at the factors of the tile's matrix.
void write_tile(const Segment& tile, const LowRankWrite& write, const float* left,
                const Path& path) {
  const Tensor& tensor = tile.tensor;
  const Matrix matrix = tensor.matrix();
  const LowRankMember& member = write.member;
  const Partition partition = member.partition(matrix);
  const float* right = left + member.rank * matrix.rows;
  Scatter scatter(tile, path);
  // A row of the tile may hold a part of one of the matrix's, or many of them.
  for (int64_t line = 0; line < tile.rows; ++line) {
    for (int64_t done = 0; done < tile.columns;) {
      const int64_t first = tile.offset + line * tile.row_stride + done;
      const int64_t row = first / matrix.columns, column = first % matrix.columns;
      const int size =
          int(std::min<int64_t>({kMaxSpan, matrix.columns - column, tile.columns - done}));
      const uint32_t subspace = partition.subspace(uint32_t(row));
      const Run run = {first, size, subspace == member.subspace, tile.live_at(line, done)};
      done += size;
      if (!run.perturbed && subspace != write.restored) continue;
      char* out = tile.has_plain_rows() ? run.live : scatter.add(run);
      if (run.perturbed) {
        path.perturb_row[int(tensor.dtype)]({tensor.at(first), out, size, member.rank, left + row,
                                             right + column, matrix.rows, matrix.columns});
      } else {
        memcpy(out, tensor.at(first), size * element_bytes(tensor.dtype));
      }
    }
  }
  scatter.flush();
}

}  // namespace

void Writer::write(const LowRankWrite& write, const Path& path, int threads) const {
  std::vector<Matrix> matrices;
  std::map<const char*, int64_t> starts;
  int64_t size = 0;
  for (const Segment& tile : tiles_) {
    if (!tile.tensor.is_matrix() || !starts.emplace(tile.tensor.base, size).second) continue;
    const Matrix& matrix = matrices.emplace_back(tile.tensor.matrix());
    size += write.member.rank * (matrix.rows + matrix.columns);
  }
  std::vector<float> factors(size + kOverread);
  draw_factors(matrices, write.member, factors.data(), path);
  run_tasks(tiles_.size(), threads_for(elements_, threads), [&](size_t i) {
    const Segment& tile = tiles_[i];
    if (!tile.tensor.is_matrix()) return;
    write_tile(tile, write, factors.data() + starts.at(tile.tensor.base), path);
  });
}

}  // namespace copes::cpu
