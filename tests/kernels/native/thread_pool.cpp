// Several callers share the thread pool, for ThreadSanitizer to watch. Tasks write plain memory, so
// a race is reported unless each call's return is ordered after all of its tasks.
#include <chrono>
#include <cstdio>
#include <numeric>
#include <thread>
#include <vector>

#include "cpu/threads.h"

namespace {

constexpr int kCallers = 3, kRounds = 400;

long call_many_times() {
  long total = 0;
  for (int round = 0; round < kRounds; ++round) {
    // A slow task makes its caller sleep, and the pause after it makes the helpers sleep.
    const auto pause = std::chrono::milliseconds(round % 50 == 0 ? 2 : 0);
    std::vector<int> done(2 + round % 7);
    copes::cpu::run_tasks(done.size(), 2 + round % 4, [&](size_t i) {
      std::this_thread::sleep_for(pause * (i + 1));
      ++done[i];
    });
    total += std::accumulate(done.begin(), done.end(), 0) == int(done.size());
    std::this_thread::sleep_for(pause);
  }
  return total;
}

}  // namespace

int main() {
  std::vector<long> whole(kCallers);
  std::vector<std::thread> callers;
  for (long& count : whole) callers.emplace_back([&count] { count = call_many_times(); });
  for (std::thread& caller : callers) caller.join();
  std::printf("%ld\n", std::accumulate(whole.begin(), whole.end(), 0L));
}
