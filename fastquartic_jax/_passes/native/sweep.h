// A sweep takes the image of a vector, works on it row by row, and pulls some results back.
// Members that share A take their products together, as products of matrices.
#pragma once

#include "blocks.h"
#include "tile.h"

namespace fastquartic {
namespace {

constexpr int kNoOperand = kMostOperands - 1;

// `Rows` has the places of its vector and its sample among the operands, the number of its pulls,
// and `work`, which turns a block's image into what is pulled back. The pulls are the first sums.
// If it `kIsLinear`, a vector of zeros gives zeros.
template <class T, class Rows>
struct Sweep : Rows {
  static constexpr int M = Rows::kPulls, W = kWidest<T>, R = kTileRows<W>;
  static constexpr bool kHasImage = Rows::kVector != kNoOperand;
  static constexpr Index kRows = 96;  // of a block that members share: whole tiles, at any width

  static Plan plan(const Member& member) {
    const Index rows = sample_of(member) ? member.lengths[Rows::kSample] : member.n;
    Plan plan = plan_rows(member, rows, M * member.d + Rows::kOwnSums);
    plan.shared_scratch = (2 * kRows + R) * padded_length<T>(member.d) * sizeof(T);
    return plan;
  }

  static void add(const Member& member, Task task, double* sums) {
    if (is_idle(member)) return clear(result<T>(member, 0), task);
    auto work = [&](const Block<T>& block) {
      PerRow<T> y[max(M, 1)];
      if constexpr (kHasImage) {
        PerRow<T> image = sum_rows<kProduct>(block, operand<T>(member, Rows::kVector));
        Rows::work(member, block, image, y, sums);
        if constexpr (M > 0) sum_columns<kProduct, M>(block, y, sums);
      } else {
        Rows::work(member, block, y[0], y, sums);
        if (!is_zero(y[0].at, block.count)) sum_columns<kProduct, M, 1>(block, y, sums);
      }
    };
    for_each_block<T>(member, task, work, sample_of(member));
  }

  // Each member's sums lie `apart` from the last one's.
  static bool add_together(const Member* members, Index count, Task task, double* sums,
                           Index apart) {
    const Member& first = members[0];
    Index moving[kMostTogether], size = 0;
    for (Index k = 0; k < count; ++k) {
      for (const int place : {0, 1, int(Rows::kSample)})
        if (members[k].operands[place] != first.operands[place]) return false;
      if (!is_idle(members[k])) moving[size++] = k;
      else clear(result<T>(members[k], 0), task);
    }
    const Index d = first.d, length = padded_length<T>(d);
    T *rows = static_cast<T*>(first.scratch), *columns = rows + kRows * length;
    T* vectors = columns + kRows * length;
    auto work = [&](const Block<T>& block) {
      pack(block, rows, length, columns);
      for (const Index* some = moving; some < moving + size; some += R) {
        const Index present = min(R, moving + size - some);
        PerRow<T> images[R], y[R][max(M, 1)];
        if constexpr (kHasImage) {
          for (Index r = 0; r < R; ++r) {
            const T* x = operand<T>(members[some[min(r, present - 1)]], Rows::kVector);
            __builtin_memcpy(vectors + r * length, x, d * sizeof(T));
          }
          multiply(vectors, length, d, columns, kRows, block.padded, images[0].at, kMostRows);
        }
        for (Index r = 0; r < present; ++r)
          Rows::work(members[some[r]], block, images[r], y[r], sums + some[r] * apart);
        for (Index r = present; r < R; ++r) __builtin_memset(y[r], 0, sizeof y[r]);
        for (int m = 0; m < M; ++m) {
          multiply(y[0][m].at, M * kMostRows, block.count, rows, length, d, vectors, length);
          for (Index r = 0; r < present; ++r) {
            double* own = sums + some[r] * apart + m * d;
            for (Index j = 0; j < d; ++j) own[j] += vectors[r * length + j];
          }
        }
      }
    };
    if (size) for_each_block<T>(first, task, work, sample_of(first), kRows);
    return true;
  }

  static void finish(const Member& member, const Plan& plan, double* sums) {
    add_parts(plan, sums);
    if (M) narrow(result<T>(member, kHasImage), sums, M * member.d);
    if (Rows::kOwnSums) narrow(result<T>(member, 2), sums + M * member.d, Rows::kOwnSums);
  }

 private:
  static const std::int32_t* sample_of(const Member& member) {
    return operand<std::int32_t>(member, Rows::kSample);
  }

  static bool is_idle(const Member& member) {
    return Rows::kIsLinear && is_zero(operand<T>(member, Rows::kVector), member.d);
  }

  // The block as it is, for the pulls, and transposed, for the images.
  static void pack(const Block<T>& block, T* rows, Index length, T* columns) {
    for (Index i = 0; M && i < block.count; ++i) {
      __builtin_memcpy(rows + i * length, block.rows[i], block.d * sizeof(T));
      for (Index j = block.d; j < length; ++j) rows[i * length + j] = 0;
    }
    for (Index i = 0; kHasImage && i < block.padded; i += 8)
      for (Index j = 0; j < block.d; ++j) {
    UNROLLED for (int r = 0; r < 8; ++r) columns[j * kRows + i + r] = block.rows[i + r][j];
      }
  }

  // R rows of `a b`, to whole vectors.
  static void multiply(const T* a, Index a_row, Index depth, const T* b, Index b_row, Index width,
                       T* to, Index to_row) {
    in_groups<3>(0, round_up(width, W) / W, [&](auto group, Index first) {
      constexpr int G = decltype(group)::value;
      Tile<T, W, R, G> tile;
      tile.add(depth, a, 1, a_row, b + first * W, b_row);
      UNROLLED for (int r = 0; r < R; ++r) {
        UNROLLED for (int g = 0; g < G; ++g) store(to + r * to_row + (first + g) * W, tile.sums[r][g]);
      }
    });
  }
};

// What a sweep is like unless it says otherwise.
struct UsualRows {
  static constexpr int kVector = kNoOperand, kSample = kNoOperand, kPulls = 1, kOwnSums = 0;
  static constexpr bool kIsLinear = false;
};

}  // namespace
}  // namespace fastquartic
