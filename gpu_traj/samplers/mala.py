"""The paper's MALA: proposals N(x + (epsilon / 2) sigma g / |g|, diag(sigma^2)), g the log density's gradient."""

from dataclasses import dataclass

from torch import Generator, Tensor

from gpu_traj.randomness import normal
from gpu_traj.samplers.metropolis import FLOOR_MARGIN, Density, Info, Point, decide, direction, log_threshold


@dataclass(frozen=True)
class Mala:
    sigma: Tensor  # [d] or [B, d]
    epsilon: float

    def init(self, density: Density, position: Tensor) -> Point:
        return density(position, derivatives=True)

    def step(self, density: Density, state: Point, generator: Generator) -> tuple[Point, Info]:
        noise, threshold = normal(state.position, generator), log_threshold(state, generator)
        drift = self.epsilon / 2
        move = noise + drift * direction(state.gradient)  # in units of sigma

        # The way back needs at least the noise that is left when the drift there points straight home.
        most_hastings = (noise.square().sum(1) - (move.norm(dim=1) - drift).clamp(min=0).square()) / 2
        floor = threshold - most_hastings - FLOOR_MARGIN
        proposal = density(state.position + self.sigma * move, floor, derivatives=True)
        noise_back = move + drift * direction(proposal.gradient)
        return decide(state, proposal, (noise.square().sum(1) - noise_back.square().sum(1)) / 2, threshold)
