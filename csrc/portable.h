// What lets one header serve the host, the device and every instruction set.
#pragma once

#include <stdint.h>
#include <string.h>

// Always inlined: the linker could hand an out-of-line AVX-512 copy to a caller without AVX-512.
#ifdef __CUDACC__
#define COPES_INLINE __host__ __device__ __forceinline__
#else
#define COPES_INLINE inline __attribute__((always_inline))
#endif

#if defined(__CUDA_ARCH__)
#define COPES_UNROLL _Pragma("unroll")
#elif defined(__CUDACC__)
#define COPES_UNROLL
#else
#define COPES_UNROLL _Pragma("GCC unroll 16")
#endif

#if defined(__FAST_MATH__)
#error "fast-math changes the bits of the noise: remove -ffast-math and -Ofast from the flags"
#endif
#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the kernels need a little-endian machine"
#endif

namespace copes {

template <class T>
COPES_INLINE T read(const void* source) {
  T value;
  memcpy(&value, source, sizeof(T));
  return value;
}

template <class T>
COPES_INLINE void put(void* destination, T value) {
  memcpy(destination, &value, sizeof(T));
}

template <class To, class From>
COPES_INLINE To bit_cast(From value) {
  static_assert(sizeof(To) == sizeof(From));
  return read<To>(&value);
}

// The values of two neighbouring elements in each lane, or of two neighbouring vectors.
template <class T>
struct Pair {
  T first, second;
};

}  // namespace copes
