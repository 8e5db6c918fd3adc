#include "cpu/threads.h"

#include <pthread.h>

#include <chrono>
#include <condition_variable>
#include <memory>
#include <mutex>
#include <system_error>
#include <thread>

namespace copes::cpu {
namespace {

using Clock = std::chrono::steady_clock;

// How long a thread polls before it sleeps. Most gaps between a pass's products are shorter.
constexpr std::chrono::microseconds kPolling{500};

// A late helper may hold a job after its call has returned. It then finds no task left.
class Job {
 public:
  Job(size_t count, const std::function<void(size_t)>& task) : count_(count), task_(task) {}

  void work() {
    const DefaultFloatMode mode;
    size_t own = 0;
    for (size_t i = next_++; i < count_; i = next_++, ++own) task_(i);
    if (own > 0 && (done_ += own) == count_) {
      const std::lock_guard lock(mutex_);
      finished_.notify_one();
    }
  }

  // Sleeping frees this core for a helper that lost its own in the middle of a task.
  void wait() {
    const auto is_done = [&] { return done_ == count_; };
    for (const auto end = Clock::now() + kPolling; Clock::now() < end;) {
      if (is_done()) return;
    }
    std::unique_lock lock(mutex_);
    finished_.wait(lock, is_done);
  }

 private:
  const size_t count_;
  const std::function<void(size_t)>& task_;
  std::atomic<size_t> next_{0}, done_{0};
  std::mutex mutex_;
  std::condition_variable finished_;
};

// A thread that lives as long as the process, and works on the job that it was offered last.
class Helper {
 public:
  Helper() { std::thread(&Helper::serve, this).detach(); }

  void offer(const std::shared_ptr<Job>& job) {
    {
      const std::lock_guard lock(mutex_);
      job_ = job;
    }
    has_offer_ = true;
    offered_.notify_one();
  }

 private:
  void serve() {
    while (true) take()->work();
  }

  std::shared_ptr<Job> take() {
    // By yielding, it loses a shared core between tasks, when nobody waits for it.
    for (const auto end = Clock::now() + kPolling; !has_offer_ && Clock::now() < end;) {
      std::this_thread::yield();
    }
    std::unique_lock lock(mutex_);
    offered_.wait(lock, [&] { return job_ != nullptr; });
    has_offer_ = false;
    return std::move(job_);
  }

  std::shared_ptr<Job> job_;
  std::atomic<bool> has_offer_{false};  // Only a hint, which ends the polling.
  std::mutex mutex_;
  std::condition_variable offered_;
};

class Pool {
 public:
  // Never destroyed, since helpers outlive `exit`. A forked child has none, so it starts anew.
  static Pool& instance() {
    static Pool* pool = [] {
      pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });
      return new Pool;
    }();
    return *pool;
  }

  void offer(const std::shared_ptr<Job>& job, size_t helpers) {
    const std::lock_guard lock(mutex_);
    helpers_.reserve(helpers);
    try {
      while (helpers_.size() < helpers) helpers_.push_back(std::make_unique<Helper>());
    } catch (const std::system_error&) {
      // The system allows no more threads: those that started do all the work.
    }
    for (size_t i = 0; i < std::min(helpers, helpers_.size()); ++i) helpers_[i]->offer(job);
  }

 private:
  std::mutex mutex_;
  std::vector<std::unique_ptr<Helper>> helpers_;
};

}  // namespace

void run_on_pool(size_t count, int threads, const std::function<void(size_t)>& task) {
  const auto job = std::make_shared<Job>(count, task);
  Pool::instance().offer(job, std::min<size_t>(threads, count) - 1);
  job->work();
  job->wait();
}

}  // namespace copes::cpu
