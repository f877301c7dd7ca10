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
      minimise<Tableau, D>(job, steps_[next], best_);
      if (job.prune) ceiling = smaller(best_.objective, ceiling);
      steps_[next] = steps_[count_ - 1];
    }
    count_ = 0;
    return best_;
  }

 private:
  Score best_;
  Candidate<D> steps_[Capacity];
  int count_;
};

}  // namespace gpu_traj
