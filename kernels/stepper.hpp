// One explicit Runge-Kutta step, for any tableau whose last stage is the step's end:
//   stages, a       the stages of a step; row `stages - 1` of a holds the solution's weights
//   error           weights of the error estimate, tempered by coarse_error where there is one
//   step_power      the next step scales as (error^2)^(-step_power / 32)
//   dense_stages, dense_terms, dense   see dense.hpp
#pragma once

#include "variation.hpp"

namespace gpu_traj {

// sum_j weight(j) k[j][i]. Zero weights cost nothing, and the newest stage comes last, so that
// the rest of the sum does not wait for it.
template <int Count, class Stage, class Weight>
__attribute__((always_inline)) inline Stage combined(const Stage* k, Weight weight) {
  constexpr int kSize = sizeof(Stage) / sizeof(k[0][0]);
  Stage sum;
  unrolled<Count>([&](auto j) {
    constexpr double w = decltype(weight(j))::value;
    if constexpr (decltype(j)::value == 0) {
      unrolled<kSize>([&](auto i) { sum[i] = w * k[0][i]; });
    } else if constexpr (w != 0.0) {
      unrolled<kSize>([&](auto i) { sum[i] += w * k[j][i]; });
    }
  });
  return sum;
}

template <class Tableau, int Row, int J>
struct StageWeight {
  static constexpr double value = Tableau::a[Row][J];
};
template <class Tableau, int J>
struct ErrorWeight {
  static constexpr double value = Tableau::error[J];
};
template <class Tableau, int J>
struct CoarseErrorWeight {
  static constexpr double value = Tableau::coarse_error[J];
};

template <class Tableau, int Row, class Real, int N>
__attribute__((always_inline)) inline Vector<Real, N> stage_point(const Vector<Real, N>& y, Real h,
                                                                  const Vector<Real, N>* k) {
  auto point = combined<Row>(k, [](auto j) { return StageWeight<Tableau, Row, decltype(j)::value>{}; });
  unrolled<N>([&](auto i) { point[i] = y[i] + h * point[i]; });
  return point;
}

// point[0] and k[0] are the start of the step; `take` fills in the rest.
template <class Tableau, class Real, int D>
struct Step {
  static constexpr int kLast = Tableau::stages - 1, kSize = Layout<D>::size;
  State<Real, D> point[Tableau::stages], k[Tableau::stages];

  // Never inlined, so that propagation and screening run the very same arithmetic.
  __attribute__((noinline, flatten)) void take(const Job& shared, Real h, Real thrust) {
    Job job;  // a private copy of what `rates` reads, which the stores below cannot alias
    job.mu = shared.mu;
    job.exhaust_speed = shared.exhaust_speed;
    unrolled<Tableau::stages, 1>([&](auto s) {
      const auto at = stage_point<Tableau, decltype(s)::value>(point[0], h, k);
      point[s] = at;
      rates<D>(job, at, thrust, k[s]);
    });
  }

  // The squared local error in units of the tolerance; at most one for an acceptable step.
  __attribute__((noinline, flatten)) Real error_squared(Real h, double tolerance) const {
    State<Real, D> weight;
    unrolled<kSize>([&](auto i) { weight[i] = rough_inverse_power<32>(1.0 + magnitude(point[kLast][i])); });
    const auto norm = [&](State<Real, D> error) {
      unrolled<kSize>([&](auto i) { error[i] *= weight[i]; });
      return dot(error, error);
    };
    Real fine = norm(combined<Tableau::stages>(k, [](auto j) { return ErrorWeight<Tableau, decltype(j)::value>{}; }));
    if constexpr (Tableau::has_coarse_error) {
      const Real coarse =
          norm(combined<Tableau::stages>(k, [](auto j) { return CoarseErrorWeight<Tableau, decltype(j)::value>{}; }));
      fine *= fine / (fine + 0.01 * coarse + kTiny);
    }
    return fine * (h * h) * (1.0 / (tolerance * tolerance));
  }

  // Moves sensitivity columns through the step just taken. They take no part in error control, so
  // asking for them never changes the trajectory.
  __attribute__((noinline, flatten)) void carry(const Job& job, unsigned lanes, Real h, Real thrust,
                                                State<Real, D>* columns) const {
    Jacobian<Real, D> A[kLast];
    for (int s = 0; s < kLast; ++s) A[s].evaluate(job, point[s], thrust);
    for (int c = 0; c < job.columns; ++c) {
      State<Real, D> slope[kLast];
      A[0].apply(columns[c], slope[0]);
      unrolled<kLast, 1>(
          [&](auto s) { A[s].apply(stage_point<Tableau, decltype(s)::value>(columns[c], h, slope), slope[s]); });
      assign(lanes, columns[c], stage_point<Tableau, kLast>(columns[c], h, slope));
    }
  }
};

template <class Tableau, class Real>
inline Real step_factor(Real error_squared) {
  const Real bounded = smaller(error_squared, filled<Real>(kHuge));  // NaN shrinks the step
  return clamped(0.85 * rough_inverse_power<Tableau::step_power>(bounded), 0.2, 4.0);
}

}  // namespace gpu_traj
