// Widens a run of elements to the span that the inner loops need.
#pragma once

#include <cstring>

#include "cpu/path.h"

namespace copes::cpu {

// A run lies within one aligned stretch of kMaxSpan elements.
inline bool is_span(int64_t first, int size) {
  return first % kBlockElements == 0 && size % kGroup == 0;
}

// A copy of a run of the base, padded with NaN, which an update's tally leaves out.
class Staged {
 public:
  Staged(const Tensor& tensor, int64_t first, int size) : lead_(first % kBlockElements) {
    const int bytes = element_bytes(tensor.dtype);
    span_size_ = (lead_ + size + kGroup - 1) / kGroup * kGroup;
    run_ = buffer_ + lead_ * bytes;
    std::memset(buffer_, 0xFF, span_size_ * bytes);
    std::memcpy(run_, tensor.at(first), size * bytes);
  }
  Staged(const Staged&) = delete;
  Staged& operator=(const Staged&) = delete;

  char* span() { return buffer_; }
  int span_size() const { return span_size_; }
  const char* run() const { return run_; }

 private:
  alignas(kCacheLine) char buffer_[kMaxSpan * sizeof(float)];
  char* run_;
  int lead_, span_size_;
};

}  // namespace copes::cpu
