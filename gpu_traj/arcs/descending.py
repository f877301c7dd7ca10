"""Sliding one-piece transfers along their orbits to the phases that are cheapest.

At one flight time, the transfers that reach a free target form a curve, along which the fuel has shallow hills and
valleys. Newton's method finds either, and only from nearby. A stiffness against a change of phase makes it go downhill.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from gpu_traj.arcs.routes import Routes
from gpu_traj.arcs.shooting import EXACT, Closing, Shooter, length, metric
from gpu_traj.batch import Batch

FAR_ITERATIONS = 30  # for a start that is not near its optimum
_STIFFNESS, _LEAST_STIFFNESS = 10.0, 3e-8  # the first is times the pull on the phase
_AIM = 0.15  # for the length of a step, which the stiffness follows
_ROUGH_GAP, _EXACT_GAP = 1e-6, 3e-10
_ROUGH_COSINE, _EXACT_COSINE = 2e-6, 2e-7  # between the costates and a free orbit


@dataclass(frozen=True)
class _Aims(Batch):
    tag: Tensor
    time: Tensor
    age: Tensor  # in iterations
    life: Tensor
    stiffness: Tensor


@dataclass(frozen=True)
class Descent:
    """Routes on their way. A small batch takes as long as one row, so new ones may join those that are slow."""

    routes: Routes
    aims: _Aims

    @classmethod
    def of(cls, routes: Routes, time: Tensor, tag: Tensor, iterations: int) -> Self:
        """Send routes to the flight times `time`. Each keeps its `tag`, and is given up after `iterations`."""
        age = torch.zeros_like(tag)
        return cls(routes, _Aims(tag, time, age, age + iterations, torch.zeros_like(time)))

    def __len__(self) -> int:
        return len(self.routes)

    def joined(self, other: Self) -> Self:
        return type(self)(self.routes.joined(other.routes), self.aims.joined(other.aims))


def descended(
    shooter: Shooter, routes: Routes, time: Tensor, exact: bool, iterations: int, eps: float | None = None
) -> tuple[Routes, Tensor]:
    """Optimal routes of the flight times `time` from some that are near them, and which rows got there.

    They are bang-bang, unless there is an `eps`.
    """
    descent = Descent.of(routes, time, torch.arange(len(routes), device=shooter.device), iterations)
    found, rows, _ = advanced(shooter, descent, exact, iterations, eps)
    return routes.with_rows(rows, found), (routes.time < 0).index_fill(0, rows, True)


def advanced(
    shooter: Shooter, descent: Descent, exact: bool, iterations: int, eps: float | None = None
) -> tuple[Routes, Tensor, Descent]:
    """Take some iterations. Returns the routes that arrived, their tags, and those that are still on their way."""
    gap, cosine = (_EXACT_GAP, _EXACT_COSINE) if exact else (_ROUGH_GAP, _ROUGH_COSINE)
    routes, aims = descent.routes, descent.aims
    found, tags = [routes[:0]], [aims.tag[:0]]
    for iteration in range(iterations):
        if not len(routes):
            break
        smoothing, is_exact = shooter.smoothing(routes, eps) if eps else None, exact and iteration > 0
        here = shooter.linearised(routes, EXACT if is_exact else shooter.rough, smoothing, stm=not is_exact)
        pull, sizes = here.tilt.abs().amax(1), here.routes.nodes[..., routes.parts.costates].norm(dim=2).amin(1)
        is_done = here.fine & (here.gaps.abs().amax((1, 2)) < gap) & (pull < cosine * sizes)
        is_done &= (routes.time == aims.time) & (is_exact or not exact)
        if is_done.any():
            found.append(here.routes[is_done])
            tags.append(aims.tag[is_done])
        if is_exact:  # the derivatives cost most, and need not be exact
            spans = here.routes.spans * ~is_done[:, None]
            here = replace(here, flown=shooter.fly(here.routes.nodes[:, :-1], spans, shooter.fine, stm=True))

        stiffness = torch.where(aims.age > 1, aims.stiffness, _STIFFNESS * pull)
        step = shooter.step(here, Closing.at_time(routes, aims.time), stiffness + _LEAST_STIFFNESS)
        size = length(step, metric(shooter, here.routes))
        routes = here.routes.moved(step, (2 * _AIM / size).clamp(max=1))
        routes.time.copy_(torch.where(size < 2 * _AIM, aims.time, routes.time))  # without the rounding
        aims = replace(aims, age=aims.age + 1, stiffness=stiffness * (size / _AIM).clamp(0.1, 4.0))
        if not (going := ~is_done & size.isfinite() & (aims.age < aims.life)).all():
            routes, aims = routes[going], aims[going]
    return found[0].joined(*found[1:]), torch.cat(tags), Descent(routes, aims)
