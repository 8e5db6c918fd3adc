// Shares tasks among threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <cfenv>
#include <cstdint>
#include <functional>
#include <vector>

namespace copes::cpu {

// IEEE's default mode while it lives. torch.set_flush_denormal, or any library built with
// fast-math, would otherwise change what happens to subnormals.
class DefaultFloatMode {
 public:
  DefaultFloatMode() {
    std::fegetenv(&saved_);
    std::fesetenv(FE_DFL_ENV);
  }
  ~DefaultFloatMode() { std::fesetenv(&saved_); }
  DefaultFloatMode(const DefaultFloatMode&) = delete;
  DefaultFloatMode& operator=(const DefaultFloatMode&) = delete;

 private:
  std::fenv_t saved_;
};

// Fewer threads where there is too little work to pay for waking them.
inline int threads_for(int64_t elements, int threads) {
  constexpr int64_t kMinElements = 1 << 18;
  return int(std::clamp<int64_t>(elements / kMinElements, 1, std::max(threads, 1)));
}

// What `run_tasks` does with more than one thread.
void run_on_pool(size_t count, int threads, const std::function<void(size_t)>& task);

// Calls `task(i)`, which must not throw, for every i below `count`. The caller takes tasks too, and
// waits only for those that others have begun, so a thread that gets no core holds nothing up.
template <class Task>
void run_tasks(size_t count, int threads, const Task& task) {
  if (threads > 1 && count > 1) return run_on_pool(count, threads, std::cref(task));
  const DefaultFloatMode mode;
  for (size_t i = 0; i < count; ++i) task(i);
}

}  // namespace copes::cpu
