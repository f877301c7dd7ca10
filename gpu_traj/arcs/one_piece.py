"""Between routes and transfers that fly in one piece from their first costates."""

import torch

from gpu_traj.arcs.routes import Routes
from gpu_traj.arcs.shooting import LONG, Shooter
from gpu_traj.engine.contract import narrowed
from gpu_traj.engine.phase import resized, with_phase, without_phase
from gpu_traj.scoring.evaluator import Evaluator
from gpu_traj.scoring.solutions import CONVERGED, Solutions
from gpu_traj.search.confirmation import confirmed

_SAME_FUEL = 1e-6  # relative, between a route and the flight that the corrector makes of it


def as_routes(shooter: Shooter, solutions: Solutions) -> Routes:
    """The same flights as routes of one arc. If the shooter's nodes are planar, the flights must be too."""
    parts, time = shooter.parts, solutions.shooting_time
    start = time.new_empty(len(solutions), parts.size)
    start[:, parts.state], start[:, parts.mass] = shooter.end_state(0, solutions.departure_time)[0], 1.0
    start[:, parts.costates], start[:, -1] = resized(without_phase(solutions.costates), parts.mass), -1.0
    nodes = torch.stack([start, shooter.fly(start, time, LONG).y], 1)
    nodes[..., parts.half :] /= -nodes[:, -1:, -1:].clone()
    phases = torch.stack([solutions.departure_time, solutions.coast_time], 1)
    return Routes(nodes, torch.ones_like(time)[:, None], time, phases)


def as_solutions(evaluator: Evaluator, routes: Routes, width: int) -> Solutions:
    """Those of some exact routes that also reach the target in one piece, with costates of this width."""
    routes = routes[routes.nodes[:, 0, -1] < 0]  # initial costates stand for lambda_m = -1
    costates = routes.nodes[:, 0, routes.parts.costates] / -routes.nodes[:, 0, -1:]
    costates = narrowed(resized(costates, 6), width)
    if evaluator.transfer.free_departure:
        costates = with_phase(costates, routes.phases[:, 0])
    nothing, count = torch.zeros_like(routes.time), 0 * routes.arcs
    start = Solutions(costates, routes.time, routes.phases[:, 1], nothing, nothing, 1 - routes.fuel, count, count)
    found = confirmed(evaluator, start, iterations=4)
    return found[found.within(CONVERGED / 4) & ((found.mass - start.mass).abs() < _SAME_FUEL * routes.fuel)]
