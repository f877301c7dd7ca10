"""What every engine takes and returns. Engines trust their arguments: `gpu_traj.api` checks users' ones."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Literal, Protocol

import torch
from torch import Tensor

from gpu_traj.batch import Batch
from gpu_traj.problem import Transfer

Method = Literal["rk54", "dop853"]
Columns = Literal["none", "costates", "all"]

MAX_STEP: dict[str, float] = {"rk54": 0.01, "dop853": 0.25}
_IN_PLANE = (0, 1, 3, 4)


class Status(IntEnum):
    FINE = 0
    IMPACT = 1
    OUT_OF_FUEL = 2
    STEP_LIMIT = 3
    NOT_FINITE = 4


@dataclass(frozen=True)
class Integrator:
    method: Method = "rk54"
    tolerance: float = 1e-12  # relative, and absolute for components below 1; zero asks for fixed steps
    max_step: float | None = None  # None is the method's own
    max_steps: int = 200_000

    @property
    def step(self) -> float:
        return self.max_step or MAX_STEP[self.method]


@dataclass(frozen=True)
class Weights:
    """J = error + kappa1 (fuel + kappa2 shooting_time), over shooting times from `earliest` on."""

    kappa1: float = 1.2
    kappa2: float = 1e-6
    earliest: float = 0.0


@dataclass(frozen=True)
class Flown(Batch):
    y: Tensor  # [B, 14]
    rate: Tensor  # [B, 14], dy/dt at the end
    sensitivity: Tensor  # [B, 14, columns]: none, one for each costate given, or the whole STM
    switch_times: Tensor  # [B, capacity], padded with NaN
    switches: Tensor
    steps: Tensor
    status: Tensor


@dataclass(frozen=True)
class Screened(Batch):
    """The best point of each flight. Where there is none, J and the error are infinite and the rest NaN."""

    objective: Tensor
    error: Tensor
    shooting_time: Tensor
    coast_time: Tensor
    mass: Tensor
    switches: Tensor
    steps: Tensor
    status: Tensor  # an early end counts only if flying on could still have lowered J


class Engine(Protocol):
    """Costates are float64, [B, 4] or [B, 6]; `time` and `cutoff` are [B]. A row with time 0 costs nothing."""

    def fly(
        self,
        transfer: Transfer,
        integrator: Integrator,
        costates: Tensor,
        time: Tensor,
        columns: Columns = "none",
        switch_capacity: int = 0,
    ) -> Flown: ...

    def screen(
        self,
        transfer: Transfer,
        integrator: Integrator,
        costates: Tensor,
        time: Tensor,
        weights: Weights,
        cutoff: Tensor,
    ) -> Screened:
        """The lowest J up to `time`. A row whose J is above its cut-off has no best point."""
        ...


def spatial(vectors: Tensor) -> Tensor:
    """[..., 6] from a planar or spatial pair of vectors."""
    if vectors.shape[-1] == 6:
        return vectors
    return torch.nn.functional.pad(vectors.unflatten(-1, (2, 2)), (0, 1)).flatten(-2)


def narrowed(vectors: Tensor, width: int, dim: int = -1) -> Tensor:
    """The in-plane four of six components, if `width` is 4."""
    return vectors if width == 6 else torch.stack([vectors.select(dim, i) for i in _IN_PLANE], dim)
