// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011): 128 random bits from a counter and a key.
#pragma once

#include "portable.h"

namespace copes {

// One Philox block serves this many elements, two from each word.
constexpr int kBlockElements = 8;
constexpr int kPhiloxRounds = 10;

// The random words of one tensor under one seed. The counter's first word numbers the blocks.
struct Stream {
  uint64_t seed;
  uint32_t subspace;
  uint64_t tensor_key;
};

// Stands in a stream's subspace for the bits of stochastic rounding.
constexpr uint32_t kRoundingSubspace = 0xFFFFFFFFu;

// Each round's two keys, in every lane.
template <class Lanes>
struct RoundKeys {
  Pair<typename Lanes::Counter> round[kPhiloxRounds];

  COPES_INLINE explicit RoundKeys(uint64_t seed) {
    COPES_UNROLL
    for (uint32_t i = 0; i < kPhiloxRounds; ++i) {
      round[i] = {Lanes::counter(uint32_t(seed) + i * 0x9E3779B9u),
                  Lanes::counter(uint32_t(seed >> 32) + i * 0xBB67AE85u)};
    }
  }
};

// A counter before the rounds and random words after them, for one block in each lane.
template <class Lanes>
struct Block {
  typename Lanes::Counter word[4];
};

template <class Lanes>
COPES_INLINE Block<Lanes> counter_block(const Stream& stream, typename Lanes::Counter number) {
  return {{number, Lanes::counter(stream.subspace), Lanes::counter(uint32_t(stream.tensor_key)),
           Lanes::counter(uint32_t(stream.tensor_key >> 32))}};
}

// Works on several blocks in step, so that one's multiplications hide the latency of another's.
template <class Lanes, int kCount>
COPES_INLINE void philox(Block<Lanes> (&blocks)[kCount], const RoundKeys<Lanes>& keys) {
  COPES_UNROLL
  for (int round = 0; round < kPhiloxRounds; ++round) {
    COPES_UNROLL
    for (int i = 0; i < kCount; ++i) {
      const auto& word = blocks[i].word;
      const auto [low0, high0] = Lanes::multiply(word[0], 0xD2511F53u);
      const auto [low2, high2] = Lanes::multiply(word[2], 0xCD9E8D57u);
      blocks[i] = {{high2 ^ (word[1] ^ keys.round[round].first), low2,
                    high0 ^ (word[3] ^ keys.round[round].second), low0}};
    }
  }
}

}  // namespace copes
