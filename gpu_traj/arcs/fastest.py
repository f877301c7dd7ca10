"""The fast end of a family: the engine never stops, and the flight time is what that takes.

The costates then matter only by their direction. So they are made huge, their size is held, and the time is set free.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from gpu_traj.arcs.following import Outcome, Plan, followed
from gpu_traj.arcs.placing import placed
from gpu_traj.arcs.routes import Routes
from gpu_traj.arcs.sharpening import TO_EXACT
from gpu_traj.arcs.shooting import EXACT, Closing, Linearised, Shooter, metric

_HUGE = 1e4  # the mean of c |lambda_v|; the engine stops only where that falls below 1
_SAMPLES = 24  # in each arc, in looking for the least S
_MARGIN = 1.02  # on the costates, for the least S between the samples
_EASING = 1.01  # on the flight time, which opens a first coast


def fastest(shooter: Shooter, routes: Routes) -> tuple[Routes, Tensor]:
    """The exact minimum-time transfers near some routes, and the rows that they came from. Some fail.

    The routes may need more than the true thrust; what they lack is phased in.
    """
    routes = scaled(routes, _HUGE / mean_primer(shooter, routes))
    plan = Plan(shooter.rough, 0.3, least_stride=0.01, iterations=round(45 * shooter.hardness))
    routes, outcome = followed(shooter, routes, plan, time=partial(same_size, shooter))
    rows = (outcome == Outcome.CONVERGED).nonzero()[:, 0]
    routes, outcome = followed(shooter, placed(shooter, routes[rows]), TO_EXACT, time=partial(same_size, shooter))
    is_least = (outcome == Outcome.CONVERGED) & (shooter.hamiltonian(routes) < 0)  # and not the greatest time
    return _ready_to_coast(shooter, routes[is_least]), rows[is_least]


def eased(shooter: Shooter, routes: Routes) -> Routes:
    """Smooth routes a little slower than some minimum-time transfers, from which their families can be traced."""
    smoothing = shooter.smoothing(routes)
    routes, outcome = followed(shooter, routes, Plan(shooter.fine, 0.1), (smoothing, smoothing), _EASING * routes.time)
    return routes[outcome == Outcome.CONVERGED]


def mean_primer(shooter: Shooter, routes: Routes) -> Tensor:
    """Average c |lambda_v| [B] over the flight, from the nodes."""
    primer = routes.nodes[:, :-1, routes.parts.primer].norm(dim=2)
    return shooter.transfer.exhaust_speed * (primer * routes.shares).sum(1)


def scaled(routes: Routes, factor: Tensor) -> Routes:
    """Under full thrust, the same flights with costates `factor` [B] times as large."""
    nodes, half = routes.nodes.clone(), routes.parts.half
    nodes[..., -1] += 1
    nodes[..., half:] *= factor[:, None, None]
    nodes[..., -1] -= 1
    return replace(routes, nodes=nodes)


def same_size(shooter: Shooter, here: Linearised) -> Closing:
    """The equation that holds the size of the costates, and so lets the flight time move."""
    routes, nothing = here.routes, torch.zeros_like(here.routes.time)
    weights = torch.zeros_like(routes.nodes)
    weights[..., routes.parts.costates] = (metric(shooter, routes) * routes.nodes)[..., routes.parts.costates]
    return Closing(weights, nothing, nothing)


def _ready_to_coast(shooter: Shooter, routes: Routes) -> Routes:
    """Scales the costates down until S all but touches zero, where H is the slope with which the family ends."""
    if not len(routes):
        return routes
    parts, fractions = routes.parts, torch.linspace(0, 1, _SAMPLES).to(routes.time)
    y = shooter.fly(routes.nodes[:, :-1, None], routes.spans[..., None] * fractions, EXACT).y
    worth = shooter.transfer.exhaust_speed * y[..., parts.primer].norm(dim=3) / y[..., parts.mass] + y[..., -1] + 1
    least = scaled(routes, (_MARGIN / worth.amin((1, 2))).clamp(max=1))
    return least.where((shooter.fly(least.nodes[:, :-1], least.spans, EXACT).switches == 0).all(1), routes)
