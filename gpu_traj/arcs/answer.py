"""The exact transfers that a solver's families come to."""

import logging
import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Generator, Tensor

from gpu_traj.arcs import front
from gpu_traj.arcs.curves import Curves, least_fuel_within
from gpu_traj.arcs.envelope import is_on_front
from gpu_traj.arcs.families import first_of
from gpu_traj.arcs.finishing import Checks, checked, coarsened, without_idle_coasts
from gpu_traj.arcs.one_piece import as_routes
from gpu_traj.arcs.placing import placed
from gpu_traj.arcs.routes import Routes
from gpu_traj.arcs.sharpening import sharpened_well
from gpu_traj.arcs.shooting import Shooter
from gpu_traj.arcs.solver import Solver
from gpu_traj.arcs.spreading import sketched, spread
from gpu_traj.batch import prefixed, section
from gpu_traj.problem import Transfer
from gpu_traj.scoring.solutions import FEASIBLE, Solutions

log = logging.getLogger(__name__)

TRUSTED_ERROR, TRUSTED_OPTIMALITY = 2e-9, 1e-6  # the first leaves room for another integrator within 1e-8
_SAME_FUEL = 1e-7
_NEARLY = 1e-3
_LOST = 0.02  # a share of the fuel, well above the steps between the points of a front


@dataclass(frozen=True)
class Answer:
    """The front, fastest first; or for an exact flight time one transfer of each family, cheapest first."""

    routes: Routes
    checks: Checks
    family: Tensor  # from 1, in order of first appearance
    finds: Tensor  # how many starts led to that family

    def tensors(self) -> dict[str, Tensor]:
        records = prefixed("routes", self.routes.tensors()) | prefixed("checks", self.checks.tensors())
        return records | {"family": self.family, "finds": self.finds}

    @classmethod
    def of(cls, tensors: dict[str, Tensor]) -> Self:
        routes, checks = Routes(**section(tensors, "routes")), Checks(**section(tensors, "checks"))
        return cls(routes, checks, tensors["family"], tensors["finds"])


@torch.inference_mode()
def answer_of(solver: Solver, shooter: Shooter, cell: float = math.inf, is_patient: bool = True) -> Answer:
    """Make a solver's families exact. `shooter` has the true tank, which the solver's has not.

    `cell` is as for `envelope.wanted`. Unless it `is_patient`, the few stubborn points that take half the time are left
    to their neighbours.
    """
    transfer = shooter.transfer
    answer = finished(shooter, *(_one_of_each(solver) if transfer.has_exact_time else _front(solver, cell, is_patient)))
    _warn_of_losses(transfer, solver.search.known, answer.routes)
    return answer


@torch.inference_mode()
def tame_answer(shooter: Shooter, known: Solutions, cells: int | None, generator: Generator) -> Answer:
    """Answer a tame problem from single shooting's transfers: by `spread`, or `sketched` if `cells` is None."""
    known = known[known.shooting_time.argsort(stable=True)]
    seeds = as_routes(shooter, known)
    routes, family = sketched(shooter, seeds) if cells is None else spread(shooter, seeds, cells, generator)
    seeds = seeds[known.within(FEASIBLE)]
    # A seed has found the family that is best at its flight time, if it takes hardly more fuel.
    finds = torch.ones_like(family)
    if len(routes) and not shooter.transfer.has_exact_time:
        row = torch.bucketize(seeds.time, routes.time.contiguous()).clamp(max=len(routes) - 1)
        finds = family[row[seeds.fuel < (1 + _NEARLY) * routes.fuel[row]]].bincount(minlength=len(family))[family]
    answer = finished(shooter, routes, family, finds.clamp(min=1))
    _warn_of_losses(shooter.transfer, seeds, answer.routes)
    return answer


def finished(shooter: Shooter, routes: Routes, family: Tensor, finds: Tensor) -> Answer:
    """Keeps those of some exact routes that hold, and that no other beats."""
    transfer = shooter.transfer
    routes = without_idle_coasts(shooter, routes)
    routes = replace(
        routes, phases=torch.stack([end.wrapped(routes.phases[:, i]) for i, end in enumerate(shooter.ends)], 1)
    )
    routes, checks = _confirmed(shooter, routes)
    is_good = (checks.error < TRUSTED_ERROR) & (checks.optimality < TRUSTED_OPTIMALITY)
    is_good &= (routes.time >= transfer.min_shooting_time * (1 - 1e-14)) & (routes.time <= transfer.max_shooting_time)
    rows = is_good.nonzero()[:, 0]
    if transfer.has_exact_time:
        rows = rows[routes.fuel[rows].argsort(stable=True)]
        twin = first_of((routes.fuel[rows, None] / routes.fuel[rows] - 1).abs() < _SAME_FUEL)
        finds = finds.index_put((rows,), torch.zeros_like(rows).index_add(0, twin, finds[rows]))
        rows = rows[twin.unique()]
    else:
        on_front = is_on_front(routes.time[rows].cpu().numpy(), routes.fuel[rows].cpu().numpy())
        rows = rows[torch.from_numpy(on_front).to(rows.device)]
        rows = rows[routes.time[rows].argsort(stable=True)]
    numbers = {old: new for new, old in enumerate(dict.fromkeys(family[rows].tolist()), 1)}
    renumbered = family.new_tensor([numbers[old] for old in family[rows].tolist()])
    return Answer(routes[rows].trimmed(), checks[rows], renumbered, finds[rows])


def _confirmed(shooter: Shooter, routes: Routes) -> tuple[Routes, Checks]:
    """Routes with few nodes, or with all of them where the few do not hold."""
    if not len(routes) or shooter.is_tame:
        return routes, checked(shooter, routes)
    few = coarsened(shooter, routes)
    checks = checked(shooter, few)
    rows = (~(checks.error < TRUSTED_ERROR / 4) | ~(checks.optimality < TRUSTED_OPTIMALITY / 4)).nonzero()[:, 0]
    return few.with_rows(rows, routes[rows]), checks.with_rows(rows, checked(shooter, routes[rows]))


def _one_of_each(solver: Solver) -> tuple[Routes, Tensor, Tensor]:
    shooter, families = solver.shooter, solver.search.families
    smooth = placed(shooter, families.routes, shooter.smoothing(families.routes))
    routes, is_exact = sharpened_well(shooter, smooth)
    return routes[is_exact], is_exact.nonzero()[:, 0], families.finds[is_exact]


def _warn_of_losses(transfer: Transfer, known: Routes, found: Routes) -> None:
    """A front that is dearer than a transfer that is known must not be so quietly."""
    excess = least_fuel_within(found.time, found.fuel, (1 + _LOST) * known.time) / known.fuel - 1
    if len(found) and (is_lost := (excess > _LOST) & (known.fuel < 1 - transfer.dry_mass)).any():
        worst = torch.where(is_lost, excess, 0.0).argmax()
        log.warning(
            "%s: a transfer of about %.4g kg in %.4g days exists, but could not be made exact and is left out.",
            *(transfer.label, float(known.fuel[worst]) * transfer.mass_kg, float(known.time[worst]) * transfer.days),
        )


def _front(solver: Solver, cell: float, is_patient: bool) -> tuple[Routes, Tensor, Tensor]:
    shooter, search = solver.shooter, solver.search
    family, finds = solver.families()
    branches = front.filled(shooter, front.exact_branches(shooter, search.curves, family, is_patient), cell, is_patient)

    # A minimum-time transfer whose family could not be traced stands alone.
    points: Curves = branches.points
    alone = search.fastest[((search.fastest.time[:, None] / points.routes.time - 1).abs() > 1e-7).all(1)]
    own = len(family) + torch.arange(len(alone), device=shooter.device)
    routes, family = points.routes.joined(alone), torch.cat([branches.family[points.curve], own])
    return routes, family, torch.cat([finds, torch.ones_like(own)])[family]
