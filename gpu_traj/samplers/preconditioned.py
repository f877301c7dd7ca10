"""Any sampler, in coordinates that are stretched and turned for each chain.

A fixed linear change of coordinates leaves the Hastings ratio as it is, so the sampler inside needs no change.
"""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from gpu_traj.samplers.metropolis import Density, Info, Point, Sampler


@dataclass(frozen=True)
class Preconditioned:
    sampler: Sampler  # one that needs no Jacobian
    root: Tensor  # [B, d, d]: a unit step of that sampler moves the position by a column of this

    def init(self, density: Density, position: Tensor) -> Point:
        return self.sampler.init(density, position)

    def step(self, density: Density, state: Point, generator: Generator) -> tuple[Point, Info]:
        def inside(point: Point, z: Tensor) -> Point:
            """The true position and gradient ride along as extras."""
            gradient = (point.gradient[:, None] @ self.root)[:, 0] if point.gradient.shape[1] else point.gradient
            extra = torch.cat([point.position, point.gradient, point.extra], 1)
            return replace(point, position=z, gradient=gradient, extra=extra)

        def stretched(position: Tensor, floor: Tensor | None = None, *, derivatives: bool = False) -> Point:
            moved = state.position + (self.root @ position[..., None])[..., 0]
            return inside(density(moved, floor, derivatives=derivatives), position)

        point, info = self.sampler.step(stretched, inside(state, torch.zeros_like(state.position)), generator)
        position, gradient, extra = point.extra.split(
            [part.shape[1] for part in (state.position, state.gradient, state.extra)], 1
        )
        return replace(point, position=position, gradient=gradient, extra=extra), info
