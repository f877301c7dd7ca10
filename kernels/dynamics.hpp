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

  // The place of component i among the 14 of the spatial problem.
  static constexpr int spatial_index(int i) {
    const int half = i / lr, j = i % lr;
    return 7 * half + (j == m ? 6 : 3 * (j / D) + j % D);
  }
};

template <class Real, int D>
using State = Vector<Real, Layout<D>::size>;

// One body's field: the acceleration is -pull * offset, and tide = 3 pull / |offset|^2.
template <class Real, int D>
struct Body {
  Vector<Real, D> offset;
  Real inverse_square, pull, tide;

  Body(const Real* r, Real x, double mass) {
    unrolled<D>([&](auto i) { offset[i] = i == 0 ? x : r[i]; });
    const Real inverse = inverse_root(dot<D - 1>(r + 1, r + 1) + x * x);
    inverse_square = inverse * inverse;
    pull = (mass * inverse) * inverse_square;
    tide = pull * (3.0 * inverse_square);
  }
};

template <int D, class Real>
inline void rates(const Job& job, const State<Real, D>& y, Real thrust, State<Real, D>& f) {
  using L = Layout<D>;
  const Real* lv = &y[L::lv];
  const Body<Real, D> primary(y.at, y[0] + 1.0, 1.0 - job.mu), secondary(y.at, y[0], job.mu);
  const Real along1 = primary.tide * dot<D>(primary.offset.at, lv);
  const Real along2 = secondary.tide * dot<D>(secondary.offset.at, lv);
  const Real pull = primary.pull + secondary.pull, along = along1 + along2;
  const Real net = pull - 1.0;  // gravity less the centrifugal term, in the plane

  const Real primer_squared = dot<D>(lv, lv) + kTiny;
  const Real inverse_mass = 1.0 / y[L::m];
  const Real push = (thrust * inverse_mass) * inverse_root(primer_squared);

  unrolled<D>([&](auto i) { f[L::r + i] = y[L::v + i]; });
  f[L::v] = (2.0 * y[L::v + 1] - job.mu) - net * y[0] + (1.0 - primary.pull) - push * lv[0];
  f[L::v + 1] = -2.0 * y[L::v] - net * y[1] - push * lv[1];
  f[L::m] = thrust * (-1.0 / job.exhaust_speed);
  f[L::lr] = net * lv[0] - along1 * primary.offset[0] - along2 * y[0];
  f[L::lr + 1] = net * lv[1] - along * y[1];
  f[L::lv] = 2.0 * lv[1] - y[L::lr];
  f[L::lv + 1] = -2.0 * lv[0] - y[L::lr + 1];
  if constexpr (D == 3) {
    f[L::v + 2] = -pull * y[2] - push * lv[2];
    f[L::lr + 2] = pull * lv[2] - along * y[2];
    f[L::lv + 2] = -y[L::lr + 2];
  }
  f[L::lm] = push * (-primer_squared * inverse_mass);
}

}  // namespace gpu_traj
