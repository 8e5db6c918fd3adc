// Two standard normals from one 32-bit word, by Box-Muller. See docs/noise-format.md.
//
// The low bit is a sign. The other 31 give the radius and, multiplied by a golden-ratio constant,
// the angle: the 2^32 pairs lie like a sunflower's seeds, evenly spread and out to 6.66 sigma.
// The polynomials keep each normal within 3e-4 of the exact transform.
//
// Every step is one correctly rounded IEEE operation. The fma calls are explicit, and the build
// forbids contraction, because a contracted a*b+c would differ between machines.
#pragma once

#include "portable.h"

namespace copes {

// The continued fraction of this over 2^32 has no term above 3, so the pairs form no rays.
constexpr uint32_t kGoldenAngle = 0x9E3778C1u;

// Horner's rule; the coefficients run from the constant term up.
template <class Lanes, class... Rest>
COPES_INLINE typename Lanes::Floats polynomial(typename Lanes::Floats x, float constant,
                                               Rest... rest) {
  if constexpr (sizeof...(rest) == 0) {
    return Lanes::floats(constant);
  } else {
    return Lanes::fma(polynomial<Lanes>(x, rest...), x, Lanes::floats(constant));
  }
}

// -2^23 log2(u), where u = (word / 2 + 0.5) / 2^31.
template <class Lanes>
COPES_INLINE typename Lanes::Floats squared_radius(typename Lanes::Words word) {
  using Words = typename Lanes::Words;
  using Floats = typename Lanes::Floats;
  // A float's bits are its logarithm, joined by straight lines between the powers of two.
  const Words depth = 0x4F000000u - bit_cast<Words>(Lanes::from_signed(word >> 1) + 0.5f);
  const Floats x = Lanes::from_signed(depth & 0x7FFFFFu);
  const Floats bend = polynomial<Lanes>(x, -0x1.1d1f4p-2f, 0x1.693eb8p-26f, 0x1.484666p-50f,
                                        -0x1.157894p-75f, 0x1.3dfd2cp-97f);
  return Lanes::fma(bend, x, Lanes::from_signed(depth));
}

// In quarter turns, from -1 to 1.
template <class Lanes>
COPES_INLINE typename Lanes::Floats angle(typename Lanes::Words word) {
  return Lanes::from_signed((word >> 1) * kGoldenAngle) * 0x1p-31f;
}

// The word's pair, at the angle `x`. Cosine and sine carry the factor sqrt(2 ln 2 / 2^23) that the
// radius lacks.
template <class Lanes>
COPES_INLINE Pair<typename Lanes::Floats> normals(typename Lanes::Words word,
                                                  typename Lanes::Floats squared_radius,
                                                  typename Lanes::Floats x) {
  const auto root = bit_cast<typename Lanes::Words>(Lanes::sqrt(squared_radius));
  const auto radius = bit_cast<typename Lanes::Floats>(root ^ (word << 31));
  const auto square = x * x;
  const auto cosine = polynomial<Lanes>(square, 0x1.aa43dep-12f, -0x1.06e5cp-11f, 0x1.aeaae4p-14f,
                                        -0x1.047a28p-17f);
  const auto sine_over_x = polynomial<Lanes>(square, 0x1.4ec9f8p-11f, -0x1.1352ccp-12f,
                                             0x1.0ee1eep-15f, -0x1.d8d8ep-20f);
  return {radius * cosine, (radius * x) * sine_over_x};
}

}  // namespace copes
