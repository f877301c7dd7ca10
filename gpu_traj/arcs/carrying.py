"""Taking the families of one problem to a neighbouring one."""

from dataclasses import replace

import torch
from torch import Tensor

from gpu_traj.arcs.curves import least_fuel_within, margin
from gpu_traj.arcs.following import Outcome, Plan, followed
from gpu_traj.arcs.placing import placed
from gpu_traj.arcs.routes import Routes
from gpu_traj.arcs.search import Search
from gpu_traj.arcs.shooting import SMOOTH, Shooter
from gpu_traj.arcs.tracing import duty

_SPANS = 24  # of flight time, even in its logarithm; each sends its best transfer
_MOST_OF_ONE_TIME = 12


def carried(source: Shooter, destination: Shooter, search: Search) -> Routes:
    """Find smooth transfers of the new problem, enough to trace its front again from. Lost ones are left out."""
    return settled(destination, *shifted(source, destination, _ambassadors(search.known)), SMOOTH)


def shifted(source: Shooter, destination: Shooter, routes: Routes) -> tuple[Routes, Tensor]:
    """Put routes of one problem in the terms of another, which they do not solve yet. Also gives times to aim for.

    Where the engine is weaker, those that burn for most of their flight need longer.
    """
    old, new = source.transfer, destination.transfer
    if source.parts != destination.parts:  # only one of the two lies in the plane
        return destination.nothing, routes.time[:0]
    nodes = routes.nodes.clone()
    nodes[..., 0] -= new.mu - old.mu  # the same place beside either body
    nodes[..., routes.parts.costates] *= old.exhaust_speed / new.exhaust_speed
    turns = [
        (ours.period / theirs.period if theirs.period else 0.0)
        for theirs, ours in zip(source.ends, destination.ends, strict=True)
    ]
    time = routes.time * max(old.thrust / new.thrust, 1.0) ** duty(source, routes).square()
    return replace(routes, nodes=nodes, phases=routes.phases * nodes.new_tensor(turns)), time


def settled(shooter: Shooter, routes: Routes, time: Tensor, eps: float) -> Routes:
    """Converge shifted routes, whose throttle has this `eps`, to smooth transfers within the limits of time."""
    time = time.clamp(shooter.transfer.min_shooting_time, shooter.transfer.max_shooting_time)
    way = shooter.smoothing(routes, eps), shooter.smoothing(routes)
    routes, outcome = followed(shooter, routes, Plan(shooter.rough, 0.5, 0.02, 30, 3e-4), way, time)
    routes = routes[outcome == Outcome.CONVERGED]
    return placed(shooter, routes, shooter.smoothing(routes))


def _ambassadors(known: Routes) -> Routes:
    if not len(known):
        return known
    excess = known.fuel / least_fuel_within(known.time, known.fuel, known.time) - 1
    order = excess.argsort(stable=True)
    known = known[order[excess[order] < margin(known.time, known.fuel)]]
    if known.time.min() == known.time.max():
        return known[:_MOST_OF_ONE_TIME]
    logarithm = (known.time / known.time.min()).log()
    span = (logarithm / logarithm.max() * _SPANS).long()
    rows = torch.arange(len(known), device=span.device)
    return known[rows.new_full((_SPANS + 1,), len(known)).scatter_reduce(0, span, rows, "amin")[span].unique()]
