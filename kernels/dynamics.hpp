// State and costate equations of the CR3BP under bang-bang thrust, in D = 2 or 3 dimensions.
// Positions are measured from the secondary, which keeps their leading digits meaningful.
#pragma once

#include "algebra.hpp"
#include "job.hpp"

namespace gpu_traj {

// Where each part of y = (r, v, m, lambda_r, lambda_v, lambda_m) starts.
template <int D>
struct Layout {
  static constexpr int r = 0, v = D, m = 2 * D, lr = 2 * D + 1, lv = 3 * D + 1, lm = 4 * D + 1;
  static constexpr int size = 4 * D + 2;

  // Sets of components, one bit each.
  static constexpr unsigned kAxes = (1u << D) - 1;
  static constexpr unsigned positions = kAxes << r | kAxes << lv, velocities = kAxes << v | kAxes << lr;
  static constexpr unsigned motion = kAxes << r | kAxes << v, mass_costate = 1u << lm;

  // The place of component i among the 14 of the spatial problem.
  static constexpr int spatial_index(int i) {
    const int half = i / lr, j = i % lr;
    return 7 * half + (j == m ? 6 : 3 * (j / D) + j % D);
  }
};

template <class Real, int D>
using State = Vector<Real, Layout<D>::size>;

// One body's field: the acceleration is -pull * offset, and tide = 3 pull / |offset|^2.
template <class Real>
struct Body {
  Real x;  // of the offset from it; the other components are the position's
  Real inverse_square, pull, tide;
};

// Every square root and division of the equations. They need only r, m and lambda_v.
template <class Real>
struct Field {
  Body<Real> primary, secondary;
  Real inverse_mass, primer_squared, inverse_primer;
};

template <int D, class Real>
inline Field<Real> field_at(const Job& job, const State<Real, D>& y) {
  using L = Layout<D>;
  const Real off_axis = dot<D - 1>(&y[1], &y[1]);
  const auto body = [&](Real x, double mass) {
    const Real inverse = inverse_root(off_axis + x * x), inverse_square = inverse * inverse;
    const Real pull = (mass * inverse) * inverse_square;
    return Body<Real>{x, inverse_square, pull, pull * (3.0 * inverse_square)};
  };
  const Real primer_squared = dot<D - 1>(&y[L::lv + 1], &y[L::lv + 1]) + (y[L::lv] * y[L::lv] + kTiny);
  return {body(y[0] + 1.0, 1.0 - job.mu), body(y[0], job.mu), 1.0 / y[L::m], primer_squared,
          inverse_root(primer_squared)};
}

// The rates of r, m and lambda_v, which need no field.
template <int D, class Real>
inline void linear_rates(const Job& job, const State<Real, D>& y, Real thrust, State<Real, D>& f) {
  using L = Layout<D>;
  for (int i = 0; i < D; ++i) f[L::r + i] = y[L::v + i];
  f[L::m] = thrust * (-1.0 / job.exhaust_speed);
  f[L::lv] = 2.0 * y[L::lv + 1] - y[L::lr];
  f[L::lv + 1] = -2.0 * y[L::lv] - y[L::lr + 1];
  if constexpr (D == 3) f[L::lv + 2] = -y[L::lr + 2];
}

// The rates of v, lambda_r and lambda_m.
template <int D, class Real>
inline void field_rates(const Job& job, const State<Real, D>& y, const Field<Real>& field, Real thrust,
                        State<Real, D>& f) {
  using L = Layout<D>;
  const Body<Real>&one = field.primary, &two = field.secondary;
  const Real* lv = &y[L::lv];
  const Real across = dot<D - 1>(&y[1], lv + 1);
  const Real along1 = one.tide * (across + one.x * lv[0]), along2 = two.tide * (across + two.x * lv[0]);
  const Real excess = one.pull - 1.0, net = excess + two.pull;  // gravity less the centrifugal term
  const Real along = along1 + along2, push = (thrust * field.inverse_mass) * field.inverse_primer;

  f[L::v] = (2.0 * y[L::v + 1] - job.mu) - excess - net * y[0] - push * lv[0];
  f[L::v + 1] = -2.0 * y[L::v] - net * y[1] - push * lv[1];
  f[L::lr] = net * lv[0] - along1 * one.x - along2 * two.x;
  f[L::lr + 1] = net * lv[1] - along * y[1];
  if constexpr (D == 3) {
    const Real pull = one.pull + two.pull;
    f[L::v + 2] = -pull * y[2] - push * lv[2];
    f[L::lr + 2] = pull * lv[2] - along * y[2];
  }
  f[L::lm] = -push * (field.primer_squared * field.inverse_mass);
}

template <int D, class Real>
inline void rates(const Job& job, const State<Real, D>& y, Real thrust, State<Real, D>& f) {
  linear_rates<D>(job, y, thrust, f);
  field_rates<D>(job, y, field_at<D>(job, y), thrust, f);
}

}  // namespace gpu_traj
