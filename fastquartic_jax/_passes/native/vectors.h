// Vectors of W numbers, for the instruction set that this file is compiled for.
#pragma once

#include <type_traits>
#include <utility>

#include "kernel.h"

#if defined(__FMA__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#define INLINE inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")

namespace fastquartic {
namespace {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64, kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32, kRegisters = 16;
#elif defined(__aarch64__)
constexpr int kVectorBytes = 16, kRegisters = 32;
#else
constexpr int kVectorBytes = 16, kRegisters = 16;
#endif

#if defined(__FMA__) || defined(__aarch64__)
constexpr bool kHasFma = true;
#else
constexpr bool kHasFma = false;
#endif

template <class T, int W>
struct VectorOf {
  typedef T Type __attribute__((vector_size(W * sizeof(T))));
};
template <class T>
struct VectorOf<T, 1> {
  using Type = T;
};
template <class T, int W>
using Vector = typename VectorOf<T, W>::Type;
template <class T>
using Bits = std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>;
template <int N>
using Count = std::integral_constant<int, N>;

template <class T>
constexpr int kWidest = kVectorBytes / sizeof(T);

constexpr Index min(Index a, Index b) { return a < b ? a : b; }
constexpr Index max(Index a, Index b) { return a < b ? b : a; }
constexpr Index round_up(Index a, Index multiple) {
  return (a + multiple - 1) / multiple * multiple;
}

// `work(Count<W>())`, for the widest vector that fits in d entries.
template <class T, int W = kWidest<T>, class Work>
INLINE void with_width(Index d, Work work) {
  if constexpr (W * sizeof(T) < 16) {
    work(Count<1>());
  } else {
    d >= W ? work(Count<W>()) : with_width<T, W / 2>(d, work);
  }
}

// `work(Count<count>(), first)`, for groups of at most N that cover those from `first` to `last`.
template <int N, class Work>
INLINE void in_groups(Index first, Index last, Work work) {
  for (; first + N <= last; first += N) work(Count<N>(), first);
  if constexpr (N > 1) in_groups<N - 1>(first, last, work);
}

template <class To, class From>
INLINE To bit_cast(From from) {
  To to;
  __builtin_memcpy(&to, &from, sizeof to);
  return to;
}

template <int W, class T>
INLINE Vector<T, W> load(const T* from) {
  Vector<T, W> v;
  __builtin_memcpy(&v, from, sizeof v);
  return v;
}

template <class T, class V>
INLINE void store(T* to, V v) {
  __builtin_memcpy(to, &v, sizeof v);
}

template <int W, class T>
INLINE Vector<T, W> splat(T a) {
  return a - Vector<T, W>{};
}

template <class T, class V, int W = sizeof(V) / sizeof(T)>
INLINE Vector<double, W> widen(V v) {
  if constexpr (W == 1 || sizeof(T) == 8) return v;
#ifdef __AVX512F__  // GCC converts each half on its own
  else if constexpr (W == 8) return _mm512_maskz_cvtps_pd(0xff, v);
#endif
#ifdef __AVX2__
  else if constexpr (W == 4) return _mm256_cvtps_pd(v);
#endif
  else return __builtin_convertvector(v, Vector<double, W>);
}

template <int W, class T>
INLINE Vector<double, W> load_as_double(const T* from) {
  return widen<T>(load<W>(from));
}

template <class T, class V>
INLINE V masked(V v, Vector<Bits<T>, sizeof(V) / sizeof(T)> mask) {
  return bit_cast<V>(bit_cast<decltype(mask)>(v) & mask);
}

template <class T, class V>
INLINE V absolute(V v) {
  return masked<T>(v, splat<sizeof(V) / sizeof(T)>(Bits<T>(~0ull >> (65 - 8 * sizeof(T)))));
}

// A row's last vector ends with the row, so that nothing beyond it is read. This clears the lanes
// that the vector before it holds too.
template <class T, int W>
INLINE Vector<Bits<T>, W> last_lanes(Index d) {
  static constexpr Bits<T> ramp[32] = {0,  0,  0,  0,  0,  0,  0,  0,  0,  0,  0,
                                       0,  0,  0,  0,  0,  -1, -1, -1, -1, -1, -1,
                                       -1, -1, -1, -1, -1, -1, -1, -1, -1, -1};
  return load<W>(ramp + 16 - (round_up(d, W) - d));
}

// `a b + c`, rounded once if `kHasFma`. The compiler fuses nothing by itself.
template <class T, class V>
INLINE V multiply_add(V a, V b, V c) {
  [[maybe_unused]] constexpr bool single = sizeof(T) == 4;
  if constexpr (!kHasFma) return a * b + c;
  else if constexpr (sizeof(V) == 4) return __builtin_fmaf(a, b, c);
  else if constexpr (sizeof(V) == 8) return __builtin_fma(a, b, c);
#if defined(__FMA__)
  else if constexpr (sizeof(V) == 16 && single) return _mm_fmadd_ps(a, b, c);
  else if constexpr (sizeof(V) == 16) return _mm_fmadd_pd(a, b, c);
  else if constexpr (sizeof(V) == 32 && single) return _mm256_fmadd_ps(a, b, c);
  else if constexpr (sizeof(V) == 32) return _mm256_fmadd_pd(a, b, c);
  else if constexpr (single) return _mm512_fmadd_ps(a, b, c);
  else return _mm512_fmadd_pd(a, b, c);
#elif defined(__aarch64__)
  else if constexpr (single) return vfmaq_f32(c, a, b);
  else return vfmaq_f64(c, a, b);
#endif
}

template <class T, int kOffset, class V, int... kLanes>
INLINE V every_other(V a, V b, std::integer_sequence<int, kLanes...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, (2 * kLanes + kOffset)...);
#else
  return __builtin_shuffle(a, b, Vector<Bits<T>, sizeof...(kLanes)>{(2 * kLanes + kOffset)...});
#endif
}

// The sums of neighbouring lanes: a's, and then b's.
template <class T, class V>
INLINE V fold(V a, V b) {
  const auto lanes = std::make_integer_sequence<int, sizeof(V) / sizeof(T)>();
  return every_other<T, 0>(a, b, lanes) + every_other<T, 1>(a, b, lanes);
}

// Of N vectors. For N = W, lane i is the total of vector i.
template <class T, int N, class V>
INLINE V fold_all(const V* vectors) {
  if constexpr (N == 1) return vectors[0];
  else return fold<T>(fold_all<T, N / 2>(vectors), fold_all<T, N / 2>(vectors + N / 2));
}

template <class T, class V>
INLINE T total(V v) {
  if constexpr (sizeof(V) == sizeof(T)) return v;
  else {
  UNROLLED for (int lanes = sizeof(V) / sizeof(T); lanes > 1; lanes /= 2) v = fold<T>(v, v);
    return v[0];
  }
}

template <class T, int kFirst, class V, int... kLanes>
INLINE Vector<T, sizeof...(kLanes)> some_lanes(V v, std::integer_sequence<int, kLanes...>) {
  return Vector<T, sizeof...(kLanes)>{v[kFirst + kLanes]...};
}

template <class T, class V>
INLINE void add_to(double* sums, V v) {
  constexpr int W = sizeof(V) / sizeof(T);
  if constexpr (W <= kWidest<double>) {
    store(sums, load<W>(sums) + widen<T>(v));
  } else {
    const auto half = std::make_integer_sequence<int, W / 2>();
    add_to<T>(sums, some_lanes<T, 0>(v, half));
    add_to<T>(sums + W / 2, some_lanes<T, W / 2>(v, half));
  }
}

INLINE float root(float a) { return __builtin_sqrtf(a); }
INLINE double root(double a) { return __builtin_sqrt(a); }

}  // namespace
}  // namespace fastquartic
