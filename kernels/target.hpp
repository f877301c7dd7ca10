// The target orbit as a table. Quintics between its nodes give the orbit to rounding error; every
// kStride-th node is a landmark, and the landmarks are few enough to scan at every look.
#pragma once

#include "dense.hpp"
#include "hermite.hpp"

namespace gpu_traj {

constexpr int kStride = 32;
constexpr int kMostLandmarks = 256;

template <int D>
struct Target {
  static constexpr int kNodeSize = 1 + 6 * D;
  const Job& job;

  int landmarks() const { return static_cast<int>(job.intervals) / kStride; }
  double time(int node) const { return job.nodes[node * kNodeSize]; }

  // |x - landmark|^2 - |x|^2
  template <class Real>
  Real nearness(int landmark, const Real* x) const {
    const double* row = job.landmarks + landmark * (1 + 2 * D);
    Real sum = filled<Real>(row[0]);
    unrolled<2 * D>([&](auto i) { sum += row[1 + i] * x[i]; });
    return sum;
  }

  template <class Real>
  CurvePoint<Real, D> node(Real index) const {
    const Real row = index * static_cast<double>(kNodeSize);
    CurvePoint<Real, D> p;
    unrolled<2 * D>([&](auto i) {
      // The rate of a position is a velocity that has been fetched already.
      p.x[i] = gather(job.nodes + 1 + i, row);
      p.second[i] = i < D ? Real{} : gather(job.nodes + 1 + 4 * D + i, row);
      p.first[i] = i < D ? Real{} : gather(job.nodes + 1 + 2 * D + i, row);
    });
    unrolled<D>([&](auto i) {
      p.first[i] = p.x[D + i];
      p.second[i] = p.first[D + i];
    });
    return p;
  }

  // A coast time, with the interval that holds it so that nearby look-ups need no search.
  struct Phase {
    double time;
    int interval;
  };

  Phase landmark_phase(int landmark) const { return {time(landmark * kStride), landmark * kStride}; }

  void shift(Phase& phase, double by) const {
    const int last = static_cast<int>(job.intervals) - 1;
    const double period = time(last + 1);
    phase.time += by;
    if (phase.time < 0.0) phase = {phase.time + period, last};
    if (phase.time > period) phase = {phase.time - period, 0};
    while (phase.interval > 0 && phase.time < time(phase.interval)) --phase.interval;
    while (phase.interval < last && phase.time > time(phase.interval + 1)) ++phase.interval;
  }

  CurvePoint<double, D> at(const Phase& phase) const {
    const double *a = job.nodes + phase.interval * kNodeSize, *b = a + kNodeSize;
    const double h = b[0] - a[0], inverse = 1.0 / h, fraction = (phase.time - a[0]) * inverse;
    CurvePoint<double, D> p;
    for (int i = 0; i < 2 * D; ++i) {
      const auto jet = [&](const double* row) {
        return Jet<double>{row[1 + i], row[1 + 2 * D + i], row[1 + 4 * D + i]};
      };
      const Jet<double> here = Quintic(jet(a), jet(b), h).at(fraction);
      p.x[i] = here.value;
      p.first[i] = here.slope * inverse;
      p.second[i] = here.curvature * inverse * inverse;
    }
    return p;
  }
};

}  // namespace gpu_traj
