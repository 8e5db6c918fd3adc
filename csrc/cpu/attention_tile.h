// What attention asks of a CPU path.
#pragma once

#include <stdint.h>

namespace copes::cpu {

// One head's keys or values: `size` floats for each slot.
struct HeadPool {
  const float* data;
  int64_t slot_stride, size;
};

// Queries, one in each lane, that all look at the same slots. The softmax is taken online and in
// base 2, so a query's slots may come in any number of tiles.
struct AttentionTile {
  int lanes;               // The path's width, or twice that.
  const float* queries;    // [key size, lanes], scaled.
  const uint32_t* starts;  // The first of the slots that each lane may see.
  const uint32_t* limits;  // The first after it that the lane may not see.
  float* peaks;            // The highest score so far.
  float* totals;           // The sum of the weights, each 2^(score - peak).
  float* sums;             // [value size, lanes]: the sum of the weighted values.
  HeadPool keys, values;
  const int64_t* slots;
  int64_t count;
  int64_t last_start, first_limit;  // Every lane sees the slots between these.
};

// One row's queries for one key head, which are too few to fill the lanes. They see all the slots.
struct AttentionRow {
  int heads;
  const float* queries;  // [heads, key size], scaled.
  float *peaks, *totals;
  float* sums;            // [heads, value size]
  HeadPool keys, values;  // Both sizes are multiples of the path's width.
  const int64_t* slots;
  int64_t count;
};

struct AttentionPath {
  int width;
  void (*attend)(const AttentionTile&);
  void (*attend_row)(const AttentionRow&);
};

}  // namespace copes::cpu
