// What all vector paths share, in the vector extensions of GCC and Clang. See scalar.h for the
// meaning of each member.
#pragma once

#include "portable.h"

namespace copes::cpu {

template <class WordVector, class SignedVector, class FloatVector>
struct Vector {
  static constexpr int kWidth = sizeof(WordVector) / 4;
  using Words = WordVector;
  using Floats = FloatVector;

  // Subtracting zero keeps the sign of a zero; adding it would not.
  static COPES_INLINE Floats floats(float x) { return x - Floats{}; }

  static COPES_INLINE Floats from_signed(Words x) {
    return __builtin_convertvector(SignedVector(x), Floats);
  }

  static COPES_INLINE Floats keep_nan(Floats, Floats result) { return result; }
};

}  // namespace copes::cpu
