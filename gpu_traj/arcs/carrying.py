"""Taking the families of one problem to a neighbouring one."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpu_traj.arcs.curves import least_fuel_within, margin
from gpu_traj.arcs.following import Outcome, Plan, followed
from gpu_traj.arcs.placing import placed
from gpu_traj.arcs.routes import Routes
from gpu_traj.arcs.shooting import SMOOTH, Shooter
from gpu_traj.arcs.solver import Solver
from gpu_traj.arcs.tracing import duty

_SPANS = 24  # of flight time, even in its logarithm; each sends its best transfer
_MOST_OF_ONE_TIME = 12
_ITERATIONS = 80  # a burn at a close flyby needs short strides, and its family is often the cheapest


@dataclass(frozen=True)
class Shifted:
    """Routes of other problems in the terms of a new one, which they do not solve yet."""

    routes: Routes
    time: Tensor  # [B], the flight times to aim for
    smoothing: Tensor  # [B, 3], under which the new engine is the old one


def carried(source: Solver, destination: Shooter) -> Routes:
    """Find smooth transfers of the new problem, enough to trace its front again from. Lost ones are left out."""
    routes = _ambassadors(source.search.known).joined(_middles(source))
    return settled(destination, [shifted(source.shooter, destination, routes, SMOOTH)], _ITERATIONS)[0]


def shifted(source: Shooter, destination: Shooter, routes: Routes, eps: float) -> Shifted:
    """Where the new engine is weaker, the routes that burn for most of their flight are given longer."""
    old, new = source.transfer, destination.transfer
    if source.parts != destination.parts:  # only one of the two lies in the plane
        routes = destination.nothing
    stronger, faster = old.thrust / new.thrust, old.exhaust_speed / new.exhaust_speed
    nodes = routes.nodes.clone()
    nodes[..., 0] -= new.mu - old.mu  # the same place beside either body
    nodes[..., routes.parts.costates] *= faster
    turns = [
        (ours.period / theirs.period if theirs.period else 0.0)
        for theirs, ours in zip(source.ends, destination.ends, strict=True)
    ]
    return Shifted(
        replace(routes, nodes=nodes, phases=routes.phases * nodes.new_tensor(turns)),
        routes.time * max(stronger, 1.0) ** duty(source, routes).square(),
        nodes.new_tensor([[eps, stronger, stronger / faster]]).expand(len(routes), 3),
    )


def settled(shooter: Shooter, parts: list[Shifted], iterations: int) -> tuple[Routes, Tensor]:
    """Converge shifted routes to smooth transfers within the limits of time. Give those that got there, and a mask."""
    routes, transfer = parts[0].routes.joined(*(part.routes for part in parts[1:])), shooter.transfer
    time = torch.cat([part.time for part in parts]).clamp(transfer.min_shooting_time, transfer.max_shooting_time)
    way = torch.cat([part.smoothing for part in parts]), shooter.smoothing(routes)
    routes, outcome = followed(shooter, routes, Plan(shooter.fine, 0.5, 0.004, iterations, 3e-4), way, time)
    routes = routes[is_there := outcome == Outcome.CONVERGED]
    return placed(shooter, routes, shooter.smoothing(routes)), is_there


def _ambassadors(known: Routes) -> Routes:
    """Choose the best transfer of each span of flight time."""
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


def _middles(solver: Solver) -> Routes:
    """Choose one transfer of each family on the front, since a family may hold it for less than a span."""
    curves, known = solver.search.curves, solver.search.known
    if not len(curves) or not len(known):
        return curves.routes[:0]
    time, family = curves.routes.time, solver.families()[0][curves.curve]
    is_best = curves.routes.fuel <= least_fuel_within(known.time, known.fuel, time)
    is_best &= (time >= known.time.min()) & (time <= known.time.max())
    rows = is_best.nonzero()[:, 0][time[is_best].argsort(stable=True)]
    middles = [(own := rows[family[rows] == number])[len(own) // 2] for number in family[rows].unique()]
    return curves.routes[torch.stack(middles) if middles else rows]
