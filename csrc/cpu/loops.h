// The inner loops of every CPU path. Each instruction set's file includes this with its own Lanes.
//
// Random words, radii and normals are made in separate passes over buffers that stay in the L1
// cache: as one loop, the chain of dependent instructions is too long for a core to overlap.
#pragma once

#include "arithmetic.h"
#include "cpu/path.h"
#include "normal.h"

namespace copes::cpu {

template <class Lanes>
class Loops {
 public:
  static constexpr Path path(const char* name) {
    return {name,
            {perturb<Bfloat16<Lanes>>, perturb<Float16<Lanes>>, perturb<Float32<Lanes>>},
            {update<Bfloat16<Lanes>>, update<Float16<Lanes>>, update<Float32<Lanes>>},
            rank};
  }

 private:
  using Words = typename Lanes::Words;
  using Floats = typename Lanes::Floats;
  static constexpr int kWidth = Lanes::kWidth;
  static constexpr int kInStep = 2;
  static constexpr int kCacheLine = 64;

  // The noise of one span. Word i serves elements 2i and 2i + 1.
  struct Noise {
    alignas(kCacheLine) uint32_t words[kMaxSpan / 2];
    alignas(kCacheLine) float radii[kMaxSpan / 2];

    COPES_INLINE Pair<Floats> at(int i) const {
      return normals<Lanes>(read<Words>(words + i), read<Floats>(radii + i));
    }
  };

  static void draw_words(const Stream& stream, uint32_t first_block, int count, uint32_t* words) {
    const RoundKeys<Lanes> keys(stream.seed);
    const Block<Lanes> start = counter_block<Lanes>(stream, Lanes::block_numbers(first_block));
    auto numbers = start.word[0];
    for (int i = 0; i < count; i += 4 * kInStep * Lanes::kCounterWidth) {
      Block<Lanes> blocks[kInStep];
      COPES_UNROLL
      for (int j = 0; j < kInStep; ++j) {
        blocks[j] = start;
        blocks[j].word[0] = numbers;
        numbers += Lanes::counter(Lanes::kCounterWidth);
      }
      philox(blocks, keys);
      COPES_UNROLL
      for (int j = 0; j < kInStep; ++j) {
        Lanes::put_blocks(words + i + 4 * j * Lanes::kCounterWidth, blocks[j].word);
      }
    }
  }

  static COPES_INLINE void draw(const Stream& stream, uint32_t first_block, int count,
                                Noise& noise) {
    draw_words(stream, first_block, count, noise.words);
    for (int i = 0; i < count; i += kWidth) {
      put(noise.radii + i, radius<Lanes>(read<Words>(noise.words + i)));
    }
  }

  template <class Format>
  static void perturb(const PerturbSpan& span) {
    using Element = typename Format::Element;
    const auto* base = static_cast<const Element*>(span.base);
    auto* out = static_cast<Element*>(span.out);
    const int count = span.size / 2;
    const Floats scale = Lanes::floats(span.scale);
    const uintptr_t next_base = uintptr_t(span.upcoming.base), next_live = uintptr_t(span.upcoming.live);
    Noise noise;
    draw(span.stream, span.first_block, count, noise);
    for (int i = 0; i < count; i += kWidth) {
      __builtin_prefetch(reinterpret_cast<void*>(next_base + 2 * i * sizeof(Element)), 0, 2);
      __builtin_prefetch(reinterpret_cast<void*>(next_live + 2 * i * sizeof(Element)), 0, 2);
      perturb_pair<Lanes, Format>(base + 2 * i, out + 2 * i, scale, noise.at(i));
    }
  }

  template <class Format>
  static Share update(const UpdateSpan& span, const Update& update) {
    auto* base = static_cast<typename Format::Element*>(span.base);
    const int count = span.size / 2;
    Noise noise;
    Pair<Floats> sums[kMaxSpan / 2 / kWidth];
    for (int i = 0; i < count; i += kWidth) sums[i / kWidth] = {Floats{}, Floats{}};
    for (uint32_t t = update.starts[span.subspace]; t < update.starts[span.subspace + 1]; ++t) {
      const Floats coefficient = Lanes::floats(update.terms[t].coefficient);
      draw({update.terms[t].seed, span.subspace, span.tensor_key}, span.first_block, count, noise);
      Pair<Floats>* sum = sums;
      for (int i = 0; i < count; i += kWidth, ++sum) {
        __builtin_prefetch(base + 2 * i, 0, 2);
        *sum = add_term<Lanes>(*sum, coefficient, noise.at(i));
      }
    }
    const bool stochastic = update.stochastic;
    if (stochastic) {
      draw_words({update.rounding_seed, kRoundingSubspace, span.tensor_key}, span.first_block,
                 count, noise.words);
    }
    Tally<Lanes> tally{Lanes::floats(update.tally_unit)};
    for (int i = 0; i < count; i += kWidth) {
      update_pair<Lanes, Format>(base + 2 * i, sums[i / kWidth],
                                 stochastic ? noise.words + i : nullptr, tally);
    }
    return {total(tally.kept), total(tally.wanted)};
  }

  static COPES_INLINE double total(Floats x) {
    float lanes[kWidth];
    put(lanes, x);
    double sum = 0;
    for (float lane : lanes) sum += lane;
    return sum;
  }

  static void rank(const Partition& shared, uint32_t first_chunk, uint32_t* ranks) {
    const Partition partition = shared;  // A copy cannot alias `ranks`, so the loop vectorises.
    for (int i = 0; i < kRankBatch; ++i) ranks[i] = partition.shuffle(first_chunk + i);
    for (int i = 0; i < kRankBatch && first_chunk + i < partition.chunks(); ++i) {
      ranks[i] = partition.settle(ranks[i]);
    }
  }
};

}  // namespace copes::cpu
