// The steps of one flight that wait to be minimised, and the best point among those that have been.
#pragma once

#include "minimise.hpp"

namespace gpu_traj {

// A step whose bound is above `ceiling` is dropped. Refining lowers the ceiling.
template <class Tableau, int D, int Capacity>
class Shortlist {
 public:
  void clear() {
    best_ = no_score();
    count_ = 0;
  }

  bool is_full() const { return count_ == Capacity; }
  Candidate<D>& append() { return steps_[count_++]; }

  // Returns the ceiling, which is lower if steps had to be minimised.
  __attribute__((noinline)) double make_room(const Job& job, double ceiling) {
    int kept = 0;
    for (int i = 0; i < count_; ++i) {
      if (!(steps_[i].bound > ceiling)) steps_[kept++] = steps_[i];
    }
    count_ = kept;
    if (is_full()) settle(job, ceiling);
    return job.prune ? smaller(best_.objective, ceiling) : ceiling;
  }

  // Most promising first, so that each result rules out as many of the others as it can.
  __attribute__((noinline)) const Score& settle(const Job& job, double ceiling) {
    for (; count_ > 0; --count_) {
      int next = 0;
      for (int i = 1; i < count_; ++i) next = steps_[i].bound < steps_[next].bound ? i : next;
      if (steps_[next].bound > ceiling) break;
      const double before = best_.step_end;
      minimise<Tableau, D>(job, steps_[next], best_);
      if (best_.step_end != before) best_step_ = steps_[next];
      if (job.prune) ceiling = smaller(best_.objective, ceiling);
      steps_[next] = steps_[count_ - 1];
    }
    count_ = 0;
    return best_;
  }

  // The whole of y at the best point, which must exist, by a step that ends there.
  State<double, D> best_point(const Job& job) const {
    const Candidate<D>& step = best_step_;
    return DenseStep<Tableau, D>(job, step.y, best_.shooting_time - step.time, step.thrust).end();
  }

 private:
  Score best_;
  Candidate<D> best_step_;
  Candidate<D> steps_[Capacity];
  int count_;
};

}  // namespace gpu_traj
