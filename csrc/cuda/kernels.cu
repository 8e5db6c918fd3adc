#include "cuda/kernels.h"

#include "cuda/device.cuh"
#include "cuda/runtime.h"

namespace copes::cuda {

PinnedMemory::PinnedMemory(int device, size_t size) : size_(size) {
  const DeviceGuard guard(device);
  void* memory = nullptr;
  check(cudaHostAlloc(&memory, size, cudaHostAllocPortable | cudaHostAllocMapped),
        "pinning host memory for the base");
  memory_.reset(memory, [](void* pinned) { cudaFreeHost(pinned); });
}

struct Writer::Table {
  std::shared_ptr<Numbered<Segment>> memory;
  Units<Segment> units;
};

Writer::Writer(const std::vector<Segment>& segments, int chunk_bits, Queue queue) {
  if (segments.empty()) return;
  const DeviceGuard guard(queue.device);
  std::vector<Numbered<Segment>> numbered;
  int64_t units = 0;
  for (Segment segment : segments) {
    segment.tensor = mapped(segment.tensor);
    numbered.push_back({segment, units});
    units += segment.rows * units_per_row(segment, chunk_bits);
  }
  const auto memory = upload(numbered.data(), numbered.size(), queue);
  table_ = std::make_shared<Table>(Table{memory, {memory.get(), int64_t(numbered.size()), units}});
}

void Writer::write(const Write& write, Queue queue) const {
  if (!table_) return;
  const DeviceGuard guard(queue.device);
  launch(write_kernel, table_->units.count, queue, table_->units, write);
}

Share update(const std::vector<Tensor>& tensors, const Update& update, Queue queue) {
  const DeviceGuard guard(queue.device);
  std::vector<Numbered<Tensor>> numbered;
  int64_t chunks = 0;
  for (const Tensor& tensor : tensors) {
    if (tensor.size == 0) continue;
    numbered.push_back({mapped(tensor), chunks});
    chunks += ((tensor.size - 1) >> update.partition.chunk_bits()) + 1;
  }
  Share share;
  const uint32_t subspaces = update.partition.subspaces(), term_count = update.starts[subspaces];
  if (chunks == 0 || term_count == 0) return share;

  const auto items = upload(numbered.data(), numbered.size(), queue);
  const auto terms = upload(update.terms, term_count, queue);
  const auto starts = upload(update.starts, subspaces + 1, queue);
  const auto total = upload(&share, 1, queue);
  Update on_device = update;
  on_device.terms = terms.get();
  on_device.starts = starts.get();
  const Units<Tensor> units = {items.get(), int64_t(numbered.size()), chunks};
  launch(update_kernel, chunks, queue, units, on_device, total.get());
  copy(&share, total.get(), sizeof(share), cudaMemcpyDeviceToHost, queue);
  return share;
}

}  // namespace copes::cuda
