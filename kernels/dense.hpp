// The tableau's continuous extension of one step, for position and velocity:
//   x(theta) = x0 + theta (F0 + (1 - theta) (F1 + theta (F2 + (1 - theta) (F3 + ...))))
// F0 to F2 make the cubic Hermite interpolant; the rows of `dense` weigh the stages for the rest.
#pragma once

#include "stepper.hpp"

namespace gpu_traj {

// A point of a curve in position and velocity, with its first two derivatives.
template <class Real, int D>
struct CurvePoint {
  Vector<Real, 2 * D> x, first, second;
};

template <class Tableau, int D>
class DenseStep {
 public:
  __attribute__((noinline, flatten)) DenseStep(const Job& job, const State<double, D>& y, double h, double thrust) {
    constexpr int kStages = Tableau::dense_stages, kLast = Tableau::stages - 1;
    State<double, D> k[kStages];
    rates<D>(job, y, thrust, k[0]);
    run_stages<Tableau, kStages, D>(job, y, h, thrust, k, [&](int stage, const auto& point, const auto&) {
      if (stage == kLast) end_ = point;
    });
    finish_point<Tableau, D>(y, h, k, end_);
    for (int i = 0; i < 2 * D; ++i) {
      term_[0][i] = y[i];
      term_[1][i] = end_[i] - y[i];
      term_[2][i] = h * k[0][i] - term_[1][i];
      term_[3][i] = 2.0 * term_[1][i] - h * (k[0][i] + k[kLast][i]);
    }
    unrolled<Tableau::dense_terms>([&](auto row) {
      State<double, D> sum;
      combine<Tableau, kDense, decltype(row)::value, kStages, Layout<D>::motion>(k, sum);
      for (int i = 0; i < 2 * D; ++i) term_[4 + row][i] = h * sum[i];
    });
  }

  const State<double, D>& end() const { return end_; }

  // Derivatives are with respect to theta.
  CurvePoint<double, D> at(double theta) const {
    CurvePoint<double, D> p = {term_[kTerms - 1], {}, {}};
    for (int n = kTerms - 2; n >= 0; --n) {
      const double factor = n % 2 ? 1.0 - theta : theta, slope = n % 2 ? -1.0 : 1.0;
      for (int i = 0; i < 2 * D; ++i) {
        p.second[i] = factor * p.second[i] + 2.0 * slope * p.first[i];
        p.first[i] = factor * p.first[i] + slope * p.x[i];
        p.x[i] = factor * p.x[i] + term_[n][i];
      }
    }
    return p;
  }

 private:
  static constexpr int kTerms = 4 + Tableau::dense_terms;
  Vector<double, 2 * D> term_[kTerms];
  State<double, D> end_;
};

}  // namespace gpu_traj
