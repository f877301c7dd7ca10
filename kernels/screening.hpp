// The task that finds the lowest objective along a flight. It looks at the target once in a span of
// steps. The steps of a span that could hold the minimum wait in a short list; on a spiral, later
// spans rule most of them out before they are ever minimised.
#pragma once

#include "flight.hpp"
#include "shortlist.hpp"
#include "sight.hpp"

namespace gpu_traj {

template <class Tableau, class Real, int D>
class Screening {
  using L = Layout<D>;
  static constexpr int kSpan = Tableau::span;
  // The last step's end may round to just below the latest time, and must still count if that is the earliest too.
  static constexpr double kRoundedDown = 1.0 - 4e-16;

 public:
  using Now = Lanes<Tableau, Real, D>;

  explicit Screening(const Job& job) : job_(job) {}

  void start(const Now& now, int lane, Status status) {
    list_[lane].clear();
    set(ceiling_, lane, job_.prune ? job_.cutoff[now.row[lane]] : infinity());
    set(switches_, lane, 0.0);
    switched_ &= ~(1u << lane);
    for (int i = 0; i < length_; ++i) span_[i].counts &= ~(1u << lane);
    if (status != kFine) return;

    const auto y = get(now.y(), lane);
    Sight<double, D> sight;
    look<D>(job_, y, sight);
    set(mark_.sight.miss, lane, sight.miss);
    set(mark_.sight.tangent, lane, sight.tangent);
    set(mark_.sight.doubt, lane, sight.doubt);
    set(mark_.sight.rival, lane, sight.rival);
    for (int i = 0; i < 2 * D; ++i) set(mark_.rate[i], lane, get(now.f()[i], lane));
    set(mark_.time, lane, 0.0);
    set(mark_.cost, lane, 0.0);
    // The start counts even if the flight never completes a step.
    if (job_.earliest <= 0.0) append(lane) = {y, 0.0, 0.0, 0.0, length(sight.miss) - sight.doubt - job_.spacing, 0};
  }

  // Returns the lanes whose fuel and time alone already cost more than their best.
  unsigned stepped(const Now& now, unsigned accepted) {
    const Real end_time = now.time + now.h;
    const unsigned counts = accepted & at_most(filled<Real>(kRoundedDown * job_.earliest), end_time);
    Taken& taken = span_[length_++];
    unrolled<L::size>([&](auto i) { taken.y[i] = now.y()[i]; });
    taken.time = now.time;
    taken.h = now.h + now.snap;
    taken.thrust = now.thrust;
    taken.switches = switches_;
    taken.counts = counts;
    if (length_ < kSpan) return 0;

    State<Real, D> y;
    unrolled<L::m + 1>([&](auto i) { y[i] = select(accepted, now.y_end()[i], now.y()[i]); });
    Mark<Real, D> mark;
    look<D>(job_, y, mark.sight);
    unrolled<2 * D>([&](auto i) { mark.rate[i] = select(accepted, now.f_end()[i], now.f()[i]); });
    mark.time = select(accepted, end_time, now.time);
    mark.cost = running_cost(job_, y[L::m], mark.time);

    // A switch puts a corner in the miss and in the cost, and an event moves a step's end a little.
    const Real jolt = job_.thrust * (1.0 + job_.kappa1 / job_.exhaust_speed) / y[L::m];
    const Real slack = 4.0 * kSnapTime * jolt;
    const Real corner = select(switched_, 0.3 * jolt * (mark.time - mark_.time), Real{});
    const Real bound = larger(lower_bound<D>(job_, mark_, mark) - corner, mark_.cost) - slack;
    if (job_.prune) {
      const Real reached = length(mark.sight.miss) + mark.sight.doubt + mark.cost + slack;
      ceiling_ = select(counts, smaller(reached, ceiling_), ceiling_);
    }
    for_each_lane(~below(ceiling_, bound) & ((1u << kLanes<Real>)-1),
                  [&](int lane) { add_span(lane, get(bound, lane)); });

    mark_ = mark;
    length_ = 0;
    switched_ = 0;
    return accepted & below(ceiling_, mark.cost - slack);
  }

  void switched(const Now&, int lane, const State<double, D>&) {
    switched_ |= 1u << lane;
    set(switches_, lane, get(switches_, lane) + 1.0);
  }

  void finish(const Now& now, int lane, Status status) {
    add_span(lane, get(mark_.cost, lane) - 1e-6);
    Score best = list_[lane].settle(job_, get(ceiling_, lane));
    // An early end is reported only if flying on could have mattered, so pruning cannot change it.
    const double cost = running_cost(job_, get(now.y()[L::m], lane), get(now.time, lane));
    const Int row = now.row[lane];
    job_.status[row] = cost > smaller(job_.cutoff[row], best.objective) && cost > 0.0 ? kFine : status;
    if (!(best.objective <= job_.cutoff[row])) best = no_score();
    job_.switches[row] = best.switches;
    double* score = job_.score + 5 * row;
    score[0] = best.objective;
    score[1] = best.error;
    score[2] = best.shooting_time;
    score[3] = best.coast_time;
    score[4] = best.mass;
    if (!is_finite(best.objective)) return;
    const State<double, D> y = list_[lane].best_point(job_);
    for (int i = 0; i < L::size; ++i) job_.y[14 * row + L::spatial_index(i)] = y[i] + (i == 0 ? 1.0 - job_.mu : 0.0);
  }

 private:
  struct Taken {
    State<Real, D> y;
    Real time, h, thrust, switches;
    unsigned counts;  // the lanes that kept this step, inside the window of shooting times
  };

  __attribute__((noinline, flatten)) void add_span(int lane, double bound) {
    for (int i = 0; i < length_; ++i) {
      const Taken& step = span_[i];
      if (!(step.counts >> lane & 1)) continue;
      Candidate<D>& candidate = append(lane);
      unrolled<L::size>([&](auto j) { candidate.y[j] = get(step.y[j], lane); });
      candidate.time = get(step.time, lane);
      candidate.h = get(step.h, lane);
      candidate.thrust = get(step.thrust, lane);
      candidate.bound = bound;
      candidate.switches = static_cast<Int>(get(step.switches, lane));
    }
  }

  Candidate<D>& append(int lane) {
    if (list_[lane].is_full()) set(ceiling_, lane, list_[lane].make_room(job_, get(ceiling_, lane)));
    return list_[lane].append();
  }

  const Job& job_;
  Mark<Real, D> mark_ = {};  // the start of the span
  Taken span_[kSpan];
  int length_ = 0;
  unsigned switched_ = 0;
  Real switches_ = {};  // the lanes' own counts again, as a register that a step can copy at once
  Real ceiling_ = {};  // the answer, if it is to be reported at all, is no higher than this
  // A GPU reserves this list for every thread that it can hold, so there it is short.
  Shortlist<Tableau, D, kLanes<Real> == 1 ? 24 : 20 * kSpan> list_[kLanes<Real>];
};

}  // namespace gpu_traj
