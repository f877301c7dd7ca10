"""What the samplers share: the density they see, a chain's state, and the accept-or-reject step."""

from dataclasses import dataclass
from typing import Protocol

from torch import Generator, Tensor

from gpu_traj.batch import Batch
from gpu_traj.randomness import uniform

# A floor is lowered by this much, so that rounding can never let it decide a step.
FLOOR_MARGIN = 1e-6


@dataclass(frozen=True)
class Point(Batch):
    """The state of each chain, with whatever its sampler needs cached."""

    position: Tensor  # [B, d]
    log_density: Tensor  # [B]
    extra: Tensor  # [B, k], carried along for the density's owner
    gradient: Tensor  # [B, d] of the log density, or [B, 0]
    residual: Tensor  # [B, n] where the density is near exp(-|residual|), or [B, 0]
    jacobian: Tensor  # [B, n, d] of the residual, or [B, 0]


class Density(Protocol):
    def __call__(self, position: Tensor, floor: Tensor | None = None, *, derivatives: bool = False) -> Point:
        """Where the log density is below `floor` it may be given as minus infinity, with any derivatives."""
        ...


@dataclass(frozen=True)
class Info:
    accepted: Tensor  # [B]


class Sampler(Protocol):
    def init(self, density: Density, position: Tensor) -> Point: ...

    def step(self, density: Density, state: Point, generator: Generator) -> tuple[Point, Info]: ...


def log_threshold(state: Point, generator: Generator) -> Tensor:
    """log(u pi(x)). Drawing u before the proposal is scored tells the density what it has to beat."""
    return state.log_density + uniform(state.log_density, generator).log()


def decide(state: Point, proposal: Point, log_hastings: Tensor | float, threshold: Tensor) -> tuple[Point, Info]:
    """`log_hastings` is log q(x | x') - log q(x' | x). A NaN anywhere is a rejection."""
    accepted = proposal.log_density + log_hastings > threshold
    return proposal.where(accepted, state), Info(accepted)


def direction(gradient: Tensor) -> Tensor:
    """The normalised gradient; zero where it vanishes or does not exist."""
    return (gradient / gradient.norm(dim=1, keepdim=True)).nan_to_num(0.0, 0.0, 0.0)
