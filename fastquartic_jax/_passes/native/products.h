// The passes of products.py. Operands and results come in the order of its definitions.
#pragma once

#include "sweep.h"

namespace fastquartic {
namespace {

template <class T, Term kTerm>
struct RowSums {
  enum { kX = 2, kOwn };

  static Plan plan(const Member& member) { return plan_rows(member, member.n, 0); }

  static void add(const Member& member, Task task, double*) {
    const T* x = operand<T>(member, kX);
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
      sum_columns<kTerm, 1, 1>(block, &y, sums, operand<T>(member, kOwn));
    });
  }

  static void finish(const Member& member, const Plan& plan, double* sums) {
    add_parts(plan, sums);
    narrow(result<T>(member, 0), sums, member.d);
  }
};

template <class T>
struct RowProducts : UsualRows {
  static constexpr int kVector = 2, kPulls = 0;
  static constexpr bool kIsLinear = true;

  static void work(const Member& member, const Block<T>& block, PerRow<T>& image, PerRow<T>*,
                   double*) {
    block.write(result<T>(member, 0), image);
  }
};

template <class T>
struct ColumnProducts : UsualRows {
  enum { kY = 2 };

  static void work(const Member& member, const Block<T>& block, PerRow<T>&, PerRow<T>* y, double*) {
    block.read_into(*y, operand<T>(member, kY));
  }
};

template <class T>
struct NormalProduct : UsualRows {
  enum { kScale = 2, kVector, kB, kPerUnit, kWeights, kSample };

  static void work(const Member& member, const Block<T>& block, PerRow<T>& image, PerRow<T>* y,
                   double*) {
    const PerRow<T> scale = block.read(operand<T>(member, kScale), 1);
    const PerRow<T> b = block.read_times(operand<T>(member, kB), operand<T>(member, kPerUnit));
    const PerRow<T> weights = block.read(operand<T>(member, kWeights), 1);
    for (Index i = 0; i < block.padded; ++i) {
      image.at[i] = weights.at[i] * (scale.at[i] * (image.at[i] - b.at[i]));
      y->at[i] = image.at[i] * scale.at[i];
    }
    block.write(result<T>(member, 0), image);
  }
};

template <class T>
struct ThereAndBack : UsualRows {
  static constexpr int kVector = 2;

  static void work(const Member& member, const Block<T>& block, PerRow<T>& image, PerRow<T>* y,
                   double*) {
    block.write(result<T>(member, 0), image);
    for (Index i = 0; i < block.padded; i += kWidest<T>)
      store(y->at + i, load<kWidest<T>>(image.at + i));
  }
};

}  // namespace
}  // namespace fastquartic
