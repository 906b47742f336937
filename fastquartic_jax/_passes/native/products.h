// The passes of products.py. Operands and results come in the order of its definitions.
#pragma once

#include "blocks.h"

namespace fastquartic {
namespace {

template <class T, Term kTerm>
struct RowSums {
  enum { kX = 2, kOwn };

  static Plan plan(const Member& member) { return plan_rows(member, member.n, 0); }

  static void add(const Member& member, Task task, double*) {
    const T* x = operand<T>(member, kX);
    if (kTerm == kProduct && is_zero(x, member.d)) return clear(result<T>(member, 0), task);
    for_each_block<T>(member, task, [&](const Block<T>& block) {
      if constexpr (kTerm == kSquare) {
        const PerRow<T> own = block.read(operand<T>(member, kOwn), 1);
        block.write(result<T>(member, 0), sum_rows<kTerm>(block, x, own.at));
      } else {
        block.write(result<T>(member, 0), sum_rows<kTerm>(block, x));
      }
    });
  }

  static void finish(const Member&, const Plan&, double*) {}
};

template <class T, Term kTerm>
struct ColumnSums {
  enum { kY = 2, kOwn };

  static Plan plan(const Member& member) { return plan_rows(member, member.n, member.d); }

  static void add(const Member& member, Task task, double* sums) {
    for_each_block<T>(member, task, [&](const Block<T>& block) {
      const PerRow<T> y = block.read(operand<T>(member, kY));
      if (kTerm == kProduct && is_zero(y.at, block.count)) return;
      sum_columns<kTerm, 1, 1>(block, &y, sums, operand<T>(member, kOwn));
    });
  }

  static void finish(const Member& member, const Plan& plan, double* sums) {
    add_parts(plan, sums);
    narrow(result<T>(member, 0), sums, member.d);
  }
};

template <class T>
struct NormalProduct {
  enum { kScale = 2, kX, kB, kPerUnit, kWeights, kSample };

  static Plan plan(const Member& member) {
    const Index rows = member.operands[kSample] ? member.lengths[kSample] : member.n;
    return plan_rows(member, rows, member.d);
  }

  static void add(const Member& member, Task task, double* sums) {
    auto work = [&](const Block<T>& block) {
      const PerRow<T> scale = block.read(operand<T>(member, kScale), 1);
      const PerRow<T> b = block.read_times(operand<T>(member, kB), operand<T>(member, kPerUnit));
      const PerRow<T> weights = block.read(operand<T>(member, kWeights), 1);
      PerRow<T> y = sum_rows<kProduct>(block, operand<T>(member, kX));
      for (Index i = 0; i < block.padded; ++i)
        y.at[i] = weights.at[i] * (scale.at[i] * (y.at[i] - b.at[i]));
      block.write(result<T>(member, 0), y);
      for (Index i = 0; i < block.padded; ++i) y.at[i] *= scale.at[i];
      sum_columns<kProduct, 1>(block, &y, sums);
    };
    for_each_block<T>(member, task, work, operand<std::int32_t>(member, kSample));
  }

  static void finish(const Member& member, const Plan& plan, double* sums) {
    add_parts(plan, sums);
    narrow(result<T>(member, 1), sums, member.d);
  }
};

}  // namespace
}  // namespace fastquartic
