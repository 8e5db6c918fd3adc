// Shares tasks among threads. They are started for each call, so a fork or an exit finds none.
#pragma once

#include <algorithm>
#include <atomic>
#include <cfenv>
#include <cstdint>
#include <system_error>
#include <thread>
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

// Fewer threads where there is too little work to pay for starting them.
inline int threads_for(int64_t elements, int threads) {
  constexpr int64_t kLeastElements = 1 << 18;
  return int(std::clamp<int64_t>(elements / kLeastElements, 1, std::max(threads, 1)));
}

// Calls `task(i)`, which must not throw, for every i below `count`.
template <class Task>
void run_tasks(size_t count, int threads, const Task& task) {
  std::atomic<size_t> next{0};
  const auto work = [&] {
    const DefaultFloatMode mode;
    for (size_t i = next++; i < count; i = next++) task(i);
  };
  std::vector<std::thread> helpers;
  helpers.reserve(threads);
  try {
    for (int i = 1; i < threads; ++i) helpers.emplace_back(work);
  } catch (const std::system_error&) {
    // The system allows no more threads: those that started do all the work.
  }
  work();
  for (std::thread& helper : helpers) helper.join();
}

}  // namespace copes::cpu
