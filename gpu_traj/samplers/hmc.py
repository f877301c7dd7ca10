"""The paper's HMC: leapfrog with dt = epsilon, M = epsilon^2 / sigma^2 and the force sqrt(M) g / |g|.

In the variable p / sqrt(M) the momentum is a standard normal, a drift moves the position by sigma
times it, and a half kick adds (epsilon / 2) g / |g|. One step is therefore MALA.
"""

from dataclasses import dataclass

from torch import Generator, Tensor

from gpu_traj.randomness import normal
from gpu_traj.samplers.metropolis import FLOOR_MARGIN, Density, Info, Point, decide, direction, log_threshold


@dataclass(frozen=True)
class Hmc:
    sigma: Tensor  # [d] or [B, d]
    epsilon: float
    leapfrog_steps: int

    def init(self, density: Density, position: Tensor) -> Point:
        return density(position, derivatives=True)

    def step(self, density: Density, state: Point, generator: Generator) -> tuple[Point, Info]:
        momentum, threshold = normal(state.position, generator), log_threshold(state, generator)
        kinetic, kick, point = momentum.square().sum(1) / 2, self.epsilon / 2, state
        for remaining in reversed(range(self.leapfrog_steps)):
            momentum = momentum + kick * direction(point.gradient)
            least_kinetic = (momentum.norm(dim=1) - kick).clamp(min=0).square() / 2
            floor = None if remaining else threshold - (kinetic - least_kinetic) - FLOOR_MARGIN
            point = density(point.position + self.sigma * momentum, floor, derivatives=True)
            momentum = momentum + kick * direction(point.gradient)
        return decide(state, point, kinetic - momentum.square().sum(1) / 2, threshold)
