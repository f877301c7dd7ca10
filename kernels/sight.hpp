// A quick look at the target from a step's end, in all lanes at once, and the bounds on the
// objective that two such looks give for the steps between them. The bounds only decide which
// steps minimise.hpp examines; no reported number comes from here.
#pragma once

#include "target.hpp"

namespace gpu_traj {

template <class Real, int D>
struct Sight {
  Vector<Real, 2 * D> miss;     // from the nearest point of the target
  Vector<Real, 2 * D> tangent;  // scaled so that the miss changes at f - tangent (tangent . f)
  Real doubt;                   // a bound on the error of the miss
  Real rival;                   // squared distance to the nearest landmark of any other stretch of the orbit
};

// The landmark nearest to x, as a fractional index, and the runner-up among the local minima.
template <int D, class Real>
inline Real nearest_landmark(const Target<D>& target, const Real* x, Real& rival) {
  Real before = target.nearness(target.landmarks() - 1, x), here = target.nearness(0, x);
  const Real first = here;
  Real best = filled<Real>(kHuge), index = {}, left = {}, right = {}, count = {};
  rival = best;
  for (int j = 1; j <= target.landmarks(); ++j) {
    const Real after = j < target.landmarks() ? target.nearness(j, x) : first;
    const Real dip = select(at_most(here, smaller(before, after)), here, filled<Real>(kHuge));
    const unsigned leads = below(dip, best);
    rival = smaller(rival, larger(best, dip));
    best = smaller(dip, best);
    index = select(leads, count, index);
    left = select(leads, before, left);
    right = select(leads, after, right);
    count += 1.0;
    before = here;
    here = after;
  }
  rival += dot<2 * D>(x, x);
  return index + clamped(0.5 * (left - right) / (left + right - 2.0 * best), -0.5, 0.5);
}

template <int D, class Real>
__attribute__((noinline, flatten)) void look(const Job& job, const State<Real, D>& y, Sight<Real, D>& sight) {
  if (job.intervals == 0) {
    sight = {{}, {}, Real{}, filled<Real>(kHuge)};
    unrolled<2 * D>([&](auto i) { sight.miss[i] = y[i] - job.nodes[1 + i]; });
    return;
  }
  const Target<D> target{job};
  const double intervals = static_cast<double>(job.intervals);
  Real index = rounded(static_cast<double>(kStride) * nearest_landmark(target, y.at, sight.rival));
  index = clamped(select(below(index, Real{}), index + intervals, index), 0.0, intervals);
  const CurvePoint<Real, D> p = target.node(index);

  // One Newton step along the parabola through that node.
  Vector<Real, 2 * D> offset;
  unrolled<2 * D>([&](auto i) { offset[i] = y[i] - p.x[i]; });
  const Real speed_squared = dot(p.first, p.first);
  const Real scale = inverse_root(larger(speed_squared - dot(offset, p.second), 0.05 * speed_squared));
  const Real slide = dot(offset, p.first) * scale * scale;
  unrolled<2 * D>([&](auto i) {
    sight.miss[i] = offset[i] - slide * (p.first[i] + 0.5 * slide * p.second[i]);
    sight.tangent[i] = (p.first[i] + slide * p.second[i]) * scale;
  });

  // What Newton left along the orbit, and the cubic term, taken as (turn rate)^2 speed slide^3.
  const Real inverse_speed = inverse_root(speed_squared);
  sight.doubt = 2.0 * magnitude(dot(sight.miss, sight.tangent)) +
                magnitude(slide * slide * slide) * dot(p.second, p.second) * inverse_speed + 1e-9;
}

template <class Real, int N>
inline Real length(const Vector<Real, N>& x) {
  const Real squared = dot(x, x) + kTiny;
  return squared * inverse_root(squared);
}

// One end of a span of steps.
template <class Real, int D>
struct Mark {
  Sight<Real, D> sight;
  Vector<Real, 2 * D> rate;
  Real time, cost;
};

// A lower bound on |miss| + cost between two marks, if the throttle stays the same.
// The miss stays within the control points of its cubic interpolant, up to a margin taken from
// their second differences, and its length is at least its projection on any direction.
template <int D, class Real>
inline Real lower_bound(const Job& job, const Mark<Real, D>& from, const Mark<Real, D>& to) {
  const Sight<Real, D>&start = from.sight, &end = to.sight;
  const Real *f0 = from.rate.at, *f1 = to.rate.at;
  const Real h = to.time - from.time, third = h * (1.0 / 3.0);
  const Real slide0 = dot<2 * D>(start.tangent.at, f0), slide1 = dot<2 * D>(end.tangent.at, f1);
  Vector<Real, 2 * D> direction, inner0, inner1, bend0, bend1;
  unrolled<2 * D>([&](auto i) {
    direction[i] = start.miss[i] + end.miss[i];
    inner0[i] = start.miss[i] + third * (f0[i] - slide0 * start.tangent[i]);
    inner1[i] = end.miss[i] - third * (f1[i] - slide1 * end.tangent[i]);
    bend0[i] = start.miss[i] - 2.0 * inner0[i] + inner1[i];
    bend1[i] = end.miss[i] - 2.0 * inner1[i] + inner0[i];
  });
  const Real unit = inverse_root(dot(direction, direction) + kTiny), rise = (to.cost - from.cost) * (1.0 / 3.0);
  const Real hull =
      smaller(smaller(unit * dot(direction, start.miss), unit * dot(direction, inner0) + rise),
              smaller(unit * dot(direction, inner1) + 2.0 * rise, unit * dot(direction, end.miss) + 3.0 * rise));
  const Real bend = dot(bend0, bend0) + dot(bend1, bend1) + kTiny;
  const Real nearest = hull - 0.25 * bend * inverse_root(bend) - (start.doubt + end.doubt);

  // Another stretch of the orbit may pass between two landmarks and between the two marks.
  const Real travel = h * h * larger(dot<2 * D>(f0, f0), dot<2 * D>(f1, f1));
  const Real blind = travel + job.spacing * job.spacing + kTiny;
  const Real seen = larger(smaller(start.rival, end.rival), filled<Real>(kTiny));
  const Real rival = seen * inverse_root(seen) - 0.75 * blind * inverse_root(blind);
  return from.cost + smaller(rival, nearest);
}

}  // namespace gpu_traj
