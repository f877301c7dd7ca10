"""From the transfer of least energy to that of least fuel: first the true thrust, then an ever sharper throttle."""

from dataclasses import replace

import torch
from torch import Tensor

from gpu_traj.arcs.following import Outcome, Plan, followed
from gpu_traj.arcs.joining import GAIN, accelerations, unlimited
from gpu_traj.arcs.placing import placed
from gpu_traj.arcs.routes import Routes
from gpu_traj.arcs.shooting import EXACT, Shooter

SMOOTH = 0.02  # the eps at which families are told apart and traced; their fuel is within a percent or so
_BLUNT = 0.1  # the eps at which the thrust reaches its true value
_SHARPER = (2e-3, 5e-5, 1e-6, 2e-8)  # a burn needs an eps well below its peak of s, which goes as its length^2
_FIRST_PRIMER = 0.3  # the largest c |lambda_v| at the start, at which the throttle is still nearly linear
_IDLE_FUEL = 0.025  # the most that the half-open throttle of eps = 1 may waste, as a share of the mass

TO_EXACT = Plan(EXACT, least_stride=0.5, iterations=9, tolerance=1e-7)


def smoothing_of(routes: Routes, eps: float = SMOOTH) -> Tensor:
    return routes.time.new_tensor([[eps, 1.0, 1.0]]).expand(len(routes), 3)


def limited(shooter: Shooter, routes: Routes) -> tuple[Routes, Tensor]:
    """Takes routes of least energy to the true thrust and eps = SMOOTH. Also returns each one's `Outcome`."""
    transfer = shooter.transfer
    routes = placed(shooter, routes, unlimited(shooter, routes))
    boost = (2 * accelerations(routes).amax(1) / (_FIRST_PRIMER * transfer.thrust)).clamp(min=1)
    nodes = routes.nodes.clone()
    nodes[..., routes.parts.costates] *= (2 * GAIN / (boost * transfer.thrust * transfer.exhaust_speed))[:, None, None]
    flow = (2 * _IDLE_FUEL * transfer.exhaust_speed / (transfer.thrust * routes.time)).clamp(max=1)
    first, blunt = torch.stack([torch.ones_like(flow), boost, flow], 1), smoothing_of(routes, _BLUNT)
    routes, outcome = followed(shooter, replace(routes, nodes=nodes), Plan(shooter.rough, 0.15), (first, blunt))

    rows = (outcome == Outcome.CONVERGED).nonzero()[:, 0]
    part = placed(shooter, routes[rows], blunt[rows])
    part, outcome[rows] = followed(
        shooter, part, Plan(shooter.rough, 0.5, tolerance=3e-4), (blunt[rows], smoothing_of(part))
    )
    return routes.with_rows(rows, part), outcome


def softened(shooter: Shooter, routes: Routes, time: Tensor | None = None) -> tuple[Routes, Tensor]:
    """Takes bang-bang routes, which need not be optimal, to eps = SMOOTH and on request to another flight time."""
    plan = Plan(shooter.rough, 0.3, tolerance=3e-4)
    return followed(shooter, routes, plan, (smoothing_of(routes, _SHARPER[0]), smoothing_of(routes)), time)


def sharpened(shooter: Shooter, routes: Routes) -> tuple[Routes, Tensor]:
    """Takes routes from eps = SMOOTH to exact bang-bang. Also returns which got there."""
    result, is_exact = routes, routes.time < 0
    rows, eps = torch.arange(len(routes), device=shooter.device), SMOOTH
    for sharper in _SHARPER:
        tolerance = shooter.rough.tolerance * min(0.1, 100 * sharper)
        integrator = replace(shooter.rough, tolerance=max(tolerance, EXACT.tolerance), max_steps=EXACT.max_steps)
        plan = Plan(integrator, 0.3, iterations=50, is_sharpening=True)
        way = smoothing_of(routes, eps), smoothing_of(routes, sharper)
        routes, outcome = followed(shooter, routes, plan, way)
        # One that stalls on the way is often near enough already.
        exact, last = followed(shooter, routes, TO_EXACT)
        done = last == Outcome.CONVERGED
        result, is_exact[rows[done]] = result.with_rows(rows[done], exact[done]), True
        going = ~done & (outcome == Outcome.CONVERGED)
        routes, rows, eps = routes[going], rows[going], sharper
        if not len(rows):
            break
    return result, is_exact
