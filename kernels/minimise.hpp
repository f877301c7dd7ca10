// The exact minimum of the objective over one step, continuous in shooting and coast time.
// It depends on that step alone, which is why pruning other steps cannot change the answer.
#pragma once

#include "target.hpp"

namespace gpu_traj {

template <int D>
struct Candidate {
  State<double, D> y;
  double time, h, thrust, bound;
  Int switches;
};

struct Score {
  double objective, error, shooting_time, coast_time, mass;
  Int switches;
  double step_end;
};

inline Score no_score() { return {infinity(), infinity(), not_a_number(), not_a_number(), not_a_number(), 0, -1.0}; }

// The part of the objective that only grows: kappa1 (fuel + kappa2 time).
template <class Real>
inline Real running_cost(const Job& job, Real mass, Real time) {
  return job.kappa1 * ((1.0 - mass) + job.kappa2 * time);
}

template <class Tableau, int D>
class Minimiser {
 public:
  Minimiser(const Job& job, const Candidate<D>& step, Score& best)
      : job_(job),
        target_{job},
        step_(step),
        path_(job, step.y, step.h, step.thrust),
        best_(best),
        cost_slope_(job.kappa1 * (step.thrust / job.exhaust_speed + job.kappa2) * step.h) {}

  void run() {
    const double first = job_.earliest > step_.time ? smaller((job_.earliest - step_.time) / step_.h, 1.0) : 0.0;
    const double theta[3] = {first, 0.5 * (first + 1.0), 1.0};
    for (int i = 0; i < 3; ++i) {
      for_each_stretch(path_.at(theta[i]), [&](Phase phase) {
        const Probe here = probe(theta[i], phase);
        const int downhill = here.slope < 0.0 ? i + 1 : i - 1;
        if (downhill >= 0 && downhill < 3) descend(here, theta[downhill]);
      });
    }
  }

 private:
  using Phase = typename Target<D>::Phase;

  // Along one stretch of the orbit, distance^2 is near a + 2 b d + c d^2 at theta + d.
  struct Probe {
    double theta;
    Phase phase;
    double a, b, c, slope, phase_rate;
  };

  // Visits each landmark that is nearer than its neighbours and could hide the nearest point.
  template <class Visit>
  void for_each_stretch(const CurvePoint<double, D>& p, Visit visit) const {
    const int count = target_.landmarks();
    if (count == 0) return visit(Phase{0.0, 0});
    double nearness[kMostLandmarks], least = kHuge;
    for (int j = 0; j < count; ++j) least = smaller(nearness[j] = target_.nearness(j, p.x.at), least);
    const double own = dot(p.x, p.x);
    const double reach = root(larger(least + own, 0.0)) + job_.spacing + root(dot(p.first, p.first));
    for (int j = 0; j < count; ++j) {
      if (nearness[j] + own <= reach * reach && nearness[j] <= nearness[j ? j - 1 : count - 1] &&
          nearness[j] <= nearness[j + 1 < count ? j + 1 : 0]) {
        visit(target_.landmark_phase(j));
      }
    }
  }

  Probe probe(double theta, Phase phase) {
    const CurvePoint<double, D> p = path_.at(theta);
    Vector<double, 2 * D> miss;
    double phase_rate = 0.0, coupling = 0.0;
    if (job_.intervals == 0) {
      for (int i = 0; i < 2 * D; ++i) miss[i] = p.x[i] - job_.nodes[1 + i];
    } else {
      for (int iteration = 0; iteration < 32; ++iteration) {
        const CurvePoint<double, D> q = target_.at(phase);
        for (int i = 0; i < 2 * D; ++i) miss[i] = p.x[i] - q.x[i];
        const double speed_squared = dot(q.first, q.first);
        const double stiffness = larger(speed_squared - dot(miss, q.second), 1e-3 * speed_squared);
        const double interval = target_.time(phase.interval + 1) - target_.time(phase.interval);
        const double slide =
            clamped(dot(miss, q.first) / stiffness, -0.5 * kStride * interval, 0.5 * kStride * interval);
        target_.shift(phase, slide);
        for (int i = 0; i < 2 * D; ++i) miss[i] -= slide * (q.first[i] + 0.5 * slide * q.second[i]);
        coupling = dot(p.first, q.first);
        phase_rate = coupling / stiffness;
        if (magnitude(slide) < 1e-6 * interval) break;
      }
    }
    const double a = dot(miss, miss), b = dot(miss, p.first), error = root(a);
    offer(theta, phase.time, error);
    return {theta,
            phase,
            a,
            b,
            dot(p.first, p.first) + dot(miss, p.second) - coupling * phase_rate,
            b + cost_slope_ * error,
            phase_rate};
  }

  Probe probe_from(const Probe& near, double theta) {
    Phase phase = near.phase;
    if (job_.intervals) {
      const double most = 0.25 * target_.time(static_cast<int>(job_.intervals));
      target_.shift(phase, clamped(near.phase_rate * (theta - near.theta), -most, most));
    }
    return probe(theta, phase);
  }

  // Follows one stretch downhill as far as `limit`. Each move goes to the minimum of
  // sqrt(a + 2 b d + c d^2) + cost, which is exact even at the sharp bottom of a perfect hit.
  void descend(Probe here, double limit) {
    const bool forward = here.slope < 0.0;
    const Probe far = probe_from(here, limit);
    if ((far.slope < 0.0) == forward) return;
    double low = forward ? here.theta : limit, high = forward ? limit : here.theta;
    for (int iteration = 0; iteration < 40 && high - low > 1e-10; ++iteration) {
      const double floor = larger(here.a - here.b * here.b / here.c, 0.0);
      const double steepness = here.c - cost_slope_ * cost_slope_;
      const double model = here.theta - here.b / here.c - cost_slope_ * root(floor / (here.c * steepness));
      if (steepness > 0.0 && magnitude(model - here.theta) * root(here.c) < 1e-14 + 1e-7 * root(here.a)) break;
      here = probe_from(here, steepness > 0.0 && model > low && model < high ? model : 0.5 * (low + high));
      (here.slope < 0.0 ? low : high) = here.theta;
    }
  }

  void offer(double theta, double coast_time, double error) {
    const double time = step_.time + theta * step_.h;
    const double mass = step_.y[Layout<D>::m] - theta * step_.h * step_.thrust / job_.exhaust_speed;
    const double objective = error + running_cost(job_, mass, time);
    // Ties go to the earlier step, whatever the order in which steps are minimised.
    if (objective < best_.objective || (objective == best_.objective && step_.time + step_.h < best_.step_end)) {
      best_ = {objective, error, time, coast_time, mass, step_.switches, step_.time + step_.h};
    }
  }

  const Job& job_;
  const Target<D> target_;
  const Candidate<D>& step_;
  const DenseStep<Tableau, D> path_;
  Score& best_;
  const double cost_slope_;
};

template <class Tableau, int D>
__attribute__((noinline)) void minimise(const Job& job, const Candidate<D>& step, Score& best) {
  Minimiser<Tableau, D>(job, step, best).run();
}

}  // namespace gpu_traj
