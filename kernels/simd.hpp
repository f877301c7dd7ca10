// The SIMD half of the number type: one trajectory in each lane of the widest register that this
// build may use. No operation mixes lanes, so a row's result cannot depend on its neighbours.
#pragma once

#include "lanes.hpp"

#ifdef __AVX2__
#include <immintrin.h>
#endif

namespace gpu_traj {

#if defined(__AVX512F__)
constexpr int kRegisterBytes = 64;
#elif defined(__AVX2__)
constexpr int kRegisterBytes = 32;
#else
constexpr int kRegisterBytes = 16;
#endif

using Pack = double __attribute__((vector_size(kRegisterBytes)));
using PackBits = Bits __attribute__((vector_size(kRegisterBytes)));

inline double get(const Pack& x, int lane) { return x[lane]; }
inline void set(Pack& x, int lane, double value) { x[lane] = value; }
inline PackBits to_bits(Pack x) { return same_bits<PackBits>(x); }
inline Pack from_bits(PackBits x) { return same_bits<Pack>(x); }

#if defined(__AVX512F__)

inline Pack root(Pack x) { return _mm512_sqrt_pd(x); }

// A 14-bit estimate and one fourth-order correction: full precision without the slow divider.
inline Pack inverse_root(Pack x) {
  const Pack guess = _mm512_rsqrt14_pd(x);
  const Pack defect = 1.0 - (x * guess) * guess;
  return guess + (guess * defect) * (0.5 + defect * (0.375 + defect * 0.3125));
}

inline Pack gather(const double* table, Pack index) {
  return _mm512_i32gather_pd(_mm512_cvttpd_epi32(index), table, sizeof(double));
}
inline unsigned below(Pack a, Pack b) { return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ); }
inline unsigned at_most(Pack a, Pack b) { return _mm512_cmp_pd_mask(a, b, _CMP_LE_OQ); }
inline Pack select(unsigned lanes, Pack yes, Pack no) { return _mm512_mask_blend_pd(lanes, no, yes); }
inline Pack smaller(Pack a, Pack b) { return _mm512_min_pd(a, b); }
inline Pack larger(Pack a, Pack b) { return _mm512_max_pd(a, b); }

#else

#if defined(__AVX2__)
constexpr PackBits kLaneBit = {1, 2, 4, 8};
inline Pack root(Pack x) { return _mm256_sqrt_pd(x); }
inline unsigned below(Pack a, Pack b) { return _mm256_movemask_pd(_mm256_cmp_pd(a, b, _CMP_LT_OQ)); }
inline unsigned at_most(Pack a, Pack b) { return _mm256_movemask_pd(_mm256_cmp_pd(a, b, _CMP_LE_OQ)); }
#else
constexpr PackBits kLaneBit = {1, 2};
inline Pack root(Pack x) { return Pack{root(x[0]), root(x[1])}; }
inline unsigned below(Pack a, Pack b) { return below(a[0], b[0]) | below(a[1], b[1]) << 1; }
inline unsigned at_most(Pack a, Pack b) { return at_most(a[0], b[0]) | at_most(a[1], b[1]) << 1; }
#endif

inline Pack inverse_root(Pack x) { return 1.0 / root(x); }

inline Pack gather(const double* table, Pack index) {
  Pack found = {};
  for (int lane = 0; lane < kLanes<Pack>; ++lane) found[lane] = gather(table, index[lane]);
  return found;
}
inline Pack select(unsigned lanes, Pack yes, Pack no) { return (kLaneBit & Bits{lanes}) != 0 ? yes : no; }
inline Pack smaller(Pack a, Pack b) { return a < b ? a : b; }
inline Pack larger(Pack a, Pack b) { return a > b ? a : b; }

#endif

}  // namespace gpu_traj
