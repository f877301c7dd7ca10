"""Random-walk Metropolis with proposals N(x, diag(sigma^2))."""

from dataclasses import dataclass

from torch import Generator, Tensor

from gpu_traj.randomness import normal
from gpu_traj.samplers.metropolis import FLOOR_MARGIN, Density, Info, Point, decide, log_threshold


@dataclass(frozen=True)
class Rwm:
    sigma: Tensor  # [d] or [B, d]

    def init(self, density: Density, position: Tensor) -> Point:
        return density(position)

    def step(self, density: Density, state: Point, generator: Generator) -> tuple[Point, Info]:
        noise, threshold = normal(state.position, generator), log_threshold(state, generator)
        return decide(state, density(state.position + self.sigma * noise, threshold - FLOOR_MARGIN), 0.0, threshold)
