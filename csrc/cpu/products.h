// What the matrix products of attention and of linear layers share.
#pragma once

#include "portable.h"

namespace copes::cpu {

// Without the instruction, a fused multiply-add is a slow library call.
template <class Lanes, class Floats>
COPES_INLINE Floats multiply_add(Floats a, Floats b, Floats c) {
  if constexpr (Lanes::kWidth == 1) return a * b + c;
  return Lanes::fma(a, b, c);
}

// GCC would load the next factors early, and spill sums to make room for them.
COPES_INLINE void keep_order() { asm volatile(""); }

}  // namespace copes::cpu
