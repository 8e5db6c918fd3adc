// A CPU path: the inner loops, compiled for one instruction set.
#pragma once

#include "philox.h"
#include "work.h"

namespace copes::cpu {

// The loops take a span: it starts on a Philox block, and is a whole number of groups long.
constexpr int kGroup = 256;
constexpr int kMaxSpan = 1024;

constexpr int kCacheLine = 64;

// Memory that the next call will need, to be fetched while this one computes.
struct Upcoming {
  const char* base = nullptr;
  const char* live = nullptr;
};

struct PerturbSpan {
  const void* base;
  void* out;
  uint32_t first_block;
  int size;
  Stream stream;
  float scale;
  Upcoming upcoming;
};

struct UpdateSpan {
  void* base;
  uint32_t first_block;
  int size;
  uint64_t tensor_key;
  uint32_t subspace;
};

struct Path {
  const char* name;
  // Both are indexed by dtype.
  void (*perturb[3])(const PerturbSpan&);
  Share (*update[3])(const UpdateSpan&, const Update&);
  void (*rank)(const Partition&, uint32_t first_chunk, int count, uint32_t* ranks);
};

extern const Path kScalar, kAvx2, kAvx512, kNeon;

struct BuiltPath {
  const Path* path;
  bool available;
};

// From the slowest to the fastest.
std::vector<BuiltPath> built_paths();

}  // namespace copes::cpu
