// How a small change in y evolves: the matrix A along an arc, and the jump Psi at a switch.
#pragma once

#include "dynamics.hpp"

namespace gpu_traj {

// The blocks of A = df/dy that are not constant.
template <class Real, int D>
struct Jacobian {
  using L = Layout<D>;
  static constexpr int pair(int i, int j) { return i > j ? i * (i + 1) / 2 + j : j * (j + 1) / 2 + i; }

  Vector<Real, D*(D + 1) / 2> G, K;  // dg/dr and d(G lambda_v)/dr, both symmetric
  Vector<Real, D> unit;              // lambda_v / |lambda_v|
  Real turn, per_mass, mass_curve;   // T / (m |lambda_v|), T / m^2, 2 |lambda_v| T / m^3

  void evaluate(const Job& job, const State<Real, D>& y, Real thrust) {
    const Real* lv = &y[L::lv];
    const Body<Real, D> one(y.at, y[0] + 1.0, 1.0 - job.mu), two(y.at, y[0], job.mu);
    const Real along1 = one.tide * dot<D>(one.offset.at, lv), along2 = two.tide * dot<D>(two.offset.at, lv);
    const Real bend1 = 5.0 * along1 * one.inverse_square, bend2 = 5.0 * along2 * two.inverse_square;
    Vector<Real, D> tidal;
    unrolled<D>([&](auto i) { tidal[i] = one.tide * one.offset[i] + two.tide * two.offset[i]; });
    unrolled<D>([&](auto i) {
      unrolled<decltype(i)::value + 1>([&](auto j) {
        const Real outer1 = one.offset[i] * one.offset[j], outer2 = two.offset[i] * two.offset[j];
        G[pair(i, j)] = one.tide * outer1 + two.tide * outer2;
        K[pair(i, j)] = lv[i] * tidal[j] + lv[j] * tidal[i] - bend1 * outer1 - bend2 * outer2;
      });
      G[pair(i, i)] += (i < 2 ? 1.0 : 0.0) - (one.pull + two.pull);
      K[pair(i, i)] += along1 + along2;
    });

    const Real primer_squared = dot<D>(lv, lv) + kTiny, inverse_primer = inverse_root(primer_squared);
    const Real inverse_mass = 1.0 / y[L::m], acceleration = thrust * inverse_mass;
    unrolled<D>([&](auto i) { unit[i] = lv[i] * inverse_primer; });
    turn = acceleration * inverse_primer;
    per_mass = acceleration * inverse_mass;
    mass_curve = 2.0 * primer_squared * inverse_primer * per_mass * inverse_mass;
  }

  void apply(const State<Real, D>& d, State<Real, D>& f) const {
    const Real stretch = dot<D>(unit.at, &d[L::lv]);
    const Real lengthwise = per_mass * d[L::m] + turn * stretch;
    unrolled<D>([&](auto i) {
      Real v = unit[i] * lengthwise - turn * d[L::lv + i], lr = {};
      unrolled<D>([&](auto j) {
        v += G[pair(i, j)] * d[j];
        lr -= K[pair(i, j)] * d[j];
        lr -= G[pair(i, j)] * d[L::lv + j];
      });
      constexpr int axis = decltype(i)::value;
      constexpr double coriolis = axis == 0 ? 2.0 : -2.0;
      f[L::r + i] = d[L::v + i];
      f[L::lr + i] = lr;
      if constexpr (axis < 2) {
        f[L::v + i] = v + coriolis * d[L::v + 1 - axis];
        f[L::lv + i] = coriolis * d[L::lv + 1 - axis] - d[L::lr + i];
      } else {
        f[L::v + i] = v;
        f[L::lv + i] = -d[L::lr + i];
      }
    });
    f[L::m] = Real{};
    f[L::lm] = mass_curve * d[L::m] - per_mass * stretch;
  }
};

// The change in S = |lambda_v| + lambda_m m / c that the change d in y causes.
template <int D>
inline double switching_change(const Job& job, const State<double, D>& y, const Vector<double, D>& unit,
                               const State<double, D>& d) {
  using L = Layout<D>;
  return dot<D>(unit.at, &d[L::lv]) + (y[L::lm] * d[L::m] + y[L::m] * d[L::lm]) / job.exhaust_speed;
}

}  // namespace gpu_traj
