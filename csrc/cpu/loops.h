// The inner loops of every CPU path. Each instruction set's file includes this with its own Lanes.
//
// Random words, polar coordinates and normals are made in separate passes over buffers that stay in
// the L1 cache: as one loop, the chain of dependent instructions is too long for a core to overlap.
// The square root is in the last pass, where the angle's polynomials hide its latency.
#pragma once

#include "arithmetic.h"
#include "cpu/attention_loops.h"
#include "cpu/linear_loops.h"
#include "cpu/low_rank_loops.h"
#include "cpu/path.h"
#include "cpu/transpose_loops.h"
#include "normal.h"

namespace copes::cpu {

template <class Lanes>
class Loops {
 public:
  static constexpr Path path(const char* name) {
    return {name,
            {perturb<Bfloat16<Lanes>>, perturb<Float16<Lanes>>, perturb<Float32<Lanes>>},
            {update<Bfloat16<Lanes>>, update<Float16<Lanes>>, update<Float32<Lanes>>},
            rank,
            {TransposeLoop<Lanes, uint16_t>::write, TransposeLoop<Lanes, uint16_t>::write,
             TransposeLoop<Lanes, uint32_t>::write},
            draw,
            {LowRank::template perturb<Bfloat16<Lanes>>, LowRank::template perturb<Float16<Lanes>>,
             LowRank::template perturb<Float32<Lanes>>},
            LowRank::multiply,
            {add<Bfloat16<Lanes>>, add<Float16<Lanes>>, add<Float32<Lanes>>},
            LowRank::add_lora_terms,
            AttentionLoops<Lanes>::path(),
            LinearLoops<Lanes>::path()};
  }

 private:
  using LowRank = LowRankLoops<Lanes>;
  using Words = typename Lanes::Words;
  using Floats = typename Lanes::Floats;
  static constexpr int kWidth = Lanes::kWidth;
  // Independent vectors in one pass of a loop, which hide each other's latency.
  static constexpr int kBlocksInStep = Lanes::kRegisters / 8, kInStep = 4;
  static constexpr int kPhiloxWords = 4 * kBlocksInStep * Lanes::kCounterWidth;
  static_assert(kGroup % (2 * kPhiloxWords) == 0);

  // The noise of one span. Word i serves elements 2i and 2i + 1.
  struct Noise {
    alignas(kCacheLine) uint32_t words[kMaxSpan / 2];
    alignas(kCacheLine) float squared_radii[kMaxSpan / 2];
    alignas(kCacheLine) float angles[kMaxSpan / 2];

    // Meanwhile fetches `kFetched` bytes of `upcoming` for each word.
    template <int kFetched = 0>
    COPES_INLINE void draw(const Stream& stream, uint32_t first_block, int count,
                           const char* upcoming = nullptr) {
      draw_words<kFetched>(stream, first_block, count, words, upcoming);
      for (int i = 0; i < count; i += kInStep * kWidth) {
        COPES_UNROLL
        for (int j = 0; j < kInStep * kWidth; j += kWidth) {
          const Words word = read<Words>(words + i + j);
          put(squared_radii + i + j, squared_radius<Lanes>(word));
          put(angles + i + j, angle<Lanes>(word));
        }
      }
    }

    COPES_INLINE void read_from(int i, Pair<Floats> (&out)[kInStep]) const {
      COPES_UNROLL
      for (int j = 0; j < kInStep; ++j, i += kWidth) {
        out[j] = normals<Lanes>(read<Words>(words + i), read<Floats>(squared_radii + i),
                                read<Floats>(angles + i));
      }
    }
  };

  // An address, not a pointer, because it may lie past the end of its tensor.
  static COPES_INLINE void prefetch(uintptr_t address, int bytes) {
    for (int i = 0; i < bytes; i += kCacheLine) {
      __builtin_prefetch(reinterpret_cast<const void*>(address + i), 0, 2);
    }
  }

  template <int kFetched = 0>
  static void draw_words(const Stream& stream, uint32_t first_block, int count, uint32_t* words,
                         const char* upcoming = nullptr) {
    const RoundKeys<Lanes> keys(stream.seed);
    const Block<Lanes> start = counter_block<Lanes>(stream, Lanes::block_numbers(first_block));
    auto numbers = start.word[0];
    for (int i = 0; i < count; i += kPhiloxWords) {
      prefetch(uintptr_t(upcoming) + i * kFetched, kPhiloxWords * kFetched);
      Block<Lanes> blocks[kBlocksInStep];
      COPES_UNROLL
      for (int j = 0; j < kBlocksInStep; ++j) {
        blocks[j] = start;
        blocks[j].word[0] = numbers;
        numbers += Lanes::counter(Lanes::kCounterWidth);
      }
      philox(blocks, keys);
      COPES_UNROLL
      for (int j = 0; j < kBlocksInStep; ++j) {
        Lanes::put_blocks(words + i + 4 * j * Lanes::kCounterWidth, blocks[j].word);
      }
    }
  }

  template <class Format>
  static void perturb(const PerturbSpan& span) {
    using Element = typename Format::Element;
    const auto* base = static_cast<const Element*>(span.base);
    auto* out = static_cast<Element*>(span.out);
    const int count = span.size / 2;
    const Floats scale = Lanes::floats(span.scale);
    // The base and the live memory are fetched in different passes: a burst would stall the core.
    constexpr int kWordBytes = 2 * sizeof(Element);
    const uintptr_t upcoming_live = uintptr_t(span.upcoming.live);
    Noise noise;
    noise.template draw<kWordBytes>(span.stream, span.first_block, count, span.upcoming.base);
    for (int i = 0; i < count; i += kInStep * kWidth) {
      prefetch(upcoming_live + i * kWordBytes, kInStep * kWidth * kWordBytes);
      Pair<Floats> pairs[kInStep];
      noise.read_from(i, pairs);
      COPES_UNROLL
      for (int j = 0; j < kInStep; ++j) {
        const int element = 2 * (i + j * kWidth);
        perturb_pair<Lanes, Format>(base + element, out + element, scale, pairs[j]);
      }
    }
  }

  template <class Format>
  static Share update(const UpdateSpan& span, const Update& update) {
    auto* base = static_cast<typename Format::Element*>(span.base);
    const int count = span.size / 2;
    Noise noise;
    Pair<Floats> sums[kMaxSpan / 2 / kWidth];
    for (int i = 0; i < count; i += kWidth) {
      prefetch(uintptr_t(base + 2 * i), 2 * kWidth * sizeof(*base));
      sums[i / kWidth] = {Floats{}, Floats{}};
    }
    for (uint32_t t = update.starts[span.subspace]; t < update.starts[span.subspace + 1]; ++t) {
      const Floats coefficient = Lanes::floats(update.terms[t].coefficient);
      noise.draw({update.terms[t].seed, span.subspace, span.tensor_key}, span.first_block, count);
      Pair<Floats>* sum = sums;
      for (int i = 0; i < count; i += kInStep * kWidth) {
        Pair<Floats> pairs[kInStep];
        noise.read_from(i, pairs);
        COPES_UNROLL
        for (int j = 0; j < kInStep; ++j, ++sum)
          *sum = add_term<Lanes>(*sum, coefficient, pairs[j]);
      }
    }
    const bool stochastic = update.stochastic;
    if (stochastic) {
      draw_words({update.rounding_seed, kRoundingSubspace, span.tensor_key}, span.first_block,
                 count, noise.words);
    }
    Tally<Lanes> tally{Lanes::floats(update.tally_unit)};
    for (int i = 0; i < count; i += kWidth) {
      update_pair<Lanes, Format>(base + 2 * i, sums[i / kWidth], stochastic,
                                 stochastic ? read<Words>(noise.words + i) : Words{}, tally);
    }
    return {total<Lanes>(tally.kept), total<Lanes>(tally.wanted)};
  }

  static void draw(const Stream& stream, uint32_t first_block, int size, float scale, float* out) {
    const int count = (size + 1) / 2;
    Noise noise;
    noise.draw(stream, first_block, count);
    for (int i = 0; i < count; i += kInStep * kWidth) {
      Pair<Floats> pairs[kInStep];
      noise.read_from(i, pairs);
      COPES_UNROLL
      for (int j = 0; j < kInStep; ++j, out += 2 * kWidth) {
        const Pair<Floats> ordered = Lanes::interleave(pairs[j]);
        put(out, ordered.first * scale);
        put(out + kWidth, ordered.second * scale);
      }
    }
  }

  template <class Format>
  static Share add(const RowChange& row, const Update& update) {
    prefetch(uintptr_t(row.upcoming), row.size * int(sizeof(typename Format::Element)));
    alignas(kCacheLine) uint32_t words[kMaxSpan / 2];
    const char* random = nullptr;
    if (update.stochastic) {
      // A row may start within a Philox block, and even within a word.
      const int lead = int(row.first % kBlockElements);
      draw_words({update.rounding_seed, kRoundingSubspace, row.tensor.key},
                 uint32_t(row.first / kBlockElements), (lead + row.size + 1) / 2, words);
      random = reinterpret_cast<const char*>(words) + 2 * lead;
    }
    return LowRank::template add<Format>(row.tensor.at(row.first), row.change, random, row.size,
                                         update.tally_unit);
  }

  static void rank(const Partition& shared, uint32_t first_chunk, int count, uint32_t* ranks) {
    const Partition partition = shared;  // A copy cannot alias `ranks`, so the loop vectorises.
    for (int i = 0; i < count; ++i) ranks[i] = partition.shuffle(first_chunk + i);
    for (int i = 0; i < count; ++i) ranks[i] = partition.settle(ranks[i]);
  }
};

}  // namespace copes::cpu
