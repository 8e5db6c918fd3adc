#include "cpu/linear.h"

#include "cpu/path.h"
#include "cpu/threads.h"

namespace copes::cpu {
namespace {

// More tokens are taken in turns, so that the packed ones stay in the last cache.
constexpr int64_t kMostTokens = 256;

// Aligned memory that the calling thread keeps: fresh pages would cost more than a small product.
float* scratch(int64_t floats) {
  struct alignas(kCacheLine) Line {
    float floats[kCacheLine / sizeof(float)];
  };
  thread_local std::vector<Line> lines;
  const size_t count = floats * sizeof(float) / kCacheLine + 1;
  if (lines.size() < count) lines.resize(count);
  return reinterpret_cast<float*>(lines.data());
}

void multiply(const Linear& layer, const LinearPath& path, int threads) {
  const int64_t inputs = layer.inputs, blocks = (layer.outputs + kBlockRows - 1) / kBlockRows;
  const int64_t panels = (layer.tokens + path.panel_tokens - 1) / path.panel_tokens;
  // Four weights times a vector of tokens take about as long as one element of the other kernels.
  const int64_t vectors = (layer.tokens + path.width - 1) / path.width;
  threads =
      int(std::min<int64_t>(threads_for(vectors * inputs * layer.outputs / 4, threads), blocks));
  const int64_t panel_size = path.panel_tokens * inputs;
  const int64_t block_size = layer.dtype == Dtype::kFloat32 ? 0 : kBlockRows * inputs;
  float* const packed = scratch(panels * panel_size + threads * block_size);

  for (int64_t panel = 0; panel < panels; ++panel) {
    const int64_t left = layer.tokens - panel * path.panel_tokens;
    path.pack(layer.x + panel * panel_size, int(std::min<int64_t>(left, path.panel_tokens)), inputs,
              packed + panel * panel_size);
  }

  const auto rows_of = [&](int64_t block) {
    return layer.weight + block * kBlockRows * inputs * element_bytes(layer.dtype);
  };
  std::atomic<int64_t> next{0};
  run_tasks(threads, threads, [&](size_t worker) {
    float* const widened = packed + panels * panel_size + worker * block_size;
    // A thread takes its next block early, to fetch it while it multiplies this one.
    for (int64_t block = next++, upcoming; block < blocks; block = upcoming) {
      upcoming = next++;
      const int64_t first = block * kBlockRows;
      path.multiply[int(layer.dtype)]({packed, rows_of(block),
                                       layer.bias ? layer.bias + first : nullptr, layer.out + first,
                                       layer.tokens, inputs, layer.outputs,
                                       int(std::min<int64_t>(layer.outputs - first, kBlockRows)),
                                       widened, rows_of(upcoming < blocks ? upcoming : block)});
    }
  });
}

}  // namespace

void linear(const Linear& layer, const LinearPath& path, int threads) {
  for (int64_t first = 0; first < layer.tokens; first += kMostTokens) {
    Linear part = layer;
    part.x += first * layer.inputs;
    part.out += first * layer.outputs;
    part.tokens = std::min(layer.tokens - first, kMostTokens);
    multiply(part, path, threads);
  }
}

}  // namespace copes::cpu
