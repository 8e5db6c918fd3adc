// The CPU's kernels. What they write depends on neither the path nor the number of threads.
#pragma once

#include <vector>

#include "cpu/path.h"
#include "work.h"

namespace copes::cpu {

// Writes members and the base to live memory.
class Writer {
 public:
  explicit Writer(const std::vector<Segment>& segments);
  void write(const Write& write, const Path& path, int threads) const;

 private:
  std::vector<Segment> tiles_;
  int64_t elements_ = 0;
};

// Adds the update to the tensors' base.
Share update(const std::vector<Tensor>& tensors, const Update& update, const Path& path,
             int threads);

// Depends on every byte and its place. It finds accidents, not forgeries.
uint64_t checksum(const char* bytes, int64_t size, int threads);

}  // namespace copes::cpu
