// The CPU entry point, built once for each instruction set. Every thread that calls gpu_traj_fly
// with the same `progress` takes its rows from one shared queue.
#include "simd.hpp"
// simd.hpp comes first: see algebra.hpp.
#include "dop853.hpp"
#include "elimination.hpp"
#include "propagation.hpp"
#include "rk54.hpp"
#include "screening.hpp"

namespace gpu_traj {
namespace {

struct Progress {
  Int next_row, cancelled;
};

struct SharedQueue {
  Progress* progress;
  Int rows;

  bool cancelled() const { return __atomic_load_n(&progress->cancelled, __ATOMIC_RELAXED); }
  Int next() {
    const Int row = __atomic_fetch_add(&progress->next_row, 1, __ATOMIC_RELAXED);
    return row < rows && !cancelled() ? row : -1;
  }
};

// In the order of TASKS in gpu_traj/engine/fused/job.py.
enum TaskName { kFly, kScreen, kFlySmoothly, kEliminate };

template <class Tableau, int D>
void work(const Job& job, SharedQueue& queue, int task) {
  if (task == kFly) Flight<Tableau, Pack, D, Propagation, SharedQueue>(job, queue).run();
  if (task == kScreen) Flight<Tableau, Pack, D, Screening, SharedQueue>(job, queue).run();
  if (task == kFlySmoothly) Flight<Dop853, Pack, D, SmoothPropagation, SharedQueue>(job, queue).run();
  if (task == kEliminate) {
    for (Int row; (row = queue.next()) >= 0;) Elimination<D>(job, row).run();
  }
}

}  // namespace

#pragma GCC visibility push(default)
extern "C" {

void gpu_traj_fly(const Job* job, Progress* progress, int dimensions, int eighth_order, int task) {
  SharedQueue queue = {progress, job->rows};
  const auto variant =
      dimensions == 2 ? (eighth_order ? work<Dop853, 2> : work<Rk54, 2>) : (eighth_order ? work<Dop853, 3> : work<Rk54, 3>);
  variant(*job, queue, task);
}

int gpu_traj_job_size() { return sizeof(Job); }

int gpu_traj_lanes() { return kLanes<Pack>; }

// 0 for the baseline, 1 for AVX2, 2 for AVX-512.
int gpu_traj_best_instruction_set() {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"))
    return 2;
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 1;
#endif
  return 0;
}
}
#pragma GCC visibility pop

}  // namespace gpu_traj
