// The inner loops of attention. Lanes hold queries and the keys and values are broadcast, so the
// pools are read where they lie, a head may have any size, and no sum crosses lanes.
#pragma once

#include "cpu/attention_tile.h"
#include "cpu/products.h"

namespace copes::cpu {

template <class Lanes>
class AttentionLoops {
 public:
  static constexpr AttentionPath path() { return {kWidth, attend}; }

 private:
  using Words = typename Lanes::Words;
  using Floats = typename Lanes::Floats;
  static constexpr int kWidth = Lanes::kWidth;
  // A block's values and weights stay in the L1 cache.
  static constexpr int kBlock = 48;
  static constexpr int kLineFloats = 16;

  static void attend(const AttentionTile& tile) {
    if (tile.lanes == kWidth) {
      attend_blocks<1, 8>(tile);
    } else {
      attend_blocks<2, 6>(tile);
    }
  }

  // Both products keep kRows by kVectors sums in registers.
  template <int kVectors, int kRows>
  static void attend_blocks(const AttentionTile& tile) {
    static_assert(kBlock % kRows == 0);
    Floats weights[kBlock][kVectors], decay[kVectors];
    const float* values[kBlock];
    for (int64_t first = 0; first < tile.count; first += kBlock) {
      const int count = tile.count - first < kBlock ? int(tile.count - first) : kBlock;
      for (int i = 0; i < count; ++i) values[i] = row(tile, tile.values, first + i);
      for (int i = 0; i < count; i += kRows) score<kVectors, kRows>(tile, first + i, weights + i);
      if (first < tile.last_start || first + count > tile.first_limit) {
        mask<kVectors>(tile, first, count, weights);
      }
      softmax<kVectors>(tile, count, weights, decay);
      int64_t at = 0;
      for (; at + kRows <= tile.values.size; at += kRows) {
        add_values<kVectors, kRows>(tile, at, count, values, weights, decay);
      }
      for (; at + 4 <= tile.values.size; at += 4) {
        add_values<kVectors, 4>(tile, at, count, values, weights, decay);
      }
      for (; at < tile.values.size; ++at) {
        add_values<kVectors, 1>(tile, at, count, values, weights, decay);
      }
    }
  }

  // Past the end it repeats the last row, so that the loops need no remainder.
  static COPES_INLINE const float* row(const AttentionTile& tile, const HeadPool& pool, int64_t i) {
    return pool.data + tile.slots[i < tile.count ? i : tile.count - 1] * pool.slot_stride;
  }

  static COPES_INLINE void prefetch(const AttentionTile& tile, const HeadPool& pool, int64_t i) {
    const float* start = row(tile, pool, i);
    for (int64_t at = 0; at < pool.size; at += kLineFloats) __builtin_prefetch(start + at, 0, 2);
  }

  template <int kVectors, int kRows>
  static COPES_INLINE void score(const AttentionTile& tile, int64_t first,
                                 Floats (*scores)[kVectors]) {
    const float* keys[kRows];
    Floats sums[kRows][kVectors] = {};
    COPES_UNROLL
    for (int i = 0; i < kRows; ++i) keys[i] = row(tile, tile.keys, first + i);
    // A sequence's own slots are scattered, and each is read once: the processor cannot guess them.
    if constexpr (kVectors == 1) {
      for (int i = 0; i < kRows; ++i) {
        prefetch(tile, tile.keys, first + kRows + i);
        prefetch(tile, tile.values, first + i);
      }
    }
    for (int64_t at = 0; at < tile.keys.size; ++at) {
      Floats query[kVectors];
      COPES_UNROLL
      for (int v = 0; v < kVectors; ++v)
        query[v] = read<Floats>(tile.queries + (at * kVectors + v) * kWidth);
      COPES_UNROLL
      for (int i = 0; i < kRows; ++i) {
        keep_order();
        COPES_UNROLL
        for (int v = 0; v < kVectors; ++v) {
          sums[i][v] = multiply_add<Lanes>(Lanes::floats(keys[i][at]), query[v], sums[i][v]);
        }
      }
    }
    COPES_UNROLL
    for (int i = 0; i < kRows; ++i) {
      COPES_UNROLL
      for (int v = 0; v < kVectors; ++v) scores[i][v] = sums[i][v];
    }
  }

  template <int kVectors>
  static COPES_INLINE void mask(const AttentionTile& tile, int64_t first, int count,
                                Floats (*scores)[kVectors]) {
    for (int v = 0; v < kVectors; ++v) {
      const Words starts = read<Words>(tile.starts + v * kWidth);
      const Words lengths = read<Words>(tile.limits + v * kWidth) - starts;
      for (int i = 0; i < count; ++i) {
        // Before the start, the difference wraps around.
        scores[i][v] = lengths > uint32_t(first + i) - starts ? scores[i][v]
                                                              : Lanes::floats(-__builtin_inff());
      }
    }
  }

  // Turns scores into weights. `decay` is what the new peaks do to the earlier weights.
  template <int kVectors>
  static COPES_INLINE void softmax(const AttentionTile& tile, int count, Floats (*scores)[kVectors],
                                   Floats* decay) {
    for (int v = 0; v < kVectors; ++v) {
      const Floats before = read<Floats>(tile.peaks + v * kWidth);
      Floats peak = before, total = {};
      for (int i = 0; i < count; ++i) peak = peak > scores[i][v] ? peak : scores[i][v];
      for (int i = 0; i < count; ++i) total += scores[i][v] = power_of_two(scores[i][v] - peak);
      decay[v] = power_of_two(before - peak);
      float* totals = tile.totals + v * kWidth;
      put(totals, multiply_add<Lanes>(read<Floats>(totals), decay[v], total));
      put(tile.peaks + v * kWidth, peak);
    }
  }

  // For x <= 0, with a relative error under 3e-7. A NaN stays one.
  static COPES_INLINE Floats power_of_two(Floats x) {
    // The sum's low bits are the nearest integer to x, plus the exponent's bias.
    constexpr float kRounder = 0x1.8p23f + 127;
    const Floats rounded = x + kRounder, fraction = x - (rounded - kRounder);
    constexpr float kTaylor[] = {1.3333558e-3f, 9.6181291e-3f, 5.5504109e-2f,
                                 2.4022651e-1f, 6.9314718e-1f, 1.0f};
    Floats power = Lanes::floats(1.5403530e-4f);
    COPES_UNROLL
    for (int i = 0; i < 6; ++i)
      power = multiply_add<Lanes>(power, fraction, Lanes::floats(kTaylor[i]));
    // Smaller weights change no sum, and their products would be subnormal, which is slow.
    const Floats scale = bit_cast<Floats>(bit_cast<Words>(rounded) << 23);
    return x < -80.0f ? Floats{} : power * scale;
  }

  template <int kVectors, int kRows>
  static COPES_INLINE void add_values(const AttentionTile& tile, int64_t at, int count,
                                      const float* const* values, const Floats (*weights)[kVectors],
                                      const Floats* decay) {
    Floats sums[kRows][kVectors] = {};
    for (int key = 0; key < count; ++key) {
      const float* value = values[key] + at;
      COPES_UNROLL
      for (int i = 0; i < kRows; ++i) {
        keep_order();
        COPES_UNROLL
        for (int v = 0; v < kVectors; ++v) {
          sums[i][v] = multiply_add<Lanes>(Lanes::floats(value[i]), weights[key][v], sums[i][v]);
        }
      }
    }
    float* const out = tile.sums + at * kVectors * kWidth;
    COPES_UNROLL
    for (int i = 0; i < kRows; ++i) {
      COPES_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        float* place = out + (i * kVectors + v) * kWidth;
        put(place, multiply_add<Lanes>(read<Floats>(place), decay[v], sums[i][v]));
      }
    }
  }
};

}  // namespace copes::cpu
