// The task that finds the lowest objective along a flight. Steps that could hold it wait in a
// short list; on a spiral, later steps rule most of them out before they are ever refined.
#pragma once

#include "flight.hpp"
#include "refine.hpp"
#include "sight.hpp"

namespace gpu_traj {

template <class Tableau, class Real, int D>
class Screening {
  using L = Layout<D>;
  using Now = Lanes<Tableau, Real, D>;

 public:
  explicit Screening(const Job& job) : job_(job) {}

  void start(const Now& now, int lane, Status status) {
    best_[lane] = no_score();
    waiting_[lane] = 0;
    set(ceiling_, lane, job_.prune ? job_.cutoff[now.row[lane]] : infinity());
    if (status != kFine) return;

    const auto y = get(now.y(), lane);
    Sight<double, D> sight;
    look<D>(job_, y, sight);
    set(sight_.miss, lane, sight.miss);
    set(sight_.tangent, lane, sight.tangent);
    set(sight_.doubt, lane, sight.doubt);
    set(sight_.rival, lane, sight.rival);
    // The start counts even if the flight never completes a step.
    const double bound = length(sight.miss) - sight.doubt - job_.spacing;
    if (job_.earliest <= 0.0) list_[lane][waiting_[lane]++] = {y, 0.0, 0.0, 0.0, bound, 0};
  }

  // Returns the lanes whose fuel and time alone already cost more than their best.
  unsigned stepped(const Now& now, unsigned accepted) {
    Sight<Real, D> sight;
    look<D>(job_, now.y_end(), sight);
    const Real end_time = now.time + now.h;
    const Real cost0 = running_cost(job_, now.y()[L::m], now.time), cost1 = running_cost(job_, now.y_end()[L::m], end_time);
    const Real slack = (4.0 * kSnapTime * job_.thrust) * (1.0 + job_.kappa1 / job_.exhaust_speed) / now.y()[L::m];
    const Real bound = lower_bound<D>(job_, sight_, sight, now.f().at, now.f_end().at, now.h, cost0, cost1) - slack;

    const unsigned counts = accepted & at_most(filled<Real>(job_.earliest), end_time);
    if (job_.prune) {
      ceiling_ = select(counts, smaller(length(sight.miss) + sight.doubt + slack + cost1, ceiling_), ceiling_);
    }
    for_each_lane(counts & ~below(ceiling_, bound), [&](int lane) {
      if (waiting_[lane] == kCapacity) make_room(lane);
      list_[lane][waiting_[lane]++] = {get(now.y(), lane),    get(now.time, lane), get(now.h, lane) + get(now.snap, lane),
                                       get(now.thrust, lane), get(bound, lane),    now.switches[lane]};
    });

    assign(accepted, sight_.miss, sight.miss);
    assign(accepted, sight_.tangent, sight.tangent);
    sight_.doubt = select(accepted, sight.doubt, sight_.doubt);
    sight_.rival = select(accepted, sight.rival, sight_.rival);
    return accepted & below(ceiling_, cost1 - slack);
  }

  void switched(const Now&, int, const State<double, D>&) {}

  void finish(const Now& now, int lane, Status status) {
    refine_all(lane);
    const Int row = now.row[lane];
    Score best = best_[lane];
    // An early end is reported only if flying on could have mattered, so pruning cannot change it.
    const double cost = running_cost(job_, get(now.y()[L::m], lane), get(now.time, lane));
    job_.status[row] = cost > smaller(job_.cutoff[row], best.objective) && cost > 0.0 ? kFine : status;
    if (!(best.objective <= job_.cutoff[row])) best = no_score();
    job_.switches[row] = best.switches;
    double* score = job_.score + 5 * row;
    score[0] = best.objective;
    score[1] = best.error;
    score[2] = best.shooting_time;
    score[3] = best.coast_time;
    score[4] = best.mass;
  }

 private:
  static constexpr int kCapacity = 24;

  void make_room(int lane) {
    int kept = 0;
    for (int i = 0; i < waiting_[lane]; ++i) {
      if (!(list_[lane][i].bound > get(ceiling_, lane))) list_[lane][kept++] = list_[lane][i];
    }
    waiting_[lane] = kept;
    if (kept == kCapacity) refine_all(lane);
  }

  // Most promising first, so that each result rules out as many of the others as it can.
  void refine_all(int lane) {
    Candidate<D>* list = list_[lane];
    for (int& count = waiting_[lane]; count > 0; --count) {
      int next = 0;
      for (int i = 1; i < count; ++i) next = list[i].bound < list[next].bound ? i : next;
      if (list[next].bound > get(ceiling_, lane)) break;
      refine<Tableau, D>(job_, list[next], best_[lane]);
      if (job_.prune) set(ceiling_, lane, smaller(best_[lane].objective, get(ceiling_, lane)));
      list[next] = list[count - 1];
    }
    waiting_[lane] = 0;
  }

  const Job& job_;
  Sight<Real, D> sight_ = {};
  Real ceiling_ = {};  // the answer, if it is to be reported at all, is no higher than this
  Score best_[kLanes<Real>];
  Candidate<D> list_[kLanes<Real>][kCapacity];
  int waiting_[kLanes<Real>];
};

}  // namespace gpu_traj
