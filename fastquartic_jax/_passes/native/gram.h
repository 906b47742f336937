// The pass of gram.py. It forms the lower half, from one block of scaled rows at a time.
#pragma once

#include "blocks.h"
#include "tile.h"

namespace fastquartic {
namespace {

// If it `kIsSigned`, the rows of negative weight follow the others, and are subtracted.
template <class T, bool kIsSigned>
struct Gram {
  enum { kScale = 2, kWeights, kColumnScale, kSample, kBasis };
  static constexpr Index kMostSums = 1 << 20, kMostTasks = 16, kColumnsASlice = 96;

  // The basis comes transposed, and with its rows padded to whole vectors. So does the result.
  static Index size_of(const Member& member) {
    return member.operands[kBasis] ? member.lengths[kBasis] : member.d;
  }

  static Index side_of(Index size) { return round_up(size, size > 8 ? 16 : 8); }

  static Plan plan(const Member& member) {
    const Index rows = member.operands[kSample] ? member.lengths[kSample] : member.n;
    const Index size = size_of(member), side = side_of(size);
    const bool has_basis = member.operands[kBasis];
    Plan plan{rows, rows * (member.d + 8) * (1 + size / 16), side * side};
    const Index room = has_basis ? max(4 * kMostSums / plan.sums, 2) : kMostSums / plan.sums;
    const Index most = min(min(plan.work / (2 * kPartWork), rows / kMostRows), room);
    while (2 * plan.parts <= min(most, kMostTasks)) plan.parts *= 2;
    // Each slice scales the rows again, and would change their basis again.
    if (!has_basis) plan.slices = max(min(kMostTasks / 2 / plan.parts, size / kColumnsASlice), 1);
    plan.scratch = kMostRows * (padded_length<T>(member.d) + padded_length<T>(size)) * sizeof(T);
    return plan;
  }

  static void add(const Member& member, Task task, double* sums) {
    const Index size = size_of(member), side = side_of(size);
    const T* basis = operand<T>(member, kBasis);
    // The slices are bands of rows with equal shares of the triangle.
    auto edge = [&](Index slice) {
      return min(round_up(Index(size * root(double(slice) / task.slices)), 16), size);
    };
    const Index top = edge(task.slice), bottom = edge(task.slice + 1);
    const Index columns = basis ? member.d : bottom;
    T* scaled = static_cast<T*>(member.scratch);
    T* images = basis ? scaled + kMostRows * padded_length<T>(member.d) : scaled;
    auto work = [&](const Block<T>& block) {
      const PerRow<T> weights = block.read(operand<T>(member, kWeights));
      for (int sign = 1; sign >= (kIsSigned ? -1 : 1); sign -= 2) {
        const Index count = pack(member, block, weights, sign, columns, scaled);
        if (basis) change_basis(scaled, count, member.d, basis, size, images);
        if (count) add_band(images, count, sign, padded_length<T>(bottom), top, bottom, side, sums);
      }
    };
    if (top < bottom)
      for_each_block<T>(member, task, work, operand<std::int32_t>(member, kSample), kMostRows);
  }

  // The leading columns of the rows whose weight is not 0, scaled; and how many those are.
  static Index pack(const Member& member, const Block<T>& block, const PerRow<T>& weights, T sign,
                    Index columns, T* to) {
    const PerRow<T> scale = block.read(operand<T>(member, kScale), 1);
    PerRow<T> factor;
    for (Index i = 0; i < block.padded; ++i) {
      const T weight = sign * weights.at[i];
      factor.at[i] = scale.at[i] * root(kIsSigned && weight < 0 ? 0 : weight);
    }
    const T* column_scale = operand<T>(member, kColumnScale);
    const Index length = padded_length<T>(columns);
    Index count = 0;
    with_width<T>(columns, [&](auto width) {
      constexpr int W = decltype(width)::value;
      for (Index i = 0; i < block.count; ++i) {
        if (factor.at[i] == 0) continue;
        const T *row = block.rows[i], own = factor.at[i];
        T* packed = to + count++ * length;
        auto scale_at = [&](Index j) {
          block.prefetch(row + j);
          store(packed + j, load<W>(row + j) * load<W>(column_scale + j) * own);
        };
        for (Index j = 0; j < columns - W; j += W) scale_at(j);
        scale_at(columns - W);
      }
    });
    return count;
  }

  // A tile may reach into a row's padding, and below the last row. Those sums are never read.
  static void change_basis(const T* rows, Index count, Index d, const T* basis, Index size, T* to) {
    const Index from_length = padded_length<T>(d), length = padded_length<T>(size);
    with_width<T>(size, [&](auto width) {
      constexpr int W = decltype(width)::value, R = kTileRows<W>;
      in_groups<3>(0, size / W, [&](auto group, Index first) {
        constexpr int G = decltype(group)::value;
        for (Index i = 0; i < count; i += R) {
          Tile<T, W, R, G> tile;
          tile.add(d, rows + i * from_length, 1, from_length, basis + first * W, size);
    UNROLLED for (int r = 0; r < R; ++r) {
            UNROLLED for (int g = 0; g < G; ++g)
              store(to + (i + r) * length + (first + g) * W, tile.sums[r][g]);
          }
        }
      });
    });
  }

  static void add_band(const T* rows, Index count, T sign, Index length, Index top, Index bottom,
                       Index side, double* sums) {
    with_width<T>(2 * bottom - 1, [&](auto width) {
      constexpr int W = decltype(width)::value, R = kTileRows<W>, kPanel = 3;
      for (Index panel = 0; panel * W < bottom; panel += kPanel) {
        for (Index i = max(top, panel * W / R * R); i < bottom; i += R) {
          const Index end = min(panel + kPanel, round_up(min(i + R, bottom), W) / W);
          in_groups<kPanel>(panel, end, [&](auto group, Index first) {
            constexpr int G = decltype(group)::value;
            Tile<T, W, R, G> tile;
            tile.add(count, rows + i, length, 1, rows + first * W, length);
            UNROLLED for (int r = 0; r < R; ++r) {
              UNROLLED for (int g = 0; g < G; ++g)
                add_to<T>(sums + (i + r) * side + (first + g) * W, kIsSigned ? sign * tile.sums[r][g] : tile.sums[r][g]);
            }
          });
        }
      }
    });
  }

  static void finish(const Member& member, const Plan& plan, double* sums) {
    const Index size = size_of(member), side = side_of(size);
    T* gram = result<T>(member, 0);
    for (Index i = 0; i < size; ++i) {
      for (Index part = 1; part < plan.parts; ++part)
        for (Index j = 0; j <= i; ++j) sums[i * side + j] += sums[part * plan.sums + i * side + j];
      narrow(gram + i * size, sums + i * side, i + 1);
    }
    for (Index band = 0; band < size; band += 16)
      for (Index j = 0; j < min(band + 16, size); ++j)
        for (Index i = max(band, j + 1); i < min(band + 16, size); ++i)
          gram[j * size + i] = gram[i * size + j];
  }
};

}  // namespace
}  // namespace fastquartic
