"""From what the solvers found to the rows of transfers.csv and front.csv, and back."""

from dataclasses import replace

import torch
from torch import Tensor

from gpu_traj.arcs.answer import Answer
from gpu_traj.arcs.finishing import checked
from gpu_traj.arcs.one_piece import as_routes
from gpu_traj.arcs.routes import Routes
from gpu_traj.arcs.shooting import Shooter
from gpu_traj.engine.contract import narrowed_nodes, spatial_nodes
from gpu_traj.engine.phase import resized, with_phase
from gpu_traj.scoring.evaluator import Evaluator
from gpu_traj.scoring.solutions import CONVERGED, Solutions
from gpu_traj.scoring.transfers import Transfers
from gpu_traj.search.confirmation import confirmed

_MOST_ARCS = 3  # an error grows a thousandfold along each, so that a transfer of more cannot fly in one piece
_SAME_FUEL = 1e-6  # relative, between a route and the flight that the corrector makes of it


def table_of(shooter: Shooter, answer: Answer) -> Transfers:
    """Costates are scaled as in the other files, so that lambda_m starts at -1; or at 1, if it starts above zero."""
    transfer, routes = shooter.transfer, answer.routes
    nodes, size = spatial_nodes(routes.nodes).clone(), routes.nodes[:, 0, -1].abs()
    nodes[..., 7:] /= size[:, None, None]
    times = torch.where(routes.real_nodes.roll(-1, 1), routes.node_times, routes.time[:, None])
    times[:, -1] = routes.time
    mass = nodes[:, -1, 6]
    return Transfers(
        transfer=torch.arange(1, len(routes) + 1, device=shooter.device),
        alpha=torch.full_like(mass, transfer.alpha),
        family=answer.family,
        flight_days=routes.time * transfer.days,
        delta_v_m_s=transfer.exhaust_speed * transfer.speed_m_s * (0.0 - mass.log()),
        final_mass=mass,
        departure_time=routes.phases[:, 0],
        coast_time=routes.phases[:, 1],
        arcs=routes.arcs,
        hamiltonian=shooter.hamiltonian(routes) / size,
        node_times=times,
        nodes=nodes,
        **answer.checks.tensors(),
    )


def routes_of(shooter: Shooter, table: Transfers) -> Routes:
    """The inverse of `table_of`."""
    nodes, time = narrowed_nodes(table.nodes, shooter.parts.size).clone(), table.node_times[:, -1]
    nodes[..., shooter.parts.half :] /= -nodes[:, -1:, -1:].clone()
    phases = torch.stack([table.departure_time, table.coast_time], 1)
    return Routes(nodes, table.node_times.diff() / time[:, None], time, phases)


def untraced(shooter: Shooter, front: Solutions) -> Transfers:
    """One-piece transfers as single arcs. Their families are not known, so all get the family 0."""
    spatial = replace(shooter, is_spatial=True)
    routes, unknown = as_routes(spatial, front), 0 * front.switches
    return table_of(spatial, Answer(routes, replace(checked(spatial, routes), error=front.error), unknown, unknown))


def as_solutions(evaluator: Evaluator, answer: Answer, width: int) -> Solutions:
    """Those of some exact transfers that also reach the target in one piece, with costates of this width."""
    # Initial costates stand for lambda_m = -1.
    rows = (answer.routes.nodes[:, 0, -1] < 0) & (answer.routes.arcs <= _MOST_ARCS)
    routes, checks = answer.routes[rows], answer.checks[rows]
    costates = resized(routes.nodes[:, 0, routes.parts.costates] / -routes.nodes[:, 0, -1:], width)
    if evaluator.transfer.free_departure:
        costates = with_phase(costates, routes.phases[:, 0])
    figures = routes.time, routes.phases[:, 1], checks.error, checks.error, 1 - routes.fuel, checks.switches
    start = evaluator.rescored(Solutions(costates, *figures, 0 * routes.arcs))
    is_doubtful = (routes.arcs > 1) | evaluator.transfer.free_departure
    found = start.with_rows(is_doubtful, confirmed(evaluator, start[is_doubtful], iterations=4))
    return found[found.within(CONVERGED / 4) & ((found.mass - start.mass).abs() < _SAME_FUEL * routes.fuel)]


def numbered(tables: list[Transfers]) -> Transfers:
    """The tables of several stages as one, with ids that count its rows."""
    whole = tables[0].joined(*tables[1:])
    ids: Tensor = torch.arange(1, len(whole) + 1, device=whole.arcs.device)
    return replace(whole, transfer=ids)
