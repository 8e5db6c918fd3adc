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

// Copies one element. Another dtype gets the nearest value, and a NaN stays one, made quiet.
COPES_INLINE void cast_element(const void* in, Dtype from, void* out, Dtype to) {
  uint32_t bits = from == Dtype::kFloat32 ? read<uint32_t>(in) : read<uint16_t>(in);
  if (from != to) {
    const float x = from == Dtype::kFloat16
                        ? half_to_float(bits)
                        : bit_cast<float>(from == Dtype::kBfloat16 ? bits << 16 : bits);
    bits = bit_cast<uint32_t>(Scalar::keep_nan(x, x));
    if (to == Dtype::kFloat16) bits = float_to_half(x);
    if (to == Dtype::kBfloat16) bits = (is_nan(x) ? bits : Bfloat16<Scalar>::to_nearest(x)) >> 16;
  }
  if (to == Dtype::kFloat32) {
    put(out, bits);
  } else {
    put(out, uint16_t(bits));
  }
}

}  // namespace copes
