// The number type of the kernel. `Real` is `double` (one trajectory: a CUDA thread, or the rare
// work of one lane) or the SIMD `Pack` of simd.hpp. This header is the `double` half.
// No header here includes the standard library, because NVRTC has none.
#pragma once

namespace gpu_traj {

using Int = long long;
using Bits = unsigned long long;

constexpr double kHuge = 1e300;   // stands for "no bound" where infinity would breed NaN
constexpr double kTiny = 1e-300;  // keeps a zero norm out of a denominator

template <class Real>
constexpr int kLanes = sizeof(Real) / sizeof(double);

template <class Real, int N>
struct Vector {
  Real at[N];
  Real& operator[](int i) { return at[i]; }
  const Real& operator[](int i) const { return at[i]; }
};

#ifdef __CUDACC__
inline Bits to_bits(double x) { return __double_as_longlong(x); }
inline double from_bits(Bits x) { return __longlong_as_double(x); }
inline double root(double x) { return sqrt(x); }
inline double inverse_root(double x) { return rsqrt(x); }
inline int lowest_lane(unsigned lanes) { return __ffs(lanes) - 1; }
#else
// __builtin_bit_cast would do, but it needs GCC 11.
template <class To, class From>
To same_bits(From x) {
  static_assert(sizeof(To) == sizeof(From));
  To y;
  __builtin_memcpy(&y, &x, sizeof y);
  return y;
}

inline Bits to_bits(double x) { return same_bits<Bits>(x); }
inline double from_bits(Bits x) { return same_bits<double>(x); }
inline double root(double x) { return __builtin_sqrt(x); }
inline double inverse_root(double x) { return 1.0 / __builtin_sqrt(x); }
inline int lowest_lane(unsigned lanes) { return __builtin_ctz(lanes); }
#endif

inline double infinity() { return from_bits(0x7ff0000000000000ull); }
inline double not_a_number() { return from_bits(0x7ff8000000000000ull); }
inline bool is_finite(double x) { return x - x == 0.0; }

inline double get(double x, int) { return x; }
inline void set(double& x, int, double value) { x = value; }
inline double gather(const double* table, double index) { return table[static_cast<int>(index)]; }

// Comparisons return one bit for each lane, and are false for NaN.
inline unsigned below(double a, double b) { return a < b; }
inline unsigned at_most(double a, double b) { return a <= b; }
inline double select(unsigned lanes, double yes, double no) { return lanes & 1 ? yes : no; }

// Both return `b` when either is NaN.
inline double smaller(double a, double b) { return a < b ? a : b; }
inline double larger(double a, double b) { return a > b ? a : b; }

}  // namespace gpu_traj
