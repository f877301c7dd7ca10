// One explicit Runge-Kutta step, for any tableau whose last stage is the step's end:
//   stages, a       the stages of a step; row `stages - 1` of a holds the solution's weights
//   error           weights of the error estimate, tempered by coarse_error where there is one
//   step_power      the next step scales as (error^2)^(-step_power / 32)
//   span            how many steps screening lets pass between two looks at the target
//   dense_stages, dense_terms, dense   see dense.hpp
#pragma once

#include "guards.hpp"
#include "variation.hpp"

namespace gpu_traj {

// The tolerance is relative for components well above this size, and absolute below it.
constexpr double kSmallComponent = 1.0;

enum Weights { kStage, kError, kCoarseError, kDense };

template <class Tableau, Weights Kind>
constexpr double weight(int row, int j) {
  if constexpr (Kind == kStage) return Tableau::a[row][j];
  if constexpr (Kind == kError) return Tableau::error[j];
  if constexpr (Kind == kCoarseError) return Tableau::coarse_error[j];
  if constexpr (Kind == kDense) return Tableau::dense[row][j];
}

template <class Tableau>
constexpr double stage_time(int row) {
  double sum = 0.0;
  for (int j = 0; j < row; ++j) sum += Tableau::a[row][j];
  return sum;
}

template <unsigned Components, int N, class Body>
inline void for_components(Body&& body) {
  unrolled<N>([&](auto i) {
    if constexpr (Components >> decltype(i)::value & 1) body(i);
  });
}

// The weighted sum of the first Count stages, for some components. Zero weights cost nothing, and
// the newest stage comes last, so that the rest of the sum does not wait for it.
template <class Tableau, Weights Kind, int Row, int Count, unsigned Components, class Real, int N>
inline void combine(const Vector<Real, N>* k, Vector<Real, N>& sum) {
  unrolled<Count>([&](auto j) {
    constexpr double w = weight<Tableau, Kind>(Row, decltype(j)::value);
    if constexpr (decltype(j)::value == 0) {
      for_components<Components, N>([&](auto i) { sum[i] = w * k[0][i]; });
    } else if constexpr (w != 0.0) {
      for_components<Components, N>([&](auto i) { sum[i] += w * k[j][i]; });
    }
  });
}

// A stage's point is built in two halves. The mass is linear in time, and no rate depends on
// lambda_m, so only the step's end needs it.
template <class Tableau, int Row, int D, class Real>
inline void stage_positions(const State<Real, D>& y, Real h, const State<Real, D>* k, State<Real, D>& point) {
  using L = Layout<D>;
  constexpr double fraction = Row == Tableau::stages - 1 ? 1.0 : stage_time<Tableau>(Row);
  State<Real, D> sum;
  combine<Tableau, kStage, Row, Row, L::positions>(k, sum);
  for_components<L::positions, L::size>([&](auto i) { point[i] = y[i] + h * sum[i]; });
  point[L::m] = y[L::m] + fraction * (h * k[0][L::m]);
}

template <class Tableau, int Row, int D, class Real>
inline void stage_velocities(const State<Real, D>& y, Real h, const State<Real, D>* k, State<Real, D>& point) {
  using L = Layout<D>;
  constexpr unsigned kWanted = L::velocities | (Row == Tableau::stages - 1 ? L::mass_costate : 0);
  State<Real, D> sum;
  combine<Tableau, kStage, Row, Row, kWanted>(k, sum);
  for_components<kWanted, L::size>([&](auto i) { point[i] = y[i] + h * sum[i]; });
}

// Stages 1 to Count - 1 from point[0] and k[0]. A stage's field needs nothing from the field before
// it, so it is started one stage early and its square roots overlap with other work.
template <class Tableau, int Count, int D, class Real>
inline void run_stages(const Job& shared, Real h, Real thrust, State<Real, D>* point, State<Real, D>* k,
                       Field<Real>* field) {
  Job job;  // a private copy of what the rates read, which the stores below cannot alias
  job.mu = shared.mu;
  job.exhaust_speed = shared.exhaust_speed;
  unrolled<Count, 1>([&](auto stage) {
    constexpr int s = decltype(stage)::value;
    stage_positions<Tableau, s, D>(point[0], h, k, point[s]);
    field[s] = field_at<D>(job, point[s]);
    if constexpr (s > 1) field_rates<D>(job, point[s - 1], field[s - 1], thrust, k[s - 1]);
    stage_velocities<Tableau, s, D>(point[0], h, k, point[s]);
    linear_rates<D>(job, point[s], thrust, k[s]);
  });
  field_rates<D>(job, point[Count - 1], field[Count - 1], thrust, k[Count - 1]);
}

// The squared local error of some components, in units of the tolerance; at most one for an acceptable step.
template <class Tableau, unsigned Inexact, class Real, int N>
inline Real local_error_squared(const Vector<Real, N>& end, const Vector<Real, N>* k, Real h, double tolerance) {
  Vector<Real, N> error, coarse_error;
  combine<Tableau, kError, 0, Tableau::stages, Inexact>(k, error);
  if constexpr (Tableau::has_coarse_error) combine<Tableau, kCoarseError, 0, Tableau::stages, Inexact>(k, coarse_error);
  Real fine = {}, coarse = {};
  for_components<Inexact, N>([&](auto i) {
    const Real scale = rough_inverse(kSmallComponent + magnitude(end[i]));
    fine += (error[i] * scale) * (error[i] * scale);
    if constexpr (Tableau::has_coarse_error) coarse += (coarse_error[i] * scale) * (coarse_error[i] * scale);
  });
  if constexpr (Tableau::has_coarse_error) fine *= fine / (fine + 0.01 * coarse + kTiny);
  return fine * (h * h * (1.0 / (tolerance * tolerance)));
}

// point[0] and k[0] are the start of the step; `take` fills in the rest.
template <class Tableau, class Real, int D>
struct Step {
  using L = Layout<D>;
  static constexpr bool kSwitches = true;
  static constexpr int kLast = Tableau::stages - 1;
  State<Real, D> point[Tableau::stages], k[Tableau::stages];
  Field<Real> field[Tableau::stages];

  // The thrust and the rates f with which a flight starts from y.
  double begin(const Job& job, int, Int, const State<double, D>& y, State<double, D>& f) const {
    const double thrust = starts_thrusting<D>(job, y) ? job.thrust : 0.0;
    rates<D>(job, y, thrust, f);
    return thrust;
  }

  // Never inlined, so that propagation and screening run the very same arithmetic.
  __attribute__((noinline, flatten)) void take(const Job& job, Real h, Real thrust) {
    run_stages<Tableau, Tableau::stages, D>(job, h, thrust, point, k, field);
  }

  __attribute__((noinline, flatten)) Real error_squared(Real h, double tolerance) const {
    return local_error_squared<Tableau, L::positions | L::velocities | L::mass_costate>(point[kLast], k, h, tolerance);
  }

  // Moves sensitivity columns through the step just taken. They take no part in error control, so
  // asking for them never changes the trajectory.
  __attribute__((noinline, flatten)) void carry(const Job& job, unsigned lanes, Real h, Real thrust,
                                                State<Real, D>* columns) const {
    Jacobian<Real, D> A[kLast];
    A[0].evaluate(point[0], field_at<D>(job, point[0]), thrust);
    for (int s = 1; s < kLast; ++s) A[s].evaluate(point[s], field[s], thrust);
    for (int c = 0; c < job.columns; ++c) {
      State<Real, D> slope[kLast], at = columns[c];
      unrolled<kLast>([&](auto stage) {
        constexpr int s = decltype(stage)::value;
        A[s].apply(at, slope[s]);
        stage_positions<Tableau, s + 1, D>(columns[c], h, slope, at);
        stage_velocities<Tableau, s + 1, D>(columns[c], h, slope, at);
      });
      assign(lanes, columns[c], at);
    }
  }
};

template <class Tableau, class Real>
inline Real step_factor(Real error_squared) {
  const Real bounded = smaller(error_squared, filled<Real>(kHuge));  // NaN shrinks the step
  return clamped(0.85 * rough_inverse_power<Tableau::step_power>(bounded), 0.2, 4.0);
}

}  // namespace gpu_traj
