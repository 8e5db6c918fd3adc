// The inner loops for low-rank noise. Factors and sums are floats in the order of their elements.
#pragma once

#include "arithmetic.h"
#include "cpu/path.h"

namespace copes::cpu {

template <class Lanes>
class LowRankLoops {
 public:
  // Each sum takes its products in order, so the blocking does not show in the bits.
  static void multiply(const Panels& panels) {
    for (int column = 0; column < panels.columns; column += kVectors * kWidth) {
      for (int row = 0; row < panels.rows; row += kPanelRows) multiply_block(panels, row, column);
    }
  }

  template <class Format>
  static void perturb(const PerturbRow& row) {
    using Element = typename Format::Element;
    const auto* base = static_cast<const Element*>(row.base);
    auto* out = static_cast<Element*>(row.out);
    const auto step = [row](const Element* from, Element* to, int column) {
      Pair<Floats> change = {Floats{}, Floats{}};
      for (uint32_t j = 0; j < row.rank; ++j) {
        change = add_term<Lanes>(change, Lanes::floats(row.left[j * row.left_stride]),
                                 read_pair(row.right + j * row.right_stride + column));
      }
      perturb_pair<Lanes, Format>(from, to, Lanes::floats(1.0f), Lanes::deinterleave(change));
    };
    for_pairs(base, out, row.size, step);
  }

  // `random` holds 16 bits for each element, or is null for rounding to nearest.
  template <class Format>
  static Share add(void* row, const float* change, const char* random, int size, float unit) {
    using Element = typename Format::Element;
    auto* base = static_cast<Element*>(row);
    Tally<Lanes> tally{Lanes::floats(unit)};
    for_pairs(base, base, size, [&](const Element*, Element* pair, int column) {
      update_pair<Lanes, Format>(pair, Lanes::deinterleave(read_pair(change + column)),
                                 random != nullptr,
                                 random ? read<Words>(random + 2 * column) : Words{}, tally);
    });
    return {total<Lanes>(tally.kept), total<Lanes>(tally.wanted)};
  }

  static void add_lora_terms(const LoraBatch& batch) {
    const int64_t inputs = batch.inputs, outputs = batch.outputs, rank = batch.rank;
    for (int64_t token = 0; token < batch.tokens; ++token) {
      const int64_t slot = batch.token_slots[token];
      if (slot < 0) continue;
      // While decoding, each token has another member, whose factors are in no cache.
      int64_t next = batch.token_slots[token + 1 < batch.tokens ? token + 1 : token];
      if (next < 0) next = slot;
      for (int64_t p = 0; p < batch.part_count; ++p) {
        const LoraPart part = batch.parts[p];
        const auto down = [&](int64_t of, int64_t j) {
          return batch.down + ((batch.down_rows[of] * batch.part_count + p) * rank + j) * inputs;
        };
        const auto up = [&](int64_t of, int64_t j) {
          return batch.up + (of * rank + j) * outputs + part.start;
        };
        for (int64_t j = 0; j < part.used_ranks; ++j) {
          const float hidden = dot(batch.x + token * inputs, down(slot, j), inputs, down(next, j));
          add_scaled(batch.y + token * outputs + part.start, hidden, up(slot, j), part.width,
                     up(next, j));
        }
      }
    }
  }

 private:
  using Words = typename Lanes::Words;
  using Floats = typename Lanes::Floats;
  static constexpr int kWidth = Lanes::kWidth;
  // A block's sums fill three quarters of the registers.
  static constexpr int kVectors = Lanes::kRegisters / 8;
  static constexpr int kLineFloats = kCacheLine / sizeof(float);
  static_assert(kTileStep % (kVectors * kWidth) == 0 && 2 * kWidth <= kOverread);

  static COPES_INLINE Pair<Floats> read_pair(const float* in) {
    return {read<Floats>(in), read<Floats>(in + kWidth)};
  }

  // Calls `step` on each pair of vectors. The last may be a copy, padded with NaN for the tally.
  template <class Element, class Step>
  static COPES_INLINE void for_pairs(const Element* in, Element* out, int size, const Step& step) {
    Element last[2 * kWidth];
    for (int column = 0; column < size; column += 2 * kWidth) {
      const bool is_short = size - column < 2 * kWidth;
      if (is_short) {
        memset(last, 0xFF, sizeof(last));
        memcpy(last, in + column, (size - column) * sizeof(Element));
      }
      step(is_short ? last : in + column, is_short ? last : out + column, column);
      if (is_short) memcpy(out + column, last, (size - column) * sizeof(Element));
    }
  }

  static COPES_INLINE void multiply_block(const Panels& panels, int row, int column) {
    const int count = panels.products;
    const float* left = panels.left + row * count;
    const float* right = panels.right + right_index(count, 0, column);
    float* out = panels.sums + row * panels.columns + column;
    Floats sums[kPanelRows][kVectors];
    COPES_UNROLL
    for (int i = 0; i < kPanelRows; ++i) {
      COPES_UNROLL
      for (int j = 0; j < kVectors; ++j) {
        sums[i][j] =
            panels.is_first ? Floats{} : read<Floats>(out + i * panels.columns + j * kWidth);
      }
    }
    for (int t = 0; t < count; ++t, left += kPanelRows, right += kPanelColumns) {
      COPES_UNROLL
      for (int i = 0; i < kPanelRows; ++i) {
        const Floats factor = Lanes::floats(left[i]);
        COPES_UNROLL
        for (int j = 0; j < kVectors; ++j) {
          const Floats normals = read<Floats>(right + right_index(count, 0, j * kWidth));
          sums[i][j] = Lanes::fma(factor, normals, sums[i][j]);
        }
      }
    }
    COPES_UNROLL
    for (int i = 0; i < kPanelRows; ++i) {
      COPES_UNROLL
      for (int j = 0; j < kVectors; ++j) put(out + i * panels.columns + j * kWidth, sums[i][j]);
    }
  }

  static COPES_INLINE float dot(const float* a, const float* b, int64_t size, const float* next) {
    Floats sums[2 * kLineFloats / kWidth] = {};
    int64_t i = 0;
    for (; i + 2 * kLineFloats <= size; i += 2 * kLineFloats) {
      __builtin_prefetch(next + i, 0, 2);
      __builtin_prefetch(next + i + kLineFloats, 0, 2);
      COPES_UNROLL
      for (int j = 0; j < 2 * kLineFloats; j += kWidth) {
        sums[j / kWidth] += read<Floats>(a + i + j) * read<Floats>(b + i + j);
      }
    }
    Floats lanes = {};
    for (const Floats& sum : sums) lanes += sum;
    float sum = float(total<Lanes>(lanes));
    for (; i < size; ++i) sum += a[i] * b[i];
    return sum;
  }

  static COPES_INLINE void add_scaled(float* y, float scale, const float* x, int64_t size,
                                      const float* next) {
    int64_t i = 0;
    for (; i + kLineFloats <= size; i += kLineFloats) {
      __builtin_prefetch(next + i, 0, 2);
      COPES_UNROLL
      for (int j = 0; j < kLineFloats; j += kWidth) {
        put(y + i + j, read<Floats>(y + i + j) + scale * read<Floats>(x + i + j));
      }
    }
    for (; i < size; ++i) y[i] += scale * x[i];
  }
};

}  // namespace copes::cpu
