// The pass of sparse.py. Its first operand has the same few entries in each row.
#pragma once

#include "blocks.h"

namespace fastquartic {
namespace {

template <class T>
struct SparseNormalProduct {
  enum { kColumns = 1, kX };
  static constexpr int kRuns = 3;

  // Each part has a sum for every column, which must cost little beside its entries.
  static Plan plan(const Member& member) {
    const Index entries = member.n * member.d, columns = member.lengths[kX];
    Plan plan{member.n, 4 * entries, columns};
    const Index most = min(min(plan.work / kPartWork, entries / (8 * columns)), kMostParts);
    while (2 * plan.parts <= most) plan.parts *= 2;
    return plan;
  }

  static void add(const Member& member, Task task, double* sums) {
    member.d == 2 ? add_rows(member, Count<2>(), task, sums)
                  : add_rows(member, member.d, task, sums);
  }

  template <class Width>
  static INLINE void add_rows(const Member& member, Width width, Task task, double* sums) {
    const T *values = operand<T>(member, 0), *x = operand<T>(member, kX);
    const std::uint32_t* columns = operand<std::uint32_t>(member, kColumns);
    const Index last = member.lengths[kX] - 1;  // no index may lead outside the arrays
    auto add_row = [&](Index row) {
      const Index first = row * width;
      T image = 0;
      for (Index k = 0; k < width; ++k)
        image += values[first + k] * x[min(columns[first + k], last)];
      for (Index k = 0; k < width; ++k)
        sums[min(columns[first + k], last)] += values[first + k] * image;
    };
    // Neighbouring rows tend to share a column, and each would wait for the last one's sum.
    const Index run = (task.last - task.first) / kRuns;
    for (Index row = task.first; row < task.first + run; ++row) {
    UNROLLED for (int k = 0; k < kRuns; ++k) add_row(row + k * run);
    }
    for (Index row = task.first + kRuns * run; row < task.last; ++row) add_row(row);
  }

  static void finish(const Member& member, const Plan& plan, double* sums) {
    add_parts(plan, sums);
    narrow(result<T>(member, 0), sums, plan.sums);
  }
};

}  // namespace
}  // namespace fastquartic
