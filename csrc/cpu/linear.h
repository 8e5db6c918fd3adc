// A linear layer with float32 arithmetic, whose weight is read where it lies, in any dtype.
#pragma once

#include "cpu/linear_block.h"
#include "formats.h"

namespace copes::cpu {

// out = x @ weight.T + bias. All are contiguous, and there is at least one output.
struct Linear {
  const float* x;      // [tokens, inputs]
  const char* weight;  // [outputs, inputs]
  Dtype dtype;
  const float* bias;  // [outputs], or null.
  float* out;         // [tokens, outputs]
  int64_t tokens, inputs, outputs;
};

// Neither the number of threads nor the other tokens change a bit of a token's output.
void linear(const Linear& layer, const LinearPath& path, int threads);

}  // namespace copes::cpu
