// How near the planar DOP853 step comes to this core's floating-point peak. `make peak` builds it
// and passes the number of vector arithmetic instructions in `written_out`.
#include <algorithm>
#include <chrono>
#include <cstdio>
#include <cstdlib>

#include "simd.hpp"
// simd.hpp comes first: see algebra.hpp.
#include "dop853.hpp"
#include "stepper.hpp"

using namespace gpu_traj;

template <class Work>
double nanoseconds(Work work) {
  const auto start = std::chrono::steady_clock::now();
  for (int i = 0; i < 2000; ++i) work();
  return std::chrono::duration<double, std::nano>(std::chrono::steady_clock::now() - start).count() / 2000;
}

constexpr int kChains = 12, kLength = 100;

__attribute__((noinline, flatten)) Pack independent_fmas(Pack x) {
  Vector<Pack, kChains> sum;
  unrolled<kChains>([&](auto i) { sum[i] = x + static_cast<double>(i); });
  for (int n = 0; n < kLength; ++n) unrolled<kChains>([&](auto i) { sum[i] = sum[i] * x + x; });
  unrolled<kChains, 1>([&](auto i) { sum[0] += sum[i]; });
  return sum[0];
}

// The step's arithmetic with no loop. It is only counted, and never run.
__attribute__((noinline, flatten)) void written_out(const Job& job, const State<Pack, 2>& y, Pack h, Pack thrust,
                                                    State<Pack, 2>* k) {
  unrolled<Dop853::stages, 1>([&](auto stage) {
    State<Pack, 2> point = {};
    bang_bang_point<Dop853, 2>(stage, y, h, k, point);
    rates<2>(job, point, thrust, k[stage]);
  });
}

int main(int count, char** arguments) {
  const int instructions = count > 1 ? std::atoi(arguments[1]) : 0;
  static Step<Dop853, Pack, 2> step;
  Job job = {};
  job.mu = 2e-4;
  job.exhaust_speed = 5.0;
  const Pack small = filled<Pack>(1e-3);
  for (int i = 0; i < 10; ++i) step.point[0][i] = filled<Pack>(0.05 + 0.01 * i);
  rates<2>(job, step.point[0], small, step.k[0]);

  volatile double half = 0.5, sink;
  double step_time = 1e9, fma_time = 1e9;
  for (int round = 0; round < 500; ++round) {
    step_time = std::min(step_time, nanoseconds([&] {
                           step.take(job, filled<Pack>(half * 1e-2), small);
                           sink = step.k[12][2][0];
                         }));
    fma_time = std::min(fma_time, nanoseconds([&] { sink = independent_fmas(filled<Pack>(half))[0]; }));
  }
  const double peak = kChains * kLength / fma_time, reached = instructions / step_time;
  std::printf(
      "%d lanes. Step: %d instructions in %.0f ns, %.2f a ns. Independent FMAs: %.2f a ns. Share of peak: %.0f%%\n",
      kLanes<Pack>, instructions, step_time, reached, peak, 100 * reached / peak);
}
