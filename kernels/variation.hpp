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

  void evaluate(const State<Real, D>& y, const Field<Real>& field, Real thrust) {
    const Body<Real>&one = field.primary, &two = field.secondary;
    const Real* lv = &y[L::lv];
    const Real across = dot<D - 1>(&y[1], lv + 1);
    const Real along1 = one.tide * (across + one.x * lv[0]), along2 = two.tide * (across + two.x * lv[0]);
    const Real bend1 = 5.0 * along1 * one.inverse_square, bend2 = 5.0 * along2 * two.inverse_square;

    // Off the x-axis both bodies have the same offset, so their terms share a factor.
    Vector<Real, D> tidal, bent;
    unrolled<D>([&](auto i) {
      tidal[i] = i == 0 ? one.tide * one.x + two.tide * two.x : (one.tide + two.tide) * y[i];
      bent[i] = i == 0 ? bend1 * one.x + bend2 * two.x : (bend1 + bend2) * y[i];
    });
    G[0] = one.tide * one.x * one.x + two.tide * two.x * two.x;
    K[0] = 2.0 * lv[0] * tidal[0] - bend1 * one.x * one.x - bend2 * two.x * two.x;
    unrolled<D>([&](auto i) {
      unrolled<(decltype(i)::value ? decltype(i)::value + 1 : 0)>([&](auto j) {
        G[pair(i, j)] = tidal[j] * y[i];
        K[pair(i, j)] = lv[i] * tidal[j] + lv[j] * tidal[i] - bent[j] * y[i];
      });
      G[pair(i, i)] += (i < 2 ? 1.0 : 0.0) - (one.pull + two.pull);
      K[pair(i, i)] += along1 + along2;
      unit[i] = lv[i] * field.inverse_primer;
    });

    const Real acceleration = thrust * field.inverse_mass;
    turn = acceleration * field.inverse_primer;
    per_mass = acceleration * field.inverse_mass;
    mass_curve = 2.0 * field.primer_squared * field.inverse_primer * per_mass * field.inverse_mass;
  }

  // f = A d. Without `Thrusting` the engine's terms are left out.
  template <bool Thrusting = true>
  void apply(const State<Real, D>& d, State<Real, D>& f) const {
    const Real stretch = dot<D>(unit.at, &d[L::lv]);
    const Real lengthwise = per_mass * d[L::m] + turn * stretch;
    unrolled<D>([&](auto i) {
      Real v = Thrusting ? unit[i] * lengthwise - turn * d[L::lv + i] : Real{}, lr = {};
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
    f[L::lm] = Thrusting ? mass_curve * d[L::m] - per_mass * stretch : Real{};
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
