// The passes of rows.py. Their first operand has a number for each row of A.
#pragma once

#include "blocks.h"
#include "exact.h"

namespace fastquartic {
namespace {

template <class T>
struct Norms {
  enum { kScale = 1, kMultiple, kCounted };
  enum { kFourth, kFourthLow, kSecond, kCount, kPeak, kSums };

  static Plan plan(const Member& member) {
    return {member.n, member.n, kSums, max(min(member.n / kPartWork, kMostParts), 1)};
  }

  static void add(const Member& member, Task task, double* sums) {
    constexpr int W = kWidest<T>;
    using V = Vector<T, W>;
    const T *entries = operand<T>(member, 0), *scale = operand<T>(member, kScale);
    const T *multiple = operand<T>(member, kMultiple), *counted = operand<T>(member, kCounted);
    const V one = splat<W>(T(1)), infinity = splat<W>(T(__builtin_inf()));
    for (Index first = task.first; first < task.last; first += 64 * W) {
      V high = {}, low = {}, second = {}, count = {}, peak = {};
      for (Index i = first; i < min(first + 64 * W, task.last); i += W) {
        auto read = [&](const T* vector) {
          if (i + W <= task.last) return load<W>(vector + i);
          T rest[W] = {};
          for (Index k = i; k < task.last; ++k) rest[k - i] = vector[k];
          return load<W>(rest);
        };
        V v = absolute<T>(read(entries));
        if (scale) v *= read(scale);
        if (multiple) v *= *multiple;
        const auto counts = (counted ? read(counted) : v) > 0;
        add_exactly(high, low, (v * v) * (v * v));
        second += counted ? masked<T>(v * v, counts) : v * v, count += masked<T>(one, counts);
        v = v == v ? v : infinity, peak = v > peak ? v : peak;
      }
      add_lanes_exactly<T>(sums + kFourth, high, low);
      sums[kSecond] += total<T>(second), sums[kCount] += total<T>(count);
      for (int k = 0; k < W; ++k) sums[kPeak] = peak[k] > sums[kPeak] ? peak[k] : sums[kPeak];
    }
  }

  static void finish(const Member& member, const Plan& plan, double* sums) {
    for (const double* other = sums + kSums; other < sums + plan.parts * kSums; other += kSums) {
      add_exactly(sums[kFourth], sums[kFourthLow], other[kFourth]);
      for (int k = kFourthLow; k < kPeak; ++k) sums[k] += other[k];
      sums[kPeak] = other[kPeak] > sums[kPeak] ? other[kPeak] : sums[kPeak];
    }
    sums[kFourthLow] = joined(sums + kFourth);
    narrow(result<T>(member, 0), sums + kFourthLow, 4);
  }
};

template <class T>
struct SpreadSample {
  enum { kKeepsAll = 1 };

  static Plan plan(const Member& member) {
    return {member.result_lengths[0], 8 * member.n, 0,
            max(min(member.n / kPartWork, kMostParts), 1)};
  }

  static void add(const Member& member, Task task, double*) {
    const Index n = member.n, size = member.result_lengths[0], run = round_up(n, size) / size;
    const T* importance = operand<T>(member, 0);
    const bool keeps_all = *operand<bool>(member, kKeepsAll);
    T* weights = result<T>(member, 1);
    for (Index i = task.first * run; i < min(task.last * run, n); ++i) weights[i] = keeps_all;
    for (Index k = task.first; k < task.last; ++k) {
      const Index first = k * run, last = min(first + run, n);
      T whole = 0, running = 0;
      for (Index i = first; i < last; ++i) whole += importance[i];
      const T goal = T(std::uint32_t(k) * 2654435769u >> 16) / 65536 * whole;
      Index row = first;
      for (Index i = first; i < last; ++i) row += (running += importance[i]) < goal;
      const bool is_drawn = !keeps_all && row < last && importance[row] > 0;
      result<std::int32_t>(member, 0)[k] = is_drawn ? row : n;
      if (is_drawn) weights[row] = whole / importance[row];
    }
  }

  static void finish(const Member&, const Plan&, double*) {}
};

template <class T>
struct SystematicSample {
  enum { kKeepsAll = 1, kWeights, kRate, kLeastChance };
  static constexpr std::int32_t kSteps = 2048;

  static Plan plan(const Member& member) { return {member.n, 8 * member.n}; }

  static void add(const Member& member, Task, double*) {
    const Index n = member.n, size = member.result_lengths[0];
    const T *squares = operand<T>(member, 0), *given = operand<T>(member, kWeights);
    const T rate = *operand<T>(member, kRate), least = *operand<T>(member, kLeastChance);
    const bool keeps_all = *operand<bool>(member, kKeepsAll);
    std::int32_t* sample = result<std::int32_t>(member, 0);
    T* weights = result<T>(member, 1);
    auto chance_of = [&](Index i) {
      constexpr T kWhole = sizeof(T) == 4 ? 0x1p23 : 0x1p52;  // adding it rounds off a fraction
      const T chance = (given[i] * squares[i] * rate + kWhole) - kWhole + least;
      return chance < kSteps ? chance : kSteps;
    };
    Index drawn = 0, running = 0;
    for (Index i = 0; i < n && drawn < size && !keeps_all; ++i) {
      sample[drawn] = i;
      running += Index(chance_of(i)), drawn = running / kSteps;
    }
    for (Index k = drawn; k < size; ++k) sample[k] = n;
    for (Index i = 0; i < n; ++i) weights[i] = keeps_all ? given[i] : 0;
    for (Index k = 0; k < drawn; ++k)
      weights[sample[k]] = kSteps / chance_of(sample[k]) * given[sample[k]];
  }

  static void finish(const Member&, const Plan&, double*) {}
};

}  // namespace
}  // namespace fastquartic
