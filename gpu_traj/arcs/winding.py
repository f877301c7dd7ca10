"""Spirals with a turn more or a turn fewer than a known one.

No continuation in time or thrust changes the number of turns, and a meeting seldom hits on the best. So a known spiral
is flown on past its tight end for one turn, or cut by one, and that end is then drawn back to where it belongs.
"""

import math

import torch
from torch import Tensor

from gpu_traj.arcs.following import Outcome, Plan, followed
from gpu_traj.arcs.placing import clipped, placed
from gpu_traj.arcs.routes import Routes
from gpu_traj.arcs.shooting import Shooter
from gpu_traj.arcs.turns import tight_end

_NODES_IN_A_TURN, _LOOKS = 6, 96
_SOFT = 0.3  # the eps under which the end is drawn back, since a sharp throttle would fold
_ITERATIONS = 90


def rewound(shooter: Shooter, routes: Routes) -> Routes:
    """Find the smooth transfers with one turn more and one fewer than some others. Those that are lost are left out."""
    sharp, soft = shooter.smoothing(routes), shooter.smoothing(routes, _SOFT)
    routes = _converged(shooter, routes, (sharp, soft), None)
    if not len(routes):
        return routes
    starts = _neighbours(shooter, routes, shooter.smoothing(routes, _SOFT))
    # Where the time is free, neither is hurried, so that one near full thrust has some to spare.
    time = torch.maximum(starts.time, routes.time.repeat(2)).clamp(max=shooter.transfer.max_shooting_time)
    soft = shooter.smoothing(starts, _SOFT)
    found = _converged(shooter, starts, (soft, soft), time)
    return _converged(shooter, found, (shooter.smoothing(found, _SOFT), shooter.smoothing(found)), None)


def _neighbours(shooter: Shooter, routes: Routes, smoothing: Tensor) -> Routes:
    """Each route with a turn more, and then each with one fewer. Their tight ends are out of place."""
    side, period = tight_end(shooter).side, _outermost_turn(shooter, routes, smoothing)
    cuts = torch.stack([period * (1 - side), period * side], 1)
    starts = _lengthened(shooter, routes, side, period, smoothing).joined(
        clipped(shooter, routes, cuts, shooter.rough, smoothing)
    )
    return placed(shooter, starts, smoothing.repeat(2, 1))


def _converged(shooter: Shooter, routes: Routes, way: tuple[Tensor, Tensor], time: Tensor | None) -> Routes:
    routes, outcome = followed(shooter, routes, Plan(shooter.rough, 0.2, 0.005, _ITERATIONS, 3e-4), way, time)
    is_found = outcome == Outcome.CONVERGED
    return placed(shooter, routes[is_found], way[1][is_found])


def _outermost_turn(shooter: Shooter, routes: Routes, smoothing: Tensor) -> Tensor:
    """Measure the time [B] in which each route makes the turn at its tight end, as seen from the stars."""
    end = tight_end(shooter)
    times = torch.linspace(0, 2 * end.period, _LOOKS).to(routes.time).expand(len(routes), -1)
    absolute = routes.time[:, None] - times if end.side else times
    position = shooter.states_at(routes, absolute, shooter.rough, smoothing)[..., routes.parts.position]
    x, y = position[..., 0] - end.centre, position[..., 1]
    position[..., 0], position[..., 1] = (
        x * absolute.cos() - y * absolute.sin(),
        x * absolute.sin() + y * absolute.cos(),
    )
    direction = torch.nn.functional.normalize(position, dim=2)
    chords = direction.diff(dim=1).norm(dim=2)
    angle = torch.nn.functional.pad((2 * (chords / 2).clamp(max=1).asin()).cumsum(1), (1, 0))
    after = torch.searchsorted(angle, torch.full_like(angle[:, :1], 2 * math.pi)).clamp(1, _LOOKS - 1)
    low, high = angle.gather(1, after - 1), angle.gather(1, after)
    return times.gather(1, after - 1).lerp(times.gather(1, after), (2 * math.pi - low) / (high - low))[:, 0]


def _lengthened(shooter: Shooter, routes: Routes, side: int, period: Tensor, smoothing: Tensor) -> Routes:
    spans = (period / _NODES_IN_A_TURN)[:, None].expand(-1, _NODES_IN_A_TURN)
    beyond = shooter.fly(routes.nodes[:, -side, None], spans.cumsum(1), shooter.rough, smoothing, backward=not side).y
    return routes.continued(side, beyond, period)
