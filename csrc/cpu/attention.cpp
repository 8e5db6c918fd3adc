#include "cpu/attention.h"

#include <limits>
#include <memory>
#include <stdexcept>

#include "cpu/path.h"
#include "cpu/threads.h"

namespace copes::cpu {
namespace {

constexpr int kMaxLanes = 32;
// A task is one key head for this many rows, whose queries fill whole tiles on every path.
constexpr int64_t kTaskRows = kMaxLanes;
// Fewer common slots do not pay for moving the queries into tiles once more.
constexpr int64_t kMinShared = 16;
// Sequences that decode together have their slots in the same pages, so they read them in turns.
constexpr int64_t kTurnSlots = 192;
constexpr float kLog2E = 1.44269504f;

struct Call {
  Heads queries, keys, values;
  float scale;
  int64_t window;
  float* out;
  AttentionPath path;
};

HeadPool pool_of(const Heads& heads, int64_t head) {
  return {heads.data + head * heads.head_stride, heads.row_stride, heads.size};
}

}  // namespace

AttentionPlan::AttentionPlan(const std::vector<Span>& spans) {
  struct Sequence {
    const std::vector<int64_t>* slots;
    int64_t count, first_index;
  };
  std::vector<Sequence> sorted;
  int64_t index = 0;
  for (const auto& [slots, count] : spans) {
    if (count < 0 || count > int64_t(slots.size())) {
      throw std::invalid_argument("a span's rows must number from 0 to as many as its slots");
    }
    for (const int64_t slot : slots) {
      if (slot < 0 || slot == std::numeric_limits<int64_t>::max()) {
        throw std::invalid_argument("a slot must be an index into the pools, from 0 on");
      }
      pool_size_ = std::max(pool_size_, slot + 1);
    }
    if (count > 0) sorted.push_back({&slots, count, index});
    index += count;
  }
  std::stable_sort(sorted.begin(), sorted.end(),
                   [](const Sequence& a, const Sequence& b) { return *a.slots < *b.slots; });

  // For each sequence: its first row, and how many slots it has in common with the one before.
  std::vector<int64_t> first_rows, common;
  const std::vector<int64_t> none, *before = &none;
  for (const auto& [slots, count, first_index] : sorted) {
    first_rows.push_back(rows());
    const auto fork = std::mismatch(slots->begin(), slots->end(), before->begin(), before->end());
    common.push_back(fork.first - slots->begin());
    before = slots;
    for (int64_t i = 0; i < count; ++i) {
      rows_.push_back({first_index + i, int64_t(slots->size()) - count + i + 1});
      scores_ += rows_.back().visible;
    }
  }
  first_rows.push_back(rows());

  // Sequences whose slots before `position` are in nodes already.
  struct Branch {
    size_t first, end;
    int64_t position;
  };
  std::vector<Branch> branches;
  if (!sorted.empty()) branches.push_back({0, sorted.size(), 0});
  while (!branches.empty()) {
    auto [first, end, position] = branches.back();
    branches.pop_back();
    const std::vector<int64_t>& slots = *sorted[first].slots;
    const bool is_leaf = end - first == 1;
    int64_t shared = int64_t(slots.size());
    for (size_t i = first + 1; i < end; ++i) shared = std::min(shared, common[i]);
    if (shared - position >= (is_leaf ? 1 : kMinShared)) {
      const bool is_alone = first_rows[end] - first_rows[first] == 1;
      while (position < shared) {
        const int64_t stop = is_alone ? std::min(position + kTurnSlots, shared) : shared;
        nodes_.push_back({first_rows[first], first_rows[end], position,
                          std::vector<int64_t>(slots.begin() + position, slots.begin() + stop)});
        position = stop;
      }
    }
    if (is_leaf) continue;
    for (size_t i = end; i-- > first;) {
      if (i > first && common[i] > shared) continue;
      branches.push_back({i, end, position});
      end = i;
    }
  }
  std::stable_sort(nodes_.begin(), nodes_.end(),
                   [](const Node& a, const Node& b) { return a.position < b.position; });
}

// One thread's memory. A task's queries are numbered row by row, and within a row head by head.
class AttentionPlan::Worker {
 public:
  Worker(const AttentionPlan& plan, const Call& call)
      : plan_(plan),
        call_(call),
        group_(call.queries.heads / call.keys.heads),
        queries_(kTaskRows * group_),
        tile_(new Lanes[call.keys.size + call.values.size]()) {}

  void run(int64_t head, int64_t first_row) {
    const int64_t end_row = std::min(first_row + kTaskRows, plan_.rows());
    const int64_t count = (end_row - first_row) * group_;
    for (int64_t i = 0; i < count; ++i) {
      queries_[i] = start(plan_.rows_[first_row + i / group_], head * group_ + i % group_);
    }
    const int64_t width = call_.path.width, step = 2 * width;
    const bool suits_rows =
        group_ <= width && call_.keys.size % width == 0 && call_.values.size % width == 0;
    for (const Node& node : plan_.nodes_) {
      const int64_t end = (std::min(node.end_row, end_row) - first_row) * group_;
      const int64_t first = std::max<int64_t>(node.first_row - first_row, 0) * group_;
      if (end - first == group_ && suits_rows) {
        attend_row(node, head, &queries_[first]);
        continue;
      }
      for (int64_t i = first; i < end; i += step) {
        attend(node, head, &queries_[i], int(std::min(step, end - i)));
      }
    }
    for (int64_t i = 0; i < count; ++i) {
      const float share = 1 / queries_[i].total;
      for (int64_t at = 0; at < call_.values.size; ++at) queries_[i].sums[at] *= share;
    }
  }

 private:
  struct Query {
    const float* data;
    float* sums;  // Its place in the output.
    int64_t visible;
    float peak, total;
  };

  struct alignas(kCacheLine) Lanes {
    float lanes[kMaxLanes];
  };

  Query start(const Row& row, int64_t head) const {
    const Heads& all = call_.queries;
    float* sums = call_.out + (row.index * all.heads + head) * call_.values.size;
    std::fill_n(sums, call_.values.size, 0.0f);
    // A finite peak, because a masked score minus an infinite one would be NaN.
    return {all.data + head * all.head_stride + row.index * all.row_stride, sums, row.visible,
            std::numeric_limits<float>::lowest(), 0.0f};
  }

  // Lanes beyond `count` compute on what earlier tiles left there, and nothing reads them.
  void attend(const Node& node, int64_t head, Query* queries, int count) {
    const int lanes = call_.path.width * (count > call_.path.width ? 2 : 1);
    const int64_t key_size = call_.keys.size, value_size = call_.values.size;
    const int64_t length = int64_t(node.slots.size());
    uint32_t starts[kMaxLanes] = {}, limits[kMaxLanes] = {};
    for (int lane = 0; lane < count; ++lane) {
      const int64_t end = queries[lane].visible - node.position;
      starts[lane] = uint32_t(std::clamp<int64_t>(end - call_.window, 0, length));
      limits[lane] = uint32_t(std::clamp<int64_t>(end, 0, length));
    }
    const uint32_t skipped = *std::min_element(starts, starts + count);
    for (int lane = 0; lane < count; ++lane) {
      starts[lane] -= skipped;
      limits[lane] -= skipped;
    }
    const auto [least, most] = std::minmax_element(limits, limits + count);
    if (*most == 0) return;
    const float scale = call_.scale * kLog2E;
    float* const scaled = reinterpret_cast<float*>(tile_.get());
    float* const sums = scaled + key_size * kMaxLanes;
    float peaks[kMaxLanes] = {}, totals[kMaxLanes] = {};
    for (int lane = 0; lane < count; ++lane) {
      const Query& query = queries[lane];
      peaks[lane] = query.peak;
      totals[lane] = query.total;
      for (int64_t i = 0; i < key_size; ++i) scaled[i * lanes + lane] = query.data[i] * scale;
      for (int64_t i = 0; i < value_size; ++i) sums[i * lanes + lane] = query.sums[i];
    }
    call_.path.attend({lanes, scaled, starts, limits, peaks, totals, sums,
                       pool_of(call_.keys, head), pool_of(call_.values, head),
                       node.slots.data() + skipped, *most,
                       *std::max_element(starts, starts + count), *least});
    for (int lane = 0; lane < count; ++lane) {
      Query& query = queries[lane];
      query.peak = peaks[lane];
      query.total = totals[lane];
      for (int64_t i = 0; i < value_size; ++i) query.sums[i] = sums[i * lanes + lane];
    }
  }

  void attend_row(const Node& node, int64_t head, Query* queries) {
    const int64_t end = queries->visible - node.position, size = call_.keys.size;
    const int64_t start = std::max<int64_t>(end - call_.window, 0);
    const int64_t count = std::min(end, int64_t(node.slots.size())) - start;
    if (count <= 0) return;
    const float scale = call_.scale * kLog2E;
    float* const scaled = reinterpret_cast<float*>(tile_.get());
    float peaks[kMaxLanes], totals[kMaxLanes];
    for (int64_t i = 0; i < group_; ++i) {
      peaks[i] = queries[i].peak;
      totals[i] = queries[i].total;
      for (int64_t at = 0; at < size; ++at) scaled[i * size + at] = queries[i].data[at] * scale;
    }
    call_.path.attend_row({int(group_), scaled, peaks, totals, queries->sums,
                           pool_of(call_.keys, head), pool_of(call_.values, head),
                           node.slots.data() + start, count});
    for (int64_t i = 0; i < group_; ++i) {
      queries[i].peak = peaks[i];
      queries[i].total = totals[i];
    }
  }

  const AttentionPlan& plan_;
  const Call call_;
  const int64_t group_;
  std::vector<Query> queries_;
  std::unique_ptr<Lanes[]> tile_;
};

void AttentionPlan::attend(const Heads& queries, const Heads& keys, const Heads& values,
                           float scale, int64_t window, float* out, const AttentionPath& path,
                           int threads) const {
  const int64_t parts = (rows() + kTaskRows - 1) / kTaskRows, tasks = parts * keys.heads;
  threads = threads_for(scores_ * queries.heads * keys.size / 2, threads);
  std::vector<Worker> workers;
  for (int64_t i = 0; i < std::min<int64_t>(threads, tasks); ++i) {
    workers.emplace_back(*this, Call{queries, keys, values, scale, window, out, path});
  }
  std::atomic<int64_t> next{0};
  run_tasks(workers.size(), int(workers.size()), [&](size_t worker) {
    for (int64_t task = next++; task < tasks; task = next++) {
      workers[worker].run(task / parts, task % parts * kTaskRows);
    }
  });
}

}  // namespace copes::cpu
