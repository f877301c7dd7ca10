// The quintic on [0, 1] that has a given value, slope and curvature at each end.
#pragma once

#include "algebra.hpp"

namespace gpu_traj {

template <class Real>
struct Jet {
  Real value, slope, curvature;
};

struct Quintic {
  double c[6];

  // The jets' derivatives are in time, and the interval is h long.
  Quintic(const Jet<double>& start, const Jet<double>& end, double h) {
    c[0] = start.value;
    c[1] = h * start.slope;
    c[2] = 0.5 * h * h * start.curvature;
    const double value = end.value - c[0] - c[1] - c[2];
    const double slope = h * end.slope - c[1] - 2.0 * c[2];
    const double curvature = h * h * end.curvature - 2.0 * c[2];
    c[3] = 10.0 * value - 4.0 * slope + 0.5 * curvature;
    c[4] = -15.0 * value + 7.0 * slope - curvature;
    c[5] = 6.0 * value - 3.0 * slope + 0.5 * curvature;
  }

  Jet<double> at(double x) const {
    return {c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * (c[4] + x * c[5])))),
            c[1] + x * (2.0 * c[2] + x * (3.0 * c[3] + x * (4.0 * c[4] + x * 5.0 * c[5]))),
            2.0 * c[2] + x * (6.0 * c[3] + x * (12.0 * c[4] + x * 20.0 * c[5]))};
  }

  // The distance from the cubic that ignores the curvatures: a generous bound on our own error.
  double doubt(double x) const {
    const double bubble = x * (1.0 - x);
    return bubble * bubble * (magnitude(c[4] + 2.5 * c[5]) + 0.5 * magnitude(c[5]));
  }

  // True when every Bernstein coefficient of the slope is negative.
  bool always_falls() const {
    return c[1] < 0.0 && c[1] + 0.5 * c[2] < 0.0 && c[1] + c[2] + 0.5 * c[3] < 0.0 &&
           c[1] + 1.5 * (c[2] + c[3]) + c[4] < 0.0 && at(1.0).slope < 0.0;
  }
};

}  // namespace gpu_traj
