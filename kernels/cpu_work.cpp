// The CPU's variants in GPU_TRAJ_DIMENSIONS dimensions. It is built once for 2 and once for 3, so that
// two cores can share the compile.
#include "simd.hpp"
// simd.hpp comes first: see algebra.hpp.
#include "cpu.hpp"
#include "dop853.hpp"
#include "elimination.hpp"
#include "propagation.hpp"
#include "rk54.hpp"
#include "screening.hpp"

namespace gpu_traj {
namespace {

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

template <int D>
void work_in(const Job& job, SharedQueue& queue, bool eighth_order, int task) {
  (eighth_order ? work<Dop853, D> : work<Rk54, D>)(job, queue, task);
}

template void work_in<GPU_TRAJ_DIMENSIONS>(const Job&, SharedQueue&, bool, int);

}  // namespace gpu_traj
