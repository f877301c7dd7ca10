"""Taking the families of one problem to a neighbouring one."""

from dataclasses import replace

import torch

from gpu_traj.arcs.curves import least_fuel_within, margin
from gpu_traj.arcs.following import Outcome, Plan, followed
from gpu_traj.arcs.placing import placed
from gpu_traj.arcs.routes import Routes
from gpu_traj.arcs.search import Search
from gpu_traj.arcs.shooting import Shooter

_SPANS = 24  # of flight time, even in its logarithm; each sends its best transfer
_MOST_OF_ONE_TIME = 12


def carried(source: Shooter, destination: Shooter, search: Search) -> Routes:
    """Smooth transfers of the new problem, enough to trace its front again from. Those that are lost are left out."""
    routes, old, new = _ambassadors(search.known), source.transfer, destination.transfer
    if source.parts != destination.parts:  # only one of the two lies in the plane
        return destination.nothing
    nodes = routes.nodes.clone()
    nodes[..., 0] -= new.mu - old.mu  # the same place beside either body
    nodes[..., routes.parts.costates] *= old.exhaust_speed / new.exhaust_speed
    turns = [
        (ours.period / theirs.period if theirs.period else 0.0)
        for theirs, ours in zip(source.ends, destination.ends, strict=True)
    ]
    routes = replace(routes, nodes=nodes, phases=routes.phases * nodes.new_tensor(turns))

    time, smoothing = routes.time.clamp(new.min_shooting_time, new.max_shooting_time), destination.smoothing(routes)
    routes, outcome = followed(
        destination, routes, Plan(destination.rough, 0.5, 0.02, 40, 3e-4), (smoothing, smoothing), time
    )
    routes = routes[outcome == Outcome.CONVERGED]
    return placed(destination, routes, destination.smoothing(routes))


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
