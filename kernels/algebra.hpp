// Small operations that are the same for every number type. An entry point that uses SIMD
// includes simd.hpp first, so that the templates from here on see its overloads.
#pragma once

#include "lanes.hpp"

namespace gpu_traj {

template <int I>
struct Index {
  static constexpr int value = I;
  constexpr operator int() const { return I; }
};

// Calls body(Index<0>) ... body(Index<N - 1>), so that the index is a compile-time constant.
template <int N, int I = 0, class Body>
inline void unrolled(Body&& body) {
  if constexpr (I < N) {
    body(Index<I>{});
    unrolled<N, I + 1>(body);
  }
}

template <class Body>
inline void for_each_lane(unsigned lanes, Body&& body) {
  for (; lanes; lanes &= lanes - 1) body(lowest_lane(lanes));
}

template <class Real>
inline Real filled(double x) {
  return x - Real{};
}

template <class Real>
inline Real magnitude(Real x) {
  return from_bits(to_bits(x) & 0x7fffffffffffffffull);
}

// NaN becomes `low`, so the result is always safe as a table index.
template <class Real>
inline Real clamped(Real x, double low, double high) {
  return smaller(larger(x, filled<Real>(low)), filled<Real>(high));
}

template <class Real>
inline Real rounded(Real x) {
  constexpr double kNoFraction = 6755399441055744.0;  // 1.5 * 2^52
  return (x + kNoFraction) - kNoFraction;
}

// x^(-n / 32) within 7%, by reading the exponent field as a logarithm. Enough for a step size.
template <int n, class Real>
inline Real rough_inverse_power(Real x) {
  constexpr Bits kOne = 0x3ff0000000000000ull;
  return from_bits((kOne + (kOne >> 5) * n) - (to_bits(x) >> 5) * Bits{n});
}

// 1 / x within 13%.
template <class Real>
inline Real rough_inverse(Real x) {
  return from_bits(0x7fe0000000000000ull - to_bits(x));
}

template <int N, class Real>
inline Real dot(const Real* a, const Real* b) {
  Real sum = a[0] * b[0];
  unrolled<N, 1>([&](auto i) { sum += a[i] * b[i]; });
  return sum;
}

template <class Real, int N>
inline Real dot(const Vector<Real, N>& a, const Vector<Real, N>& b) {
  return dot<N>(a.at, b.at);
}

template <class Real, int N>
inline Vector<double, N> get(const Vector<Real, N>& x, int lane) {
  Vector<double, N> one;
  unrolled<N>([&](auto i) { one[i] = get(x[i], lane); });
  return one;
}

template <class Real, int N>
inline void set(Vector<Real, N>& x, int lane, const Vector<double, N>& one) {
  unrolled<N>([&](auto i) { set(x[i], lane, one[i]); });
}

// Component by component, so that a vector in registers need not pass through memory.
template <class Real, int N>
inline void copy(const Vector<Real, N>& from, Vector<Real, N>& to) {
  unrolled<N>([&](auto i) { to[i] = from[i]; });
}

template <class Real, int N>
inline void assign(unsigned lanes, Vector<Real, N>& x, const Vector<Real, N>& value) {
  unrolled<N>([&](auto i) { x[i] = select(lanes, value[i], x[i]); });
}

}  // namespace gpu_traj
