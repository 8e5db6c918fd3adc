// The three weight formats: how a pair of vectors is read, rounded and stored.
//
// `arrange` takes the values of even and odd elements to the order in which `read_pair` gives
// the weights. `dither` rounds stochastically, by 16 random bits, to a value that the format holds.
#pragma once

#include "portable.h"
#include "scalar.h"

namespace copes {

enum class Dtype : int32_t { kBfloat16, kFloat16, kFloat32 };

COPES_INLINE int element_bytes(Dtype dtype) { return dtype == Dtype::kFloat32 ? 4 : 2; }

template <class Lanes>
struct Bfloat16 {
  static constexpr Dtype kDtype = Dtype::kBfloat16;
  using Element = uint16_t;
  using Words = typename Lanes::Words;
  using Floats = typename Lanes::Floats;

  // Two neighbours share a lane, as the two normals of a word do, so nothing is shuffled.
  static COPES_INLINE Pair<Floats> arrange(Pair<Floats> x) { return x; }

  static COPES_INLINE Pair<Floats> read_pair(const Element* in) {
    const Words both = read<Words>(in);
    return {bit_cast<Floats>(both << 16), bit_cast<Floats>(both & 0xFFFF0000u)};
  }

  static COPES_INLINE void put_pair(Element* out, Pair<Floats> x) {
    put(out, (to_nearest(x.first) >> 16) | (to_nearest(x.second) & 0xFFFF0000u));
  }

  static COPES_INLINE Floats dither(Floats x, Words random) {
    return bit_cast<Floats>((bit_cast<Words>(x) + random) & 0xFFFF0000u);
  }

  // The result is in the high half; ties go to even. A NaN must have no bits in the low half.
  static COPES_INLINE Words to_nearest(Floats x) {
    const Words bits = bit_cast<Words>(x);
    return bits + 0x7FFFu + ((bits >> 16) & 1u);
  }
};

template <class Lanes>
struct Float16 {
  static constexpr Dtype kDtype = Dtype::kFloat16;
  using Element = uint16_t;
  using Words = typename Lanes::Words;
  using Floats = typename Lanes::Floats;

  static COPES_INLINE Pair<Floats> arrange(Pair<Floats> x) { return Lanes::interleave(x); }

  static COPES_INLINE Pair<Floats> read_pair(const Element* in) {
    return {Lanes::read_halves(in), Lanes::read_halves(in + Lanes::kWidth)};
  }

  static COPES_INLINE void put_pair(Element* out, Pair<Floats> x) {
    Lanes::put_halves(out, x.first);
    Lanes::put_halves(out + Lanes::kWidth, x.second);
  }

  static COPES_INLINE Floats dither(Floats x, Words random) {
    const Words sign = bit_cast<Words>(x) & 0x80000000u;
    const Floats size = bit_cast<Floats>(bit_cast<Words>(x) ^ sign);
    // Subnormal halves are as far apart as the lowest normal ones, so they are lifted to there.
    const Floats lift = size < 0x1p-14f ? Lanes::floats(0x1p-14f) : Lanes::floats(0.0f);
    const Words cut = (bit_cast<Words>(size + lift) + (random >> 3)) & 0xFFFFE000u;
    return bit_cast<Floats>(bit_cast<Words>(bit_cast<Floats>(cut) - lift) | sign);
  }
};

template <class Lanes>
struct Float32 {
  static constexpr Dtype kDtype = Dtype::kFloat32;
  using Element = float;
  using Floats = typename Lanes::Floats;

  static COPES_INLINE Pair<Floats> arrange(Pair<Floats> x) { return Lanes::interleave(x); }

  static COPES_INLINE Pair<Floats> read_pair(const Element* in) {
    return {read<Floats>(in), read<Floats>(in + Lanes::kWidth)};
  }

  static COPES_INLINE void put_pair(Element* out, Pair<Floats> x) {
    put(out, x.first);
    put(out + Lanes::kWidth, x.second);
  }

  // The sum is a float32 already: there is nothing left to round.
  static COPES_INLINE Floats dither(Floats x, typename Lanes::Words) { return x; }
};

// The bits of the nearest value in another dtype. A NaN stays one, made quiet.
COPES_INLINE uint32_t cast_bits(uint32_t bits, Dtype from, Dtype to) {
  if (from == to) return bits;
  const float x = from == Dtype::kFloat16
                      ? half_to_float(bits)
                      : bit_cast<float>(from == Dtype::kBfloat16 ? bits << 16 : bits);
  if (to == Dtype::kFloat16) return float_to_half(x);
  const uint32_t wide = bit_cast<uint32_t>(Scalar::keep_nan(x, x));
  if (to == Dtype::kFloat32) return wide;
  return (is_nan(x) ? wide : Bfloat16<Scalar>::to_nearest(x)) >> 16;
}

COPES_INLINE void put_element(char* out, Dtype dtype, uint32_t bits) {
  if (dtype == Dtype::kFloat32) {
    *reinterpret_cast<uint32_t*>(out) = bits;
  } else {
    *reinterpret_cast<uint16_t*>(out) = uint16_t(bits);
  }
}

}  // namespace copes
