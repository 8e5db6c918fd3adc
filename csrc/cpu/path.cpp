#include "cpu/path.h"

namespace copes::cpu {

std::vector<BuiltPath> built_paths() {
#if defined(__x86_64__)
  // Every processor with AVX2 and FMA also has F16C, which not every compiler can ask about.
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  const bool avx512 = avx2 && __builtin_cpu_supports("avx512f");
  return {{&kScalar, true}, {&kAvx2, avx2}, {&kAvx512, avx512}};
#elif defined(__aarch64__)
  return {{&kScalar, true}, {&kNeon, true}};
#else
  return {{&kScalar, true}};
#endif
}

}  // namespace copes::cpu
