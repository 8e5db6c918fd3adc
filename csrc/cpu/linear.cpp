#include "cpu/linear.h"

#include "cpu/path.h"
#include "cpu/threads.h"

namespace copes::cpu {
namespace {

// More tokens are taken in turns, so that the packed ones stay in the last cache.
constexpr int64_t kMaxTokens = 256;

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

// Calls `task(worker, block)` for each block. A worker goes through a run of its own, so that it
// can fetch the next block early, and then takes what is left of the others' runs.
template <class Task>
void share_blocks(int64_t blocks, int threads, const Task& task) {
  struct alignas(kCacheLine) Run {
    std::atomic<int64_t> next;
    int64_t end;
  };
  std::vector<Run> runs(threads);
  for (int i = 0; i < threads; ++i) {
    runs[i].next = blocks * i / threads;
    runs[i].end = blocks * (i + 1) / threads;
  }
  run_tasks(threads, threads, [&](size_t worker) {
    for (int i = 0; i < threads; ++i) {
      Run& run = runs[(worker + i) % threads];
      for (int64_t block; (block = run.next++) < run.end;) task(worker, block);
    }
  });
}

void multiply(const Linear& layer, const LinearPath& path, int threads) {
  const int64_t inputs = layer.inputs, blocks = (layer.outputs + kBlockRows - 1) / kBlockRows;
  const int64_t panels = (layer.tokens + path.panel_tokens - 1) / path.panel_tokens;
  // A pass's calls follow each other so closely that the threads are awake: little work pays.
  const int64_t vectors = (layer.tokens + path.width - 1) / path.width;
  threads =
      threads_for(2 * vectors * inputs * layer.outputs, int(std::min<int64_t>(threads, blocks)));
  const int64_t panel_size = path.panel_tokens * inputs;
  const int64_t block_size = layer.dtype == Dtype::kFloat32 ? 0 : kBlockRows * inputs;
  float* const packed = scratch(panels * panel_size + threads * block_size);

  run_tasks(panels, threads, [&](int64_t panel) {
    const int64_t left = layer.tokens - panel * path.panel_tokens;
    path.pack(layer.x + panel * panel_size, int(std::min<int64_t>(left, path.panel_tokens)), inputs,
              packed + panel * panel_size);
  });

  const int64_t block_bytes = kBlockRows * inputs * element_bytes(layer.dtype);
  share_blocks(blocks, threads, [&](size_t worker, int64_t block) {
    const int64_t first = block * kBlockRows, upcoming = std::min(block + 1, blocks - 1);
    path.multiply[int(layer.dtype)]({packed, layer.weight + block * block_bytes,
                                     layer.bias ? layer.bias + first : nullptr, layer.out + first,
                                     layer.tokens, inputs, layer.outputs,
                                     int(std::min<int64_t>(layer.outputs - first, kBlockRows)),
                                     packed + panels * panel_size + worker * block_size,
                                     layer.weight + upcoming * block_bytes});
  });
}

}  // namespace

void linear(const Linear& layer, const LinearPath& path, int threads) {
  for (int64_t first = 0; first < layer.tokens; first += kMaxTokens) {
    Linear part = layer;
    part.x += first * layer.inputs;
    part.out += first * layer.outputs;
    part.tokens = std::min(layer.tokens - first, kMaxTokens);
    multiply(part, path, threads);
  }
}

}  // namespace copes::cpu
