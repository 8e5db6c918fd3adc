#include <immintrin.h>

#include "cpu/loops.h"
#include "cpu/vector.h"

namespace copes::cpu {
namespace {

using U32x16 = uint32_t __attribute__((vector_size(64)));
using I32x16 = int32_t __attribute__((vector_size(64)));
using F32x16 = float __attribute__((vector_size(64)));

struct Avx512 : Vector<U32x16, I32x16, F32x16> {
  static constexpr int kRegisters = 32;

  // A word is the low half of a 64-bit lane. The multiplier ignores the high half.
  static constexpr int kCounterWidth = 8;
  using Counter = long long __attribute__((vector_size(64)));
  static COPES_INLINE Counter counter(uint32_t x) { return _mm512_set1_epi32(int(x)); }

  static COPES_INLINE Counter block_numbers(uint32_t first) {
    return Counter{0, 4, 1, 5, 2, 6, 3, 7} + first;
  }

  static COPES_INLINE Pair<Counter> multiply(Counter x, uint32_t factor) {
    const Counter product = _mm512_mul_epu32(x, counter(factor));
    return {product, _mm512_shuffle_epi32(product, _MM_PERM_CDAB)};
  }

  static COPES_INLINE void put_blocks(uint32_t* out, const Counter (&word)[4]) {
    const Counter front = _mm512_mask_shuffle_epi32(word[0], 0xAAAA, word[1], _MM_PERM_CDAB);
    const Counter back = _mm512_mask_shuffle_epi32(word[2], 0xAAAA, word[3], _MM_PERM_CDAB);
    put(out, _mm512_unpacklo_epi64(front, back));
    put(out + kWidth, _mm512_unpackhi_epi64(front, back));
  }

  static COPES_INLINE Floats fma(Floats a, Floats b, Floats c) { return _mm512_fmadd_ps(a, b, c); }
  static COPES_INLINE Floats sqrt(Floats x) { return _mm512_sqrt_ps(x); }

  static COPES_INLINE Pair<Floats> interleave(Pair<Floats> x) {
    const I32x16 front = {0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23};
    return {_mm512_permutex2var_ps(x.first, __m512i(front), x.second),
            _mm512_permutex2var_ps(x.first, __m512i(front + 8), x.second)};
  }

  static COPES_INLINE Pair<Floats> deinterleave(Pair<Floats> x) {
    const I32x16 even = {0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30};
    return {_mm512_permutex2var_ps(x.first, __m512i(even), x.second),
            _mm512_permutex2var_ps(x.first, __m512i(even + 1), x.second)};
  }

  static COPES_INLINE Floats read_halves(const uint16_t* in) {
    return _mm512_cvtph_ps(_mm256_loadu_si256(reinterpret_cast<const __m256i*>(in)));
  }
  static COPES_INLINE void put_halves(uint16_t* out, Floats x) {
    put(out, _mm512_cvtps_ph(x, _MM_FROUND_TO_NEAREST_INT));
  }
};

}  // namespace

const Path kAvx512 = Loops<Avx512>::path("avx512");

}  // namespace copes::cpu
