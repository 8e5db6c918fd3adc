// The inner loops of a linear layer. Lanes hold tokens and the weights are broadcast, so the weight
// is read where it lies, and each sum runs through the inputs in order, whatever the batch.
#pragma once

#include "cpu/linear_block.h"
#include "cpu/products.h"
#include "formats.h"

namespace copes::cpu {

template <class Lanes>
class LinearLoops {
 public:
  static constexpr LinearPath path() {
    return {kWidth,
            kPanelTokens,
            pack,
            {multiply<Bfloat16<Lanes>>, multiply<Float16<Lanes>>, multiply<Float32<Lanes>>}};
  }

 private:
  using Floats = typename Lanes::Floats;
  static constexpr int kWidth = Lanes::kWidth;
  static constexpr int kPanelVectors = Lanes::kRegisters / 8;
  static constexpr int kPanelTokens = kPanelVectors * kWidth;

  // Fetches the next block at an even pace, so that memory works all the while that the core does.
  struct Prefetcher {
    uintptr_t address, step;
    COPES_INLINE void advance() {
      __builtin_prefetch(reinterpret_cast<const void*>(address), 0, 2);
      address += step;
    }
  };

  // Each round of interleaving moves one bit of an element's row number into its column number.
  static COPES_INLINE void transpose(Floats (&square)[kWidth]) {
    COPES_UNROLL
    for (int round = 0; round < __builtin_ctz(kWidth); ++round) {
      Pair<Floats> pairs[(kWidth + 1) / 2];
      COPES_UNROLL
      for (int i = 0; i < kWidth / 2; ++i) {
        pairs[i] = Lanes::interleave({square[i], square[i + kWidth / 2]});
      }
      COPES_UNROLL
      for (int i = 0; i < kWidth; ++i) square[i] = i % 2 ? pairs[i / 2].second : pairs[i / 2].first;
    }
  }

  // Writes `rows` by `columns` floats as `columns` by `rows`.
  static COPES_INLINE void transpose(const float* in, int64_t in_stride, int64_t rows,
                                     int64_t columns, float* out, int64_t out_stride) {
    const int64_t whole_rows = rows / kWidth * kWidth, whole_columns = columns / kWidth * kWidth;
    for (int64_t column = 0; column < whole_columns; column += kWidth) {
      for (int64_t row = 0; row < whole_rows; row += kWidth) {
        Floats square[kWidth];
        COPES_UNROLL
        for (int i = 0; i < kWidth; ++i) {
          square[i] = read<Floats>(in + (row + i) * in_stride + column);
        }
        transpose(square);
        COPES_UNROLL
        for (int i = 0; i < kWidth; ++i) put(out + (column + i) * out_stride + row, square[i]);
      }
    }
    for (int64_t row = whole_columns < columns ? 0 : whole_rows; row < rows; ++row) {
      for (int64_t column = row < whole_rows ? whole_columns : 0; column < columns; ++column) {
        out[column * out_stride + row] = in[row * in_stride + column];
      }
    }
  }

  static void pack(const float* x, int tokens, int64_t inputs, float* panel) {
    const int lanes = (tokens + kWidth - 1) / kWidth * kWidth;
    if (tokens < lanes) memset(panel, 0, inputs * lanes * sizeof(float));
    transpose(x, inputs, tokens, inputs, panel, lanes);
  }

  template <class Format>
  static COPES_INLINE const float* widen(const LinearBlock& block) {
    if constexpr (Format::kDtype == Dtype::kFloat32) {
      return static_cast<const float*>(block.weight);
    } else {
      const uint16_t* in = static_cast<const uint16_t*>(block.weight);
      float* const out = block.widened;
      const int64_t size = block.rows * block.inputs;
      if constexpr (Format::kDtype == Dtype::kBfloat16) {
        for (int64_t i = 0; i < size; ++i) out[i] = bit_cast<float>(uint32_t{in[i]} << 16);
      } else {
        int64_t i = 0;
        for (; i + kWidth <= size; i += kWidth) put(out + i, Lanes::read_halves(in + i));
        for (; i < size; ++i) out[i] = half_to_float(in[i]);
      }
      return out;
    }
  }

  template <class Format>
  static void multiply(const LinearBlock& block) {
    const float* weight = widen<Format>(block);
    // A tile of 6 rows advances once for two inputs. The last panel may have tiles of 8.
    const int64_t panels = (block.tokens + kPanelTokens - 1) / kPanelTokens;
    const int64_t tiles = panels * 4 - ((block.tokens - 1) % kPanelTokens < kWidth);
    const int64_t bytes = 2 * kBlockRows * sizeof(typename Format::Element);
    Prefetcher next{uintptr_t(block.upcoming), uintptr_t((bytes + tiles - 1) / tiles)};
    for (int64_t first = 0; first < block.tokens; first += kPanelTokens) {
      multiply_panel<kPanelVectors>(block, weight, first, next);
    }
  }

  template <int kVectors>
  static void multiply_panel(const LinearBlock& block, const float* weight, int64_t first,
                             Prefetcher& next) {
    constexpr int kLanes = kVectors * kWidth, kRows = kVectors == 1 ? 8 : 6;
    const int64_t tokens = block.tokens - first < kLanes ? block.tokens - first : kLanes;
    if constexpr (kVectors > 1) {
      if (tokens <= kLanes - kWidth)
        return multiply_panel<kVectors - 1>(block, weight, first, next);
    }
    // Each token's outputs lie in other cache lines, and the stores would wait for them in turn.
    for (int64_t token = first; token < first + tokens; ++token) {
      const float* const out = block.out + token * block.outputs;
      __builtin_prefetch(out + block.rows / 3, 1, 2);
      __builtin_prefetch(out + block.rows - 1, 1, 2);
    }
    Floats sums[kBlockRows][kVectors];
    for (int row = 0; row < block.rows; row += kRows) {
      multiply_tile<kVectors, kRows>(block, weight, row, block.packed + first * block.inputs,
                                     sums + row, next);
    }
    transpose(reinterpret_cast<const float*>(sums), kLanes, block.rows, tokens,
              block.out + first * block.outputs, block.outputs);
  }

  // Keeps kRows by kVectors sums in registers. Past the block's end it repeats the last row.
  template <int kVectors, int kRows>
  static __attribute__((noinline)) void multiply_tile(const LinearBlock& block, const float* weight,
                                                      int first_row, const float* panel,
                                                      Floats (*out)[kVectors], Prefetcher& shared) {
    const float* rows[kRows];
    Floats sums[kRows][kVectors] = {};
    int indices[kRows];
    COPES_UNROLL
    for (int i = 0; i < kRows; ++i) {
      indices[i] = first_row + i < block.rows ? first_row + i : block.rows - 1;
      rows[i] = weight + indices[i] * block.inputs;
    }
    Prefetcher next = shared;
    const int64_t inputs = block.inputs;
    int64_t at = 0;
    for (; at + 2 <= inputs; at += 2) {
      next.advance();
      add_products(rows, at, panel, sums);
      add_products(rows, at + 1, panel, sums);
    }
    if (at < inputs) add_products(rows, at, panel, sums);
    shared = next;
    COPES_UNROLL
    for (int i = 0; i < kRows; ++i) {
      const float bias = block.bias ? block.bias[indices[i]] : 0.0f;
      COPES_UNROLL
      for (int v = 0; v < kVectors; ++v) out[i][v] = sums[i][v] + bias;
    }
  }

  template <int kVectors, int kRows>
  static COPES_INLINE void add_products(const float* const* rows, int64_t at, const float* panel,
                                        Floats (&sums)[kRows][kVectors]) {
    Floats x[kVectors];
    keep_order();
    COPES_UNROLL
    for (int v = 0; v < kVectors; ++v) x[v] = read<Floats>(panel + (at * kVectors + v) * kWidth);
    COPES_UNROLL
    for (int i = 0; i < kRows; ++i) {
      keep_order();
      const Floats weight = Lanes::floats(rows[i][at]);
      COPES_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        sums[i][v] = multiply_add<Lanes>(weight, x[v], sums[i][v]);
      }
    }
  }
};

}  // namespace copes::cpu
