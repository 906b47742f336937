// The step of cholesky.py: U with U'U = M, and the transpose of U⁻¹, both by substitution.
#pragma once

#include "blocks.h"
#include "tile.h"

namespace fastquartic {
namespace {

// Matrices are stored in panels of P columns, and padded with the identity to whole panels.
template <class T, int W>
struct Factorisation {
  static constexpr int P = 2 * W, R = kTileRows<W>;
  using Sums = Tile<T, W, R, 2>;

  Index side;
  T *upper, *inverse, *per_pivot;  // `inverse` is one panel of U⁻¹

  T* panel_of(Index column) const { return upper + column / P * P * side; }
  T& at(Index row, Index column) const { return panel_of(column)[row * P + column % P]; }

  // Overwrites M's upper half in one panel with U's. Returns whether the pivots were positive.
  bool factor_panel(Index first) {
    T* panel = panel_of(first);
    for (Index i = 0; i < first + P; i += R) {
      const T* above = &at(0, i);
      Sums tile;
      tile.add(i, above, P, 1, panel, P);
    UNROLLED for (int r = 0; r < R; ++r) {
        T* row = panel + (i + r) * P;
        Vector<T, W> left[2];
        UNROLLED for (int g = 0; g < 2; ++g)
          store(row + g * W, left[g] = load<W>(row + g * W) - tile.sums[r][g]);
        if (i >= first) {
          if (!(row[i + r - first] > 0)) return false;
          per_pivot[i + r] = 1 / root(row[i + r - first]);
        }
        UNROLLED for (int g = 0; g < 2; ++g) store(row + g * W, left[g] *= per_pivot[i + r]);
        UNROLLED for (int below = r + 1; below < R; ++below) {
          add_row(tile.sums[below], above[(i + r) * P + below], left);
        }
      }
    }
    return true;
  }

  // Solves `U Y = I` for one panel of Y, which leaves `Y'U' − I` at rounding level.
  void invert_panel(Index first) {
    for (Index i = first + P - R; i >= 0; i -= R) {
      Sums tile;
      for (Index k = i + R, depth; k < first + P; k += depth) {
        depth = P - k % P;
        tile.add(depth, &at(i, k), 1, P, inverse + k * P, P);
      }
      const T* corner = &at(i, i);
      UNROLLED for (int r = R - 1; r >= 0; --r) {
        Vector<T, W> row[2];
        UNROLLED for (int g = 0; g < 2; ++g) {
          const Index lane = i + r - first - g * W;
          const T* unit = kUnit + 16 - (lane >= 0 && lane < W ? lane : 16);
          row[g] = (load<W>(unit) - tile.sums[r][g]) * per_pivot[i + r];
          store(inverse + (i + r) * P + g * W, row[g]);
        }
        UNROLLED for (int above = 0; above < r; ++above) {
          add_row(tile.sums[above], corner[above * P + r], row);
        }
      }
    }
  }

 private:
  static constexpr T kUnit[32] = {0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1};

  static INLINE void add_row(Vector<T, W>* sums, T multiple, const Vector<T, W>* row) {
    UNROLLED for (int g = 0; g < 2; ++g)
      sums[g] = multiply_add<T>(splat<W>(multiple), row[g], sums[g]);
  }
};

template <class T>
struct Cholesky {
  enum { kChosen = 1 };
  static constexpr Index kWidestPanel = 2 * kWidest<T>;

  static Plan plan(const Member& member) {
    const Index d = member.d, side = round_up(d, kWidestPanel);
    Plan plan{d, d * d * (4 + d / 16) + 256};
    plan.scratch = side * (side + kWidestPanel + 1) * sizeof(T) + d * sizeof(Index);
    return plan;
  }

  static void add(const Member& member, Task, double*) {
    const Index d = member.d, most = round_up(d, kWidestPanel);
    const T* matrix = operand<T>(member, 0);
    const bool* chosen = operand<bool>(member, kChosen);
    T *scratch = static_cast<T*>(member.scratch), *upper = result<T>(member, 0);
    T* inverse = result<T>(member, 1);
    Index *place = reinterpret_cast<Index*>(scratch + most * (most + kWidestPanel + 1)), size = 0;
    for (Index k = 0; k < d * d; ++k) upper[k] = inverse[k] = 0;
    for (Index j = 0; j < d; ++j) {
      upper[j * d + j] = inverse[j * d + j] = 1;
      if (!chosen || chosen[j]) place[size++] = j;
    }
    with_width<T>(size - 1, [&](auto width) {
      using Work = Factorisation<T, decltype(width)::value>;
      constexpr Index P = Work::P;
      const Index side = round_up(size, P);
      Work work{side, scratch, scratch + side * side, scratch + side * (side + P)};
      for (Index first = 0; first < side; first += P) {
        const Index count = min(P, size - first), *columns = place + first;
        T* panel = work.panel_of(first);
        for (Index i = 0; i < first + P; ++i) {
          for (Index j = 0; j < P; ++j) panel[i * P + j] = i == first + j;
          if (i < size) copy(count, columns, matrix + place[i] * d, panel + i * P);
        }
        if (!work.factor_panel(first)) {
          for (Index k = 0; k < d * d; ++k) upper[k] = inverse[k] = T(__builtin_nan(""));
          return;
        }
        work.invert_panel(first);
        for (Index i = 0; i < first + count; ++i)
          for (Index j = max(i - first, 0); j < count; ++j)
            upper[place[i] * d + columns[j]] = panel[i * P + j];
        for (Index j = 0; j < count; ++j)
          for (Index i = 0; i <= first + j; ++i)
            inverse[columns[j] * d + place[i]] = work.inverse[i * P + j];
      }
    });
  }

  static void copy(Index count, const Index* columns, const T* row, T* to) {
    for (Index j = 0; j < count; ++j) to[j] = row[columns[j]];
  }

  static void finish(const Member&, const Plan&, double*) {}
};

}  // namespace
}  // namespace fastquartic
