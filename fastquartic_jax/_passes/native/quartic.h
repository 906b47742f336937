// The passes of quartic.py, which hard-wire the power 4.
#pragma once

#include "exact.h"
#include "sweep.h"

namespace fastquartic {
namespace {

template <class T>
struct Start : UsualRows {
  enum { kScale = 2, kVector, kB, kPerUnit };

  static void work(const Member& member, const Block<T>& block, PerRow<T>& e, PerRow<T>* slope,
                   double*) {
    const PerRow<T> scale = block.read(operand<T>(member, kScale), 1);
    const PerRow<T> b = block.read_times(operand<T>(member, kB), operand<T>(member, kPerUnit));
    for (Index i = 0; i < block.padded; ++i) {
      e.at[i] = scale.at[i] * (e.at[i] - b.at[i]);
      slope->at[i] = 4 * e.at[i] * e.at[i] * e.at[i] * scale.at[i];
    }
    block.write(result<T>(member, 0), e);
  }
};

template <class T>
struct Step : UsualRows {
  enum { kScale = 2, kVector, kResidual, kCubes };
  static constexpr int kPulls = 3, kOwnSums = 3;
  static constexpr bool kIsLinear = true;

  static void work(const Member& member, const Block<T>& block, PerRow<T>& image, PerRow<T>* y,
                   double* sums) {
    constexpr int W = kWidest<T>;
    using V = Vector<T, W>;
    const T *row_scale = operand<T>(member, kScale), *row_cubes = operand<T>(member, kCubes);
    PerRow<T> scale, residual, cubes;
    block.read_into(residual, operand<T>(member, kResidual));
    if (row_scale) block.read_into(scale, row_scale);
    if (row_cubes) block.read_into(cubes, row_cubes);
    V line[3] = {};
    for (Index i = 0; i < block.padded; i += W) {
      const V s = row_scale ? load<W>(scale.at + i) : splat<W>(T(1)), e = load<W>(residual.at + i);
      const V t = s * load<W>(image.at + i), cube = row_cubes ? load<W>(cubes.at + i) : V{};
      const V terms[3] = {(e + cube * T(0.5)) * e * t, (e + cube * T(0.25)) * t * t, t * t * t};
      store(image.at + i, t);
    UNROLLED for (int k = 0; k < 3; ++k) {
        store(y[k].at + i, s * terms[k]);
        line[k] = multiply_add<T>(terms[k], t, line[k]);
      }
    }
    block.write(result<T>(member, 0), image);
    UNROLLED for (int k = 0; k < 3; ++k) sums[3 * member.d + k] += total<T>(line[k]);
  }
};

template <class T>
struct Evaluation {
  enum { kScale = 2, kX, kB, kPerUnit, kOffset };
  static constexpr int kMoments = 5;  // beside Σe⁴, which is in two parts

  static Plan plan(const Member& member) {
    return plan_rows(member, member.n, 3 * member.d + 2 + kMoments);
  }

  static void add(const Member& member, Task task, double* sums) {
    constexpr int W = kWidest<T>;
    constexpr T kRoundoff = sizeof(T) == 4 ? 0x1p-24 : 0x1p-53;
    using V = Vector<T, W>;
    double* moments = sums + 3 * member.d;
    for_each_block<T>(member, task, [&](const Block<T>& block) {
      const PerRow<T> scale = block.read(operand<T>(member, kScale), 1);
      const PerRow<T> b = block.read_times(operand<T>(member, kB), operand<T>(member, kPerUnit));
      PerRow<T> residual, magnitude, slope;
      sum_rows_exactly(block, operand<T>(member, kX), b, residual, magnitude);
      V high = {}, low = {}, moment[kMoments] = {};
      for (Index i = 0; i < block.padded; i += W) {
        const V s = load<W>(scale.at + i), e = s * load<W>(residual.at + i), size = absolute<T>(e);
        const V m = s * (load<W>(magnitude.at + i) + absolute<T>(load<W>(b.at + i)));
        const V g = kRoundoff * m, square = e * e;
        store(residual.at + i, e), store(slope.at + i, s * (4 * e * square));
        add_exactly(high, low, square * square);
        moment[0] += g * size * square, moment[1] += g * g * square, moment[2] += g * g * g * size;
        moment[3] += g * g * g * g, moment[4] += m;
      }
      block.write(result<T>(member, 0), residual);
      sum_columns_exactly(block, slope, sums);
      add_lanes_exactly<T>(moments, high, low);
      UNROLLED for (int k = 0; k < kMoments; ++k) moments[2 + k] += total<T>(moment[k]);
    });
  }

  static void finish(const Member& member, const Plan& plan, double* sums) {
    finish_columns(member, plan, sums, operand<T>(member, kOffset), 1);
    double* moments = sums + 3 * member.d;
    for (Index part = 1; part < plan.parts; ++part) {
      const double* other = moments + part * plan.sums;
      add_exactly(moments[0], moments[1], other[0]);
      for (int k = 1; k < 2 + kMoments; ++k) moments[k] += other[k];
    }
    moments[1] = joined(moments);
    narrow(result<T>(member, 3), moments + 1, 1 + kMoments);
  }
};

}  // namespace
}  // namespace fastquartic
