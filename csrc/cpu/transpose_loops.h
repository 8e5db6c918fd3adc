// The inner loop that writes rows into a transposed tile, a square of elements at a time.
#pragma once

#include <utility>

#if defined(__AVX2__)
#include <immintrin.h>
#endif

#include "cpu/path.h"

namespace copes::cpu {

// `Lanes` only keeps each instruction set's copy apart. AVX2 takes two squares at once.
template <class Lanes, class Bits>
class TransposeLoop {
 public:
  static void write(const TransposedRows& tile) {
    static constexpr Bits kAbsent[kTransposedColumns] = {};
    const char* rows[kTransposedRows];
    Bits is_present[kTransposedRows];
    const int height = tile.rows, width = tile.columns;
    for (int i = 0; i < height; ++i) {
      rows[i] = tile.values[i] ? tile.values[i] : reinterpret_cast<const char*>(kAbsent);
      is_present[i] = tile.values[i] ? Bits(~Bits{0}) : 0;
    }
    const int64_t stride = tile.stride;
    char* live = tile.live;
    for (int column = 0; column < width; column += kSide, live += kSide * stride) {
      for (int row = 0; row < height; row += kHeight) {
        Vector square[kSide];
        COPES_UNROLL
        for (int i = 0; i < kSide; ++i) square[i] = load(rows + row + i, column * sizeof(Bits));
        transpose(square);
        const Vector mask = read<Vector>(is_present + row);
        char* out = live + row * sizeof(Bits);
        COPES_UNROLL
        for (int i = 0; i < kSide; ++i, out += stride) {
          __builtin_prefetch(reinterpret_cast<const void*>(uintptr_t(out) + kSide * stride));
          put(out, Vector(square[i] | (read<Vector>(out) & ~mask)));
        }
      }
    }
  }

 private:
  static constexpr int kSide = 16 / sizeof(Bits);
#if defined(__AVX2__)
  static constexpr int kHeight = 2 * kSide;
#else
  static constexpr int kHeight = kSide;
#endif
  typedef Bits Vector __attribute__((vector_size(kHeight * sizeof(Bits))));

  static COPES_INLINE Vector load(const char* const* rows, int offset) {
#if defined(__AVX2__)
    const __m256i low = _mm256_castsi128_si256(piece(rows[0] + offset));
    return Vector(_mm256_inserti128_si256(low, piece(rows[kSide] + offset), 1));
#else
    return read<Vector>(rows[0] + offset);
#endif
  }

#if defined(__AVX2__)
  static COPES_INLINE __m128i piece(const char* address) {
    return _mm_loadu_si128(reinterpret_cast<const __m128i*>(address));
  }
#endif

  // Within each 16 bytes, alternates the elements of `a` and `b` from number `kFrom` on.
  template <int kFrom, int... kPlace>
  static COPES_INLINE Vector zip(Vector a, Vector b, std::integer_sequence<int, kPlace...>) {
#if defined(__clang__)
    return __builtin_shufflevector(a, b, source(kFrom, kPlace)...);
#else
    return __builtin_shuffle(a, b, Vector{Bits(source(kFrom, kPlace))...});
#endif
  }

  static constexpr int source(int from, int place) {
    return place % 2 * kHeight + place / kSide * kSide + from + place % kSide / 2;
  }

  // Each round moves one bit of an element's row number into its column number.
  static COPES_INLINE void transpose(Vector (&square)[kSide]) {
    constexpr int kRounds = __builtin_ctz(kSide);
    constexpr auto kPlaces = std::make_integer_sequence<int, kHeight>();
    COPES_UNROLL
    for (int round = 0; round < kRounds; ++round) {
      Vector zipped[kSide];
      COPES_UNROLL
      for (int i = 0; i < kSide / 2; ++i) {
        zipped[2 * i] = zip<0>(square[i], square[i + kSide / 2], kPlaces);
        zipped[2 * i + 1] = zip<kSide / 2>(square[i], square[i + kSide / 2], kPlaces);
      }
      COPES_UNROLL
      for (int i = 0; i < kSide; ++i) square[i] = zipped[i];
    }
  }
};

}  // namespace copes::cpu
