"""From the transfer of least energy to that of least fuel: first the true thrust, then an ever sharper throttle."""

from dataclasses import replace

import torch
from torch import Tensor

from gpu_traj.arcs.curves import least_fuel_within
from gpu_traj.arcs.following import ON_PATH, Outcome, Plan, followed
from gpu_traj.arcs.joining import GAIN, accelerations, unlimited
from gpu_traj.arcs.leaping import leapt
from gpu_traj.arcs.placing import placed
from gpu_traj.arcs.routes import Routes
from gpu_traj.arcs.shooting import EXACT, SMOOTH, Shooter

# The stops on the way, where the nodes are placed again: eps, the power of the thrust's boost that is left, and the
# first stride. Flybys move on the way, and with fewer stops many routes that have them are lost.
# A spiral with a strong engine and a sharp throttle would change its shape, so its thrust comes first.
_WAY = ((0.4, 0.4, 0.3), (0.1, 0.0, 0.3), (0.04, 0.0, 0.5), (SMOOTH, 0.0, 0.5))
_OTHER_WAY = ((0.6, 0.6, 0.3), (0.25, 0.25, 0.3), *_WAY[1:])
_SPIRAL_WAY = ((1.0, 0.4, 0.2), (1.0, 0.15, 0.2), (1.0, 0.0, 0.2), (0.3, 0.0, 0.2), (0.1, 0.0, 0.3), (SMOOTH, 0.0, 0.3))
_SHARPER = (2e-3, 5e-5, 1e-6, 2e-8)  # a burn needs an eps well below its peak of s, which goes as its length^2
_FIRST_PRIMER = 0.3  # the largest c |lambda_v| at the start, at which the throttle is still nearly linear
_IDLE_FUEL = 0.025  # the most that the half-open throttle of eps = 1 may waste, as a share of the mass

_SMOOTHING_COST = 1.02  # the most that a smooth transfer usually takes, over the fuel of the exact one
_BOLD = Plan(EXACT, 0.3, iterations=50, is_sharpening=True)
_CAUTIOUS = Plan(EXACT, 0.05, 2e-4, 150, is_sharpening=True)
TO_EXACT = Plan(EXACT, least_stride=0.5, iterations=11, tolerance=1e-12)  # a tiny burn is that touchy


def limited(shooter: Shooter, routes: Routes, sharpens: bool = True, again: bool = False) -> tuple[Routes, Tensor]:
    """Take routes of least energy to the true thrust and eps = SMOOTH. Also returns each one's `Outcome`.

    Unless it `sharpens`, a spiral stops at eps = 1, with the mass flow of `idle_flow`. A route that is tried `again`
    goes by other stops, and so meets other folds.
    """
    transfer = shooter.transfer
    routes = placed(shooter, routes, unlimited(shooter, routes))
    boost = (2 * accelerations(routes).amax(1) / (_FIRST_PRIMER * transfer.thrust)).clamp(min=1)
    nodes, flow = routes.nodes.clone(), idle_flow(shooter, routes)
    nodes[..., routes.parts.costates] *= (2 * GAIN / (boost * transfer.thrust * transfer.exhaust_speed))[:, None, None]
    stops = [
        (torch.stack([torch.full_like(flow, eps), boost**left, flow if eps == 1 else flow**0], 1), stride)
        for eps, left, stride in (_SPIRAL_WAY if shooter.is_spiral else _OTHER_WAY if again else _WAY)
        if sharpens or eps == 1
    ]
    return by_stops(shooter, replace(routes, nodes=nodes), torch.stack([flow**0, boost, flow], 1), stops)


def idle_flow(shooter: Shooter, routes: Routes) -> Tensor:
    """Give the share [B] of the mass flow at which a half-open throttle wastes little."""
    return (2 * _IDLE_FUEL * shooter.transfer.exhaust_speed / (shooter.transfer.thrust * routes.time)).clamp(max=1)


def by_stops(
    shooter: Shooter, routes: Routes, smoothing: Tensor, stops: list[tuple[Tensor, float]]
) -> tuple[Routes, Tensor]:
    """Follow routes to each smoothing [B, 3] in turn, with its first stride, and place their nodes again at each."""
    result, outcome, rows = routes, 0 * routes.arcs, torch.arange(len(routes), device=shooter.device)
    for goal, stride in stops:
        tolerance = 3e-4 if bool((goal[:, 0] == SMOOTH).all()) else ON_PATH
        plan = Plan(shooter.fine, stride, iterations=round(60 * shooter.hardness**0.5), tolerance=tolerance)
        routes, outcome[rows] = followed(shooter, routes, plan, (smoothing[rows], goal[rows]))
        if shooter.is_spiral or bool((smoothing[:, 1] != goal[:, 1]).any()):  # others fold only as the thrust falls
            routes, outcome[rows] = leapt(shooter, routes, outcome[rows], goal[rows])
        result, going, smoothing = result.with_rows(rows, routes), outcome[rows] == Outcome.CONVERGED, goal
        routes, rows = routes[going], rows[going]
        routes = placed(shooter, routes, goal[rows])
    return result, outcome


def softened(shooter: Shooter, routes: Routes, time: Tensor | None = None) -> tuple[Routes, Tensor]:
    """Takes bang-bang routes, which need not be optimal, to eps = SMOOTH. They may go to another `time` too."""
    way = shooter.smoothing(routes, SMOOTH / 10), shooter.smoothing(routes)
    return followed(shooter, routes, Plan(shooter.fine, 0.3, 0.02, 40, 3e-4), way, time)


def sharpened_well(shooter: Shooter, routes: Routes) -> tuple[Routes, Tensor]:
    """`sharpened`, with a cautious second try for the failures that might have been the best of their flight time."""
    exact, is_exact = sharpened(shooter, routes)
    best = least_fuel_within(exact.time[is_exact], exact.fuel[is_exact], routes.time)
    is_missed = ~is_exact & (routes.fuel < _SMOOTHING_COST * best)
    again, is_exact[is_missed] = sharpened(shooter, routes[is_missed], cautious=True)
    return exact.with_rows(is_missed, again), is_exact


def sharpened(shooter: Shooter, routes: Routes, cautious: bool = False) -> tuple[Routes, Tensor]:
    """Takes routes from eps = SMOOTH to exact bang-bang, and tells which got there. `cautious` is slower and surer."""
    plan = _CAUTIOUS if cautious else _BOLD
    result, is_exact = routes, routes.time < 0
    rows, eps = torch.arange(len(routes), device=shooter.device), SMOOTH
    for sharper in _SHARPER:
        if not len(rows):
            break
        tolerance = max(min(shooter.fine.tolerance, 100 * sharper * shooter.rough.tolerance), EXACT.tolerance)
        way = shooter.smoothing(routes, eps), shooter.smoothing(routes, sharper)
        routes, outcome = followed(
            shooter, routes, replace(plan, integrator=replace(EXACT, tolerance=tolerance, max_step=1.0)), way
        )
        going, eps = (outcome == Outcome.CONVERGED) | (outcome == Outcome.UNFINISHED), sharper
        # One that stalls on the way is often near enough already.
        exact, outcome = followed(shooter, routes, TO_EXACT)
        done = outcome == Outcome.CONVERGED
        result, is_exact[rows[done]] = result.with_rows(rows[done], exact[done]), True
        routes, rows = routes[going & ~done], rows[going & ~done]
    return result, is_exact
