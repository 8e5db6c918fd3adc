#include <immintrin.h>

#include "cpu/loops.h"
#include "cpu/vector.h"

namespace copes::cpu {
namespace {

using U32x8 = uint32_t __attribute__((vector_size(32)));
using I32x8 = int32_t __attribute__((vector_size(32)));
using F32x8 = float __attribute__((vector_size(32)));

struct Avx2 : Vector<U32x8, I32x8, F32x8> {
  static constexpr int kRegisters = 16;

  static constexpr int kCounterWidth = 8;
  using Counter = Words;
  static COPES_INLINE Counter counter(uint32_t x) { return x + Counter{}; }

  // In the order that `put_blocks` undoes without crossing 128-bit lanes.
  static COPES_INLINE Counter block_numbers(uint32_t first) {
    return Counter{0, 2, 4, 6, 1, 3, 5, 7} + first;
  }

  // Exchanges the middle two of every four lanes, since putting them back would cost two shuffles.
  // Philox makes words 2 and 3 from word 0's product, and words 0 and 1 from word 2's. So the
  // former are always exchanged, and the latter never.
  static COPES_INLINE Pair<Counter> multiply(Counter x, uint32_t factor) {
    const __m256i lanes = __m256i(x), factors = __m256i(counter(factor));
    const __m256 even = __m256(_mm256_mul_epu32(lanes, factors));
    const __m256 odd = __m256(_mm256_mul_epu32(_mm256_srli_epi64(lanes, 32), factors));
    return {Counter(_mm256_shuffle_ps(even, odd, 0x88)),
            Counter(_mm256_shuffle_ps(even, odd, 0xDD))};
  }

  static COPES_INLINE void put_blocks(uint32_t* out, const Counter (&word)[4]) {
    // The front and the back halves of the blocks a, b, c and d.
    const __m256d ab = __m256d(_mm256_unpacklo_epi32(__m256i(word[0]), __m256i(word[1])));
    const __m256d cd = __m256d(_mm256_unpackhi_epi32(__m256i(word[0]), __m256i(word[1])));
    const __m256d ac = __m256d(_mm256_unpacklo_epi32(__m256i(word[2]), __m256i(word[3])));
    const __m256d bd = __m256d(_mm256_unpackhi_epi32(__m256i(word[2]), __m256i(word[3])));
    put(out, _mm256_shuffle_pd(ab, ac, 0b0000));
    put(out + kWidth, _mm256_shuffle_pd(ab, bd, 0b0101));
    put(out + 2 * kWidth, _mm256_shuffle_pd(cd, ac, 0b1010));
    put(out + 3 * kWidth, _mm256_shuffle_pd(cd, bd, 0b1111));
  }

  static COPES_INLINE Floats fma(Floats a, Floats b, Floats c) { return _mm256_fmadd_ps(a, b, c); }
  static COPES_INLINE Floats sqrt(Floats x) { return _mm256_sqrt_ps(x); }

  static COPES_INLINE Pair<Floats> interleave(Pair<Floats> x) {
    const Floats low = _mm256_unpacklo_ps(x.first, x.second);
    const Floats high = _mm256_unpackhi_ps(x.first, x.second);
    return {_mm256_permute2f128_ps(low, high, 0x20), _mm256_permute2f128_ps(low, high, 0x31)};
  }

  static COPES_INLINE Pair<Floats> deinterleave(Pair<Floats> x) {
    const Floats low = _mm256_permute2f128_ps(x.first, x.second, 0x20);
    const Floats high = _mm256_permute2f128_ps(x.first, x.second, 0x31);
    return {_mm256_shuffle_ps(low, high, 0x88), _mm256_shuffle_ps(low, high, 0xDD)};
  }

  static COPES_INLINE Floats read_halves(const uint16_t* in) {
    return _mm256_cvtph_ps(_mm_loadu_si128(reinterpret_cast<const __m128i*>(in)));
  }
  static COPES_INLINE void put_halves(uint16_t* out, Floats x) {
    put(out, _mm256_cvtps_ph(x, _MM_FROUND_TO_NEAREST_INT));
  }
};

}  // namespace

const Path kAvx2 = Loops<Avx2>::path("avx2");

}  // namespace copes::cpu
