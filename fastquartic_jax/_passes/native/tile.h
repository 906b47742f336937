// The one matrix product, of which the Gram matrix and the factor are made.
#pragma once

#include "vectors.h"

namespace fastquartic {
namespace {

template <int W>
constexpr int kTileRows = W < 4                      ? 2 * W
                          : kRegisters > 16 && W > 4 ? 8
                                                     : 4;

// R rows and G vectors of a product, in registers.
template <class T, int W, int R, int G>
struct Tile {
  Vector<T, W> sums[R][G] = {};

  // Adds `a[k a_step + r a_row] · b[k b_step + column]` for each k below `depth`.
  INLINE void add(Index depth, const T* a, Index a_step, Index a_row, const T* b, Index b_step) {
    for (Index k = 0; k < depth; ++k, a += a_step, b += b_step) {
      Vector<T, W> right[G];
    UNROLLED for (int g = 0; g < G; ++g) right[g] = load<W>(b + g * W);
      UNROLLED for (int r = 0; r < R; ++r) {
        const auto left = splat<W>(a[r * a_row]);
        UNROLLED for (int g = 0; g < G; ++g) sums[r][g] = multiply_add<T>(left, right[g], sums[r][g]);
      }
    }
  }
};

// A row length of an odd number of cache lines, so that a column spreads over the whole cache.
template <class T>
constexpr Index padded_length(Index d) {
  constexpr Index line = 64 / sizeof(T);
  return (round_up(d, line) / line | 1) * line;
}

}  // namespace
}  // namespace fastquartic
