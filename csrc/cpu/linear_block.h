// What a linear layer asks of a CPU path.
#pragma once

#include <stdint.h>

namespace copes::cpu {

// A block of weights has this many rows, so that it and the next one stay in the L2 cache.
constexpr int kBlockRows = 24;

// Some rows of the weight, times all tokens.
struct LinearBlock {
  const float* packed;  // The tokens, as `pack` leaves them.
  const void* weight;   // [rows, inputs]
  const float* bias;    // [rows], or null.
  float* out;           // [tokens, rows], with a stride of `outputs`.
  int64_t tokens, inputs, outputs;
  int rows;
  float* widened;        // Room for the rows in float32, if they have another dtype.
  const void* upcoming;  // The rows that the next call will need.
};

struct LinearPath {
  int width, panel_tokens;
  // Transposes at most a panel of tokens to [inputs, tokens], padded with zeros to whole vectors.
  void (*pack)(const float* x, int tokens, int64_t inputs, float* panel);
  void (*multiply[3])(const LinearBlock&);  // Indexed by the weight's dtype.
};

}  // namespace copes::cpu
