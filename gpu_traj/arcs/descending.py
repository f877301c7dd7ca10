"""Sliding one-piece transfers along their orbits to the phases that are cheapest.

At one flight time, the transfers that reach a free target form a curve, along which the fuel has shallow hills and
valleys. Newton's method finds either, and only from nearby. A stiffness against a change of phase makes it go downhill.
"""

from dataclasses import replace

import torch
from torch import Tensor

from gpu_traj.arcs.routes import Routes
from gpu_traj.arcs.shooting import EXACT, Closing, Shooter, length, metric

_STIFFNESS, _LEAST_STIFFNESS = 10.0, 3e-8  # the first is times the pull on the phase
_AIM = 0.15  # for the length of a step, which the stiffness follows
_ROUGH_GAP, _EXACT_GAP = 1e-6, 3e-10
_ROUGH_COSINE, _EXACT_COSINE = 2e-6, 2e-7  # between the costates and a free orbit


def descended(
    shooter: Shooter, routes: Routes, time: Tensor, exact: bool, iterations: int, eps: float | None = None
) -> tuple[Routes, Tensor]:
    """Optimal routes of the flight times `time` from some that are near them, and which rows got there.

    They are bang-bang, unless there is an `eps`.
    """
    gap, cosine = (_EXACT_GAP, _EXACT_COSINE) if exact else (_ROUGH_GAP, _ROUGH_COSINE)
    result, is_found = routes, routes.time < 0
    rows, stiffness = torch.arange(len(routes), device=shooter.device), torch.zeros_like(time)
    for iteration in range(iterations):
        if not len(rows):
            break
        smoothing, is_exact = shooter.smoothing(routes, eps) if eps else None, exact and iteration > 0
        here = shooter.linearised(routes, EXACT if is_exact else shooter.rough, smoothing, stm=not is_exact)
        pull, sizes = here.tilt.abs().amax(1), here.routes.nodes[..., routes.parts.costates].norm(dim=2).amin(1)
        is_done = here.fine & (here.gaps.abs().amax((1, 2)) < gap) & (pull < cosine * sizes)
        is_done &= (routes.time == time[rows]) & (is_exact or not exact)
        result, is_found[rows[is_done]] = result.with_rows(rows[is_done], here.routes[is_done]), True
        if is_exact:  # the derivatives cost most, and rough ones will do
            spans = here.routes.spans * ~is_done[:, None]
            here = replace(here, flown=shooter.fly(here.routes.nodes[:, :-1], spans, shooter.rough, stm=True))

        stiffness = stiffness if iteration > 1 else _STIFFNESS * pull
        step = shooter.step(here, Closing.at_time(routes, time[rows]), stiffness + _LEAST_STIFFNESS)
        size = length(step, metric(shooter, here.routes))
        routes = here.routes.moved(step, (2 * _AIM / size).clamp(max=1))
        routes.time.copy_(torch.where(size < 2 * _AIM, time[rows], routes.time))  # without the rounding
        going = ~is_done & size.isfinite()
        routes, rows, stiffness = routes[going], rows[going], (stiffness * (size / _AIM).clamp(0.1, 4.0))[going]
    return result, is_found
