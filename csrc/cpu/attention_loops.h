// The inner loops of attention, which read the pools where they lie. In a tile, lanes hold queries
// and the keys and values are broadcast. For a single row, lanes run along a head.
#pragma once

#include "cpu/attention_tile.h"
#include "cpu/products.h"

namespace copes::cpu {

template <class Lanes>
class AttentionLoops {
 public:
  static constexpr AttentionPath path() { return {kWidth, attend, attend_row}; }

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
  template <class Tile>
  static COPES_INLINE const float* row(const Tile& tile, const HeadPool& pool, int64_t i) {
    return pool.data + tile.slots[i < tile.count ? i : tile.count - 1] * pool.slot_stride;
  }

  template <class Tile>
  static COPES_INLINE void prefetch(const Tile& tile, const HeadPool& pool, int64_t i) {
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

  // Memory sets the pace here, so each product fetches what the next one will read.
  static void attend_row(const AttentionRow& work) {
    const int pace = (kWidth + work.heads - 1) / work.heads;
    float weights[kWidth][kBlock], decay[kWidth];
    const float *keys[kBlock], *values[kBlock];
    for (int64_t first = 0; first < work.count; first += kBlock) {
      const int count = work.count - first < kBlock ? int(work.count - first) : kBlock;
      const int whole = (count + kWidth - 1) / kWidth * kWidth;
      for (int i = 0; i < whole; ++i) {
        keys[i] = row(work, work.keys, first + i);
        values[i] = row(work, work.values, first + i);
      }
      int64_t fetched = first;
      for (int head = 0; head < work.heads; ++head) {
        for (int i = 0; i < whole; i += kWidth) {
          for (int j = 0; j < pace; ++j) prefetch(work, work.values, fetched++);
          put(weights[head] + i,
              dots(work.queries + head * work.keys.size, keys + i, work.keys.size));
        }
        for (int i = count; i < whole; ++i) weights[head][i] = -__builtin_inff();
        decay[head] = softmax_row(weights[head], whole, work.peaks[head], work.totals[head]);
      }
      fetched = first + kBlock;
      for (int head = 0; head < work.heads; ++head) {
        float* const sums = work.sums + head * work.values.size;
        for (int64_t at = 0; at < work.values.size; ++at) sums[at] *= decay[head];
        for (int i = 0; i < whole; i += kWidth) {
          for (int j = 0; j < pace; ++j) prefetch(work, work.keys, fetched++);
          add_weighted(weights[head] + i, values + i, work.values.size, sums);
        }
      }
    }
  }

  // The query's products with kWidth keys.
  static COPES_INLINE Floats dots(const float* query, const float* const* keys, int64_t size) {
    Floats sums[kWidth] = {};
    for (int64_t at = 0; at < size; at += kWidth) {
      const Floats part = read<Floats>(query + at);
      COPES_UNROLL
      for (int i = 0; i < kWidth; ++i) {
        sums[i] = multiply_add<Lanes>(part, read<Floats>(keys[i] + at), sums[i]);
      }
    }
    // Each round adds neighbouring lanes, which halves the number of vectors.
    COPES_UNROLL
    for (int round = 1; round <= __builtin_ctz(kWidth); ++round) {
      COPES_UNROLL
      for (int i = 0; i < kWidth >> round; ++i) {
        const Pair<Floats> lanes = Lanes::deinterleave({sums[2 * i], sums[2 * i + 1]});
        sums[i] = lanes.first + lanes.second;
      }
    }
    return sums[0];
  }

  // Turns scores into weights, and returns what the new peak does to the earlier weights.
  static COPES_INLINE float softmax_row(float* scores, int count, float& peak, float& total) {
    const float before = peak;
    Floats peaks = Lanes::floats(before), totals = {};
    for (int i = 0; i < count; i += kWidth) {
      const Floats part = read<Floats>(scores + i);
      peaks = peaks > part ? peaks : part;
    }
    float lanes[kWidth], highest = before, added = 0;
    put(lanes, peaks);
    for (const float lane : lanes) highest = highest > lane ? highest : lane;
    for (int i = 0; i < count; i += kWidth) {
      const Floats part = power_of_two(read<Floats>(scores + i) - highest);
      put(scores + i, part);
      totals += part;
    }
    put(lanes, totals);
    for (const float lane : lanes) added += lane;
    put(lanes, power_of_two(Lanes::floats(before - highest)));
    peak = highest;
    total = total * lanes[0] + added;
    return lanes[0];
  }

  // Adds kWidth values, each times its weight.
  static COPES_INLINE void add_weighted(const float* weights, const float* const* values,
                                        int64_t size, float* sums) {
    Floats factors[kWidth];
    COPES_UNROLL
    for (int i = 0; i < kWidth; ++i) factors[i] = Lanes::floats(weights[i]);
    for (int64_t at = 0; at < size; at += kWidth) {
      Floats sum = read<Floats>(sums + at);
      COPES_UNROLL
      for (int i = 0; i < kWidth; ++i) {
        sum = multiply_add<Lanes>(factors[i], read<Floats>(values[i] + at), sum);
      }
      put(sums + at, sum);
    }
  }
};

}  // namespace copes::cpu
