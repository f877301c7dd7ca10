"""Proposals shaped by the residual's Jacobian: narrow across the feasible set and long along it.

With C = root root' the proposal has precision C^-1 + J'J / 4 and is centred on the damped
Gauss-Newton step. The quarter matches a normal's width to that of exp(-|residual|).
"""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from gpu_traj.randomness import normal
from gpu_traj.samplers.metropolis import Density, Info, Point, decide, log_threshold


@dataclass(frozen=True)
class GaussNewton:
    root: Tensor  # [d, d] or [B, d, d]

    def init(self, density: Density, position: Tensor) -> Point:
        return density(position, derivatives=True)

    def step(self, density: Density, state: Point, generator: Generator) -> tuple[Point, Info]:
        noise, threshold = normal(state.position, generator), log_threshold(state, generator)
        mean, factor = self._proposal(state)
        move = mean + torch.linalg.solve_triangular(factor.mT, noise[..., None], upper=True)
        proposal = density(state.position + (self.root @ move)[..., 0], derivatives=True)

        mean_back, factor_back = self._proposal(proposal)
        noise_back = (factor_back.mT @ (move + mean_back))[..., 0]
        return decide(state, proposal, _log_normal(noise_back, factor_back) - _log_normal(noise, factor), threshold)

    def _proposal(self, point: Point) -> tuple[Tensor, Tensor]:
        """The mean move [B, d, 1] and the Cholesky factor of its precision, in units of `root`."""
        (J, factor), residual = _metric(point.jacobian, self.root), point.residual.nan_to_num(0.0, 0.0, 0.0) / 2
        half = torch.linalg.solve_triangular(factor, -J.mT @ residual[..., None], upper=False)
        return torch.linalg.solve_triangular(factor.mT, half, upper=True), factor


def local_root(jacobian: Tensor, root: Tensor) -> Tensor:
    """Give a square root [B, d, d] of the covariance of the proposals from points that have these Jacobians."""
    return torch.linalg.solve_triangular(_metric(jacobian, root)[1].mT, root, upper=True, left=False)


def _metric(jacobian: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
    """Half the Jacobian and the Cholesky factor of the precision, in units of `root`."""
    J = jacobian.nan_to_num(0.0, 0.0, 0.0) @ root / 2
    precision = J.mT @ J
    # The second term keeps the matrix positive in floating point when J is enormous.
    precision.diagonal(dim1=1, dim2=2).add_(1 + 1e-14 * J.square().sum((1, 2))[:, None])
    return J, torch.linalg.cholesky_ex(precision).L


def _log_normal(noise: Tensor, factor: Tensor) -> Tensor:
    return factor.diagonal(dim1=1, dim2=2).log().sum(1) - noise.square().sum(1) / 2
