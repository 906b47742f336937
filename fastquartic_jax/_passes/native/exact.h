// The passes of exact.py: products that survive cancellation.
//
// Products of float32 numbers are exact in float64, and sum well enough there. A float64 sum starts
// at four times the sum of its terms' sizes, so that each addition's change is exact, and what that
// change lacks of the term goes to a second sum.
#pragma once

#include "blocks.h"

namespace fastquartic {
namespace {

constexpr double kHeadroom = 4;

template <class V>
INLINE void add_exactly(V& high, V& low, V term) {
  const V sum = high + term, taken = sum - high;
  low += (high - (sum - taken)) + (term - taken);
  high = sum;
}

// Into a sum in two parts.
template <class T, class V>
INLINE void add_lanes_exactly(double* sum, V high, V low) {
  sum[1] += total<T>(low);
  if constexpr (sizeof(T) == 4) {
    double wide[kWidest<T>] = {};
    add_to<T>(wide, high);
    sum[0] +=
        total<double>(load<kWidest<double>>(wide) + load<kWidest<double>>(wide + kWidest<double>));
  } else {
  UNROLLED for (int k = 0; k < kWidest<T>; ++k) add_exactly<double>(sum[0], sum[1], high[k]);
  }
}

// A sum that overflowed has a NaN for its second part.
INLINE double joined(const double* sum) { return sum[0] + (sum[1] == sum[1] ? sum[1] : 0); }

template <class V>
INLINE void add_product(V& high, V& low, V a, V x) {
  const V sum = multiply_add<double>(a, x, high), taken = sum - high;
  high = sum;
  if constexpr (kHasFma) {
    low += multiply_add<double>(a, x, -taken);
  } else {  // the leading halves multiply exactly
    const auto half = splat<sizeof(V) / 8>(-(Index(1) << 27));
    const V a_high = masked<double>(a, half), x_high = masked<double>(x, half);
    low += (a_high * x_high - taken) + (a_high * (x - x_high) + (a - a_high) * x);
  }
}

// `A x − offset` and `|A||x|`.
template <class T>
__attribute__((noinline)) void sum_rows_exactly(const Block<T>& block, const T* x,
                                                const PerRow<T>& offset, PerRow<T>& value,
                                                PerRow<T>& magnitude) {
  PerRow<double> highs, lows, sizes;
  with_width<double>(block.d, [&](auto width) {
    constexpr int W = decltype(width)::value, R = min(W, 4);
    using V = Vector<double, W>;
    const Index last = block.d - W;
    const V tail = masked<double>(load_as_double<W>(x + last), last_lanes<double, W>(block.d));
    auto along = [&](Index first, auto add) __attribute__((always_inline)) {
      const T* const* rows = block.rows + first;
      for (Index j = 0; j < last; j += W) {
        const V of_x = load_as_double<W>(x + j);
        UNROLLED for (int r = 0; r < R; ++r) add(r, rows[r] + j, of_x);
      }
      UNROLLED for (int r = 0; r < R; ++r) add(r, rows[r] + last, tail);
    };
    for (Index i = 0; i < block.padded; i += W) {
      V high[W / R], low[W / R], size[W / R];
      UNROLLED for (int group = 0; group < W / R; ++group) {
        V sum[R] = {}, of_sizes[R] = {};
        along(i + group * R, [&](int r, const T* entries, V of_x) {
          block.prefetch(entries);
          const V term = load_as_double<W>(entries) * of_x;
          of_sizes[r] += absolute<double>(term);
          if constexpr (sizeof(T) == 4) sum[r] += term;
        });
        size[group] = fold_all<double, R>(of_sizes), high[group] = fold_all<double, R>(sum);
      }
      store(sizes.at + i, fold_all<double, W / R>(size));
      if constexpr (sizeof(T) == 8) {
        UNROLLED for (int group = 0; group < W / R; ++group) {
          const double* own = sizes.at + i + group * R;
          V sum[R], rest[R] = {};
          UNROLLED for (int r = 0; r < R; ++r) sum[r] = splat<W>(kHeadroom * own[r]);
          along(i + group * R, [&](int r, const T* entries, V of_x) {
            add_product(sum[r], rest[r], load<W>(entries), of_x);
          });
          UNROLLED for (int r = 0; r < R; ++r) sum[r] -= kHeadroom * own[r];
          high[group] = fold_all<double, R>(sum), low[group] = fold_all<double, R>(rest);
        }
        store(lows.at + i, fold_all<double, W / R>(low));
      }
      store(highs.at + i, fold_all<double, W / R>(high));
    }
  });
  for (Index i = 0; i < block.padded; ++i) {
    const double difference = highs.at[i] - offset.at[i];
    value.at[i] = T(sizeof(T) == 8 ? difference + lows.at[i] : difference);
    magnitude.at[i] = T(sizes.at[i]);
  }
}

// Adds `A'y` to the first two of three rows of d sums, and `|A|'|y|` to the third.
template <class T>
__attribute__((noinline)) void sum_columns_exactly(const Block<T>& block, const PerRow<T>& y,
                                                   double* sums) {
  const Index d = block.d;
  PerRow<double> wide;
  for (Index i = 0; i < block.padded; ++i) wide.at[i] = y.at[i];
  with_width<double>(d, [&](auto width) {
    constexpr int W = decltype(width)::value;
    using V = Vector<double, W>;
    const Index vectors = round_up(d, W) / W;
    in_groups<4>(0, vectors, [&](auto group, Index first) {
      constexpr int G = decltype(group)::value;
      V high[G] = {}, low[G] = {}, size[G] = {};
      Index column[G];
      UNROLLED for (int g = 0; g < G; ++g) column[g] = min((first + g) * W, d - W);
      for (Index i = 0; i < block.count; ++i) {
        UNROLLED for (int g = 0; g < G; ++g) {
          block.template prefetch<2>(block.rows[i] + column[g]);
          const V term = load_as_double<W>(block.rows[i] + column[g]) * wide.at[i];
          size[g] += absolute<double>(term);
          if constexpr (sizeof(T) == 4) high[g] += term;
        }
      }
      if constexpr (sizeof(T) == 8) {
        UNROLLED for (int g = 0; g < G; ++g) high[g] = kHeadroom * size[g];
        for (Index i = 0; i < block.count; ++i) {
          UNROLLED for (int g = 0; g < G; ++g)
            add_product(high[g], low[g], load<W>(block.rows[i] + column[g]), splat<W>(y.at[i]));
        }
        UNROLLED for (int g = 0; g < G; ++g) high[g] -= kHeadroom * size[g];
      }
      UNROLLED for (int g = 0; g < G; ++g) {
        const auto own = last_lanes<double, W>(first + g == vectors - 1 ? d : W);
        double* to = sums + column[g];
        V sum = load<W>(to), rest = load<W>(to + d) + masked<double>(low[g], own);
        add_exactly(sum, rest, masked<double>(high[g], own));
        store(to, sum), store(to + d, rest);
        add_to<double>(to + 2 * d, masked<double>(size[g], own));
      }
    });
  });
}

// Writes `A'y − offset` to a result, and `|A|'|y|` to the next.
template <class T>
void finish_columns(const Member& member, const Plan& plan, double* sums, const T* offset,
                    int place) {
  const Index d = member.d;
  for (Index part = 1; part < plan.parts; ++part) {
    const double* other = sums + part * plan.sums;
    for (Index j = 0; j < d; ++j) add_exactly(sums[j], sums[d + j], other[j]);
    for (Index j = d; j < 3 * d; ++j) sums[j] += other[j];
  }
  for (Index j = 0; j < d; ++j)
    result<T>(member, place)[j] = T((sums[j] - (offset ? offset[j] : 0)) + sums[d + j]);
  narrow(result<T>(member, place + 1), sums + 2 * d, d);
}

template <class T>
struct ExactRowSums {
  enum { kX = 2, kOffset };

  static Plan plan(const Member& member) { return plan_rows(member, member.n, 0); }

  static void add(const Member& member, Task task, double*) {
    for_each_block<T>(member, task, [&](const Block<T>& block) {
      PerRow<T> value, magnitude;
      const PerRow<T> offset = block.read(operand<T>(member, kOffset));
      sum_rows_exactly(block, operand<T>(member, kX), offset, value, magnitude);
      block.write(result<T>(member, 0), value), block.write(result<T>(member, 1), magnitude);
    });
  }

  static void finish(const Member&, const Plan&, double*) {}
};

template <class T>
struct ExactColumnSums {
  enum { kY = 2, kOffset };

  static Plan plan(const Member& member) { return plan_rows(member, member.n, 3 * member.d); }

  static void add(const Member& member, Task task, double* sums) {
    for_each_block<T>(member, task, [&](const Block<T>& block) {
      sum_columns_exactly(block, block.read(operand<T>(member, kY)), sums);
    });
  }

  static void finish(const Member& member, const Plan& plan, double* sums) {
    finish_columns(member, plan, sums, operand<T>(member, kOffset), 0);
  }
};

}  // namespace
}  // namespace fastquartic
