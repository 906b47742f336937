// A pass goes through A in blocks of rows that stay in the first cache, so it reads A once however
// many products it takes. Sums run for one block in A's dtype, and go on in float64.
#pragma once

#include "vectors.h"

namespace fastquartic {
namespace {

constexpr Index kMostRows = 128, kRowMultiple = 16, kBlockBytes = 1 << 13;
constexpr Index kPartWork = 1 << 16, kMostParts = 64;

template <class T>
const T* operand(const Member& member, int place) {
  return static_cast<const T*>(member.operands[place]);
}

template <class T>
T* result(const Member& member, int place) {
  return static_cast<T*>(member.results[place]);
}

// A number for each row of a block.
template <class T>
struct PerRow {
  alignas(64) T at[kMostRows];
};

template <class T>
struct Block {
  const T* rows[kMostRows];    // an absent row, and each up to `padded`, is a row of zeros
  const std::int32_t* sample;  // if not null, the rows' places in A; n or more stands for none
  Index first, count, padded, n, d;
  Index ahead;  // bytes to the next block

  // The rows' entries of an n-vector, or `otherwise` if it is null.
  PerRow<T> read(const T* vector, T otherwise = 0) const {
    PerRow<T> own;
    read_into(own, vector, otherwise);
    return own;
  }

  INLINE void read_into(PerRow<T>& own, const T* vector, T otherwise = 0) const {
    if (!vector) {
      for (Index i = 0; i < count; ++i) own.at[i] = otherwise;
    } else if (sample) {
      for (Index i = 0; i < count; ++i) own.at[i] = sample[i] < n ? vector[sample[i]] : 0;
    } else {
      copy(own.at, vector + first);
    }
    for (Index i = count; i < padded; ++i) own.at[i] = 0;
  }

  PerRow<T> read_times(const T* vector, const T* multiple) const {
    PerRow<T> own = read(vector);
    for (Index i = 0; multiple && i < padded; ++i) own.at[i] *= *multiple;
    return own;
  }

  void write(T* vector, const PerRow<T>& own) const { copy(vector + first, own.at); }

  // A block's first product brings the next block to the first cache. A second product, which
  // would leave memory idle, brings the one after that to the second cache.
  template <int kBlocks = 1>
  INLINE void prefetch(const T* entry) const {
    const auto address = reinterpret_cast<std::uintptr_t>(entry) + kBlocks * ahead;
    __builtin_prefetch(reinterpret_cast<void*>(address), 0, 4 - kBlocks);
  }

 private:
  INLINE void copy(T* to, const T* from) const {
    Index i = 0;
    for (; i + kWidest<T> <= count; i += kWidest<T>) store(to + i, load<kWidest<T>>(from + i));
    for (; i < count; ++i) to[i] = from[i];
  }
};

// The first two operands of a pass are A and the mask of its present rows.
template <class T, class Work>
INLINE void for_each_block(const Member& member, Task task, Work work,
                           const std::int32_t* sample = nullptr, Index size = 0) {
  const T *A = operand<T>(member, 0), *zeros = static_cast<const T*>(member.zeros);
  const bool* present = operand<bool>(member, 1);
  const Index n = member.n, d = member.d, row_bytes = d * sizeof(T);
  if (!size) size = min(round_up(kBlockBytes / row_bytes + 1, kRowMultiple), kMostRows);
  Block<T> block;
  block.n = n, block.d = d, block.ahead = sample ? 0 : size * row_bytes;
  for (Index first = task.first; first < task.last; first += size) {
    const Index count = min(size, task.last - first);
    block.first = first, block.count = count, block.padded = round_up(count, kRowMultiple);
    block.sample = sample ? sample + first : nullptr;
    if (sample || present) {
      for (Index i = 0; i < count; ++i) {
        const Index row = sample ? sample[first + i] : first + i;
        block.rows[i] = row < n && (!present || present[row]) ? A + row * d : zeros;
      }
    } else {
      for (Index i = 0; i < count; ++i) block.rows[i] = A + (first + i) * d;
    }
    for (Index i = count; i < block.padded; ++i) block.rows[i] = zeros;
    for (Index i = first + size; sample && i < min(first + 2 * size, task.last); ++i)
      for (Index j = 0; sample[i] < n && j < d; j += 64 / sizeof(T))
        __builtin_prefetch(A + sample[i] * d + j, 0, 2);
    work(block);
  }
}

Plan plan_rows(const Member& member, Index rows, Index sums) {
  const Index work = rows * (member.d + 8), parts = min(work / kPartWork, rows / kRowMultiple);
  // A few long rows are worth two parts, but not the sums of many.
  return {rows, work, sums, max(min(parts, max(min(rows / kMostRows, kMostParts), 2)), 1)};
}

// Into the first part.
void add_parts(const Plan& plan, double* sums) {
  for (Index part = 1; part < plan.parts; ++part)
    for (Index k = 0; k < plan.sums; ++k) sums[k] += sums[part * plan.sums + k];
}

template <class T>
void narrow(T* to, const double* sums, Index count) {
  for (Index k = 0; k < count; ++k) to[k] = T(sums[k]);
}

// A batch's members that have ended go round with steps of 0, which then cost nothing.
template <class T>
bool is_zero(const T* vector, Index count) {
  for (Index k = 0; k < count; ++k)
    if (vector[k] != 0) return false;
  return true;
}

template <class T>
void clear(T* vector, Task task) {
  for (Index i = task.first; i < task.last; ++i) vector[i] = 0;
}

enum Term { kProduct, kMagnitude, kSquare };  // a x, |a x|, (a x own)²

template <Term kTerm, class T, class V>
INLINE V add_term(V a, V x, [[maybe_unused]] V own, V sum) {
  if constexpr (kTerm == kMagnitude) return sum + absolute<T>(a * x);
  if constexpr (kTerm == kSquare) a = x = a * x * own;
  return multiply_add<T>(a, x, sum);
}

// For each row, the sum of its terms. `own` has an entry for each row.
template <Term kTerm, class T>
__attribute__((noinline)) PerRow<T> sum_rows(const Block<T>& block, const T* x,
                                             const T* own = nullptr) {
  PerRow<T> sums;
  with_width<T>(block.d, [&](auto width) {
    constexpr int W = decltype(width)::value, R = min(W, 4);
    using V = Vector<T, W>;
    const Index last = block.d - W;
    const V tail = masked<T>(load<W>(x + last), last_lanes<T, W>(block.d));
    for (Index i = 0; i < block.padded; i += W) {
      V folded[W / R];
  UNROLLED for (int group = 0; group < W / R; ++group) {
        const T* const* rows = block.rows + i + group * R;
        V sum[R] = {}, scale[R] = {};
        if constexpr (kTerm == kSquare) {
          UNROLLED for (int r = 0; r < R; ++r) scale[r] = splat<W>(own[i + group * R + r]);
        }
        auto add = [&](Index j, V of_x) {
          UNROLLED for (int r = 0; r < R; ++r) {
            block.prefetch(rows[r] + j);
            sum[r] = add_term<kTerm, T>(load<W>(rows[r] + j), of_x, scale[r], sum[r]);
          }
        };
        for (Index j = 0; j < last; j += W) add(j, load<W>(x + j));
        add(last, tail);
        folded[group] = fold_all<T, R>(sum);
      }
      store(sums.at + i, fold_all<T, W / R>(folded));
    }
  });
  return sums;
}

// For each of M vectors y and each column, adds the sum of its terms to one of M rows of d sums.
// `own` has an entry for each column. `kProducts` is 1 if this is the block's only product.
template <Term kTerm, int M, int kProducts = 2, class T>
__attribute__((noinline)) void sum_columns(const Block<T>& block, const PerRow<T>* y, double* sums,
                                           const T* own = nullptr) {
  const Index d = block.d;
  with_width<T>(d, [&](auto width) {
    constexpr int W = decltype(width)::value;
    using V = Vector<T, W>;
    const Index vectors = round_up(d, W) / W;
    in_groups<(M == 1 || kRegisters > 16 ? 4 : 3)>(0, vectors, [&](auto size, Index first) {
      // Two rows at a time, if one has too few sums to hide an addition's latency.
      constexpr int G = decltype(size)::value, R = G * M <= 4 ? 2 : 1;
      V sum[R][M][G] = {}, scale[G] = {};
      Index column[G];
      UNROLLED for (int g = 0; g < G; ++g) {
        column[g] = g < G - 1 ? (first + g) * W : min((first + g) * W, d - W);
        if constexpr (kTerm == kSquare) scale[g] = load<W>(own + column[g]);
      }
      for (Index i = 0; i < block.count; i += R) {
        UNROLLED for (int r = 0; r < R; ++r) {
          UNROLLED for (int g = 0; g < G; ++g) {
            const V a = load<W>(block.rows[i + r] + column[g]);
            block.template prefetch<kProducts>(block.rows[i + r] + column[g]);
            UNROLLED for (int k = 0; k < M; ++k)
              sum[r][k][g] = add_term<kTerm, T>(a, splat<W>(y[k].at[i + r]), scale[g], sum[r][k][g]);
          }
        }
      }
      UNROLLED for (int k = 0; k < M; ++k) {
        UNROLLED for (int g = 0; g < G; ++g) {
          V both = R == 1 ? sum[0][k][g] : sum[0][k][g] + sum[R - 1][k][g];
          if (first + g == vectors - 1) both = masked<T>(both, last_lanes<T, W>(d));
          add_to<T>(sums + k * d + column[g], both);
        }
      }
    });
  });
}

}  // namespace
}  // namespace fastquartic
