"""Mending a front from that of a weaker engine.

A stronger engine can fly whatever a weaker one can. So wherever its front is the dearer, it lacks a transfer, and the
weaker engine's is a good start for that.
"""

import logging
import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from gpu_traj.arcs import envelope, front
from gpu_traj.arcs.answer import Answer, finished
from gpu_traj.arcs.carrying import settled, shifted
from gpu_traj.arcs.curves import Curves
from gpu_traj.arcs.descending import descended
from gpu_traj.arcs.fastest import fastest
from gpu_traj.arcs.following import Outcome, followed
from gpu_traj.arcs.placing import placed_anew
from gpu_traj.arcs.routes import Routes
from gpu_traj.arcs.sharpening import TO_EXACT, sharpened_well
from gpu_traj.arcs.shooting import SMOOTH, Shooter
from gpu_traj.arcs.tracing import NO_COAST, duty
from gpu_traj.problem import Transfer

log = logging.getLogger(__name__)

_DEARER, _TOO_DEAR = 1.5e-3, 5e-3  # shares of the fuel: more than a line between two points errs by, and a fault
_AS_FAST = 1 - 5e-4  # on a flight time
_DIRECT = replace(TO_EXACT, least_stride=0.02, iterations=40)
_ITERATIONS = 80
_SAME_FLIGHT = ("mu", "exhaust_speed", "primary_radius", "secondary_radius", "departure", "target")


def is_weaker(one: Transfer, other: Transfer) -> bool:
    """Tell whether the first problem has less thrust than the other, and the same bodies, ends and exhaust speed."""
    return one.thrust < other.thrust and all(
        np.allclose(getattr(one, name), getattr(other, name), rtol=1e-10, atol=1e-13) for name in _SAME_FLIGHT
    )


def excess(transfer: Transfer, own: Routes, weaker: Routes) -> Tensor:
    """Give the share by which a front is dearer than each of some transfers, or zero where its limits forbid them."""
    if not len(own):
        fuel = torch.full_like(weaker.time, torch.inf)
    elif transfer.has_exact_time:
        fuel = own.fuel.min().expand(len(weaker))
    else:
        at, times, fuels = (column.cpu().numpy() for column in (weaker.time, own.time, own.fuel))
        fuel = weaker.time.new_tensor(np.interp(at, times, fuels)).where(weaker.time > _AS_FAST * times[0], torch.inf)
    is_allowed = (weaker.time >= transfer.min_shooting_time) & (weaker.time <= transfer.max_shooting_time)
    return torch.where(is_allowed & (weaker.fuel < 1 - transfer.dry_mass), fuel / weaker.fuel - 1, 0.0)


def is_beaten(transfer: Transfer, own: Answer, weaker: Answer) -> bool:
    return bool((excess(transfer, own.routes, weaker.routes) > _DEARER).any())


@torch.inference_mode()
def mended(shooter: Shooter, own: Answer, weak: Transfer, weaker: Answer) -> Answer:
    """Add to a front what it lacks, by carrying over each family that beats it from the front of the problem `weak`."""
    transfer, known = shooter.transfer, len(own.routes)
    is_sent = torch.isin(weaker.family, weaker.family[excess(transfer, own.routes, weaker.routes) > _DEARER])
    routes, rows = _strengthened(replace(shooter, transfer=weak), shooter, weaker.routes[is_sent].trimmed())
    rows = is_sent.nonzero()[rows, 0]
    is_gain = excess(transfer, own.routes, routes) > envelope.TOLERANCE
    if not is_gain.any():
        return own

    # The new transfers are of new families, unless they run into one that is known.
    old, stretch = _as_curves(shooter, own.routes, _stretches(own.family)), _stretches(weaker.family)[rows]
    new_family = weaker.family[rows] + known
    for row, chord in torch.stack(old.passing(routes), 1).tolist():
        new_family[stretch == stretch[row]] = own.family[chord]

    # A gain's neighbours are kept too, so that the two fronts cross between known points.
    is_kept = torch.nn.functional.max_pool1d(is_gain[None].double(), 3, 1, 1)[0] > 0
    new = _as_curves(shooter, routes, known + _stretches(stretch) + (~is_kept).cumsum(0))
    points, family = old.joined(new[is_kept]), torch.cat([own.family, new_family[is_kept]])
    finds = family.new_zeros(int(family.max()) + 1)
    finds.scatter_reduce_(0, family, torch.cat([own.finds, weaker.finds[rows[is_kept]]]), "amax")
    if not (shooter.is_tame or transfer.has_exact_time):
        points, family = _filled(shooter, points, family)
    return finished(shooter, points.routes, family, finds[family])


def warn_if_dearer(transfer: Transfer, own: Answer, weaker: list[tuple[Transfer, Answer]]) -> None:
    """Name the first of some weaker engines that beats a front by more than a little."""
    for weak, answer in weaker:
        if ((shares := excess(transfer, own.routes, answer.routes)) > _TOO_DEAR).any():
            worst = answer.routes[shares.argmax()[None]]
            log.warning(
                "%s: the front is not the best. The weaker engine of %s takes only %.4g kg in %.4g days.",
                *(transfer.label, weak.label, float(worst.fuel) * weak.mass_kg, float(worst.time) * weak.days),
            )
            return


def _strengthened(source: Shooter, shooter: Shooter, routes: Routes) -> tuple[Routes, Tensor]:
    """Take exact routes to the stronger engine. Returns those that got there, in order, and the row of each.

    A route of least time also gives the new least time.
    """
    if shooter.is_tame:
        found, is_found = descended(shooter, routes, routes.time, True, _ITERATIONS)
    else:
        found, is_found = _at_their_times(source, shooter, routes := placed_anew(source, routes))
    found, rows = found[is_found], is_found.nonzero()[:, 0]
    if not shooter.transfer.has_exact_time and len(full := (duty(source, routes) > NO_COAST).nonzero()[:, 0]):
        ends, origins = fastest(shooter, routes[full])
        found, rows = ends.joined(found), torch.cat([full[origins], rows])
    order = rows.argsort(stable=True)
    return found[order], rows[order]


def _at_their_times(source: Shooter, shooter: Shooter, routes: Routes) -> tuple[Routes, Tensor]:
    """Go directly, which keeps the tiny burns that are hard to sharpen, or else by way of a smooth throttle."""
    found, outcome = followed(shooter, routes, _DIRECT, time=routes.time)
    is_found = (outcome == Outcome.CONVERGED) & (found.fuel < (1 + _DEARER) * routes.fuel)
    if len(lost := (~is_found).nonzero()[:, 0]):
        smooth, is_there = settled(shooter, [shifted(source, shooter, routes[lost], SMOOTH / 10)], _ITERATIONS)
        exact, is_found[lost[is_there]] = sharpened_well(shooter, smooth)
        found = found.with_rows(lost[is_there], exact)
    return found, is_found


def _filled(shooter: Shooter, points: Curves, family: Tensor) -> tuple[Curves, Tensor]:
    """Add the points that a front of several branches lacks. `family` is by point, before and after."""
    by_branch = family.new_zeros(int(points.curve.max()) + 1).index_put((points.curve,), family)
    branches = front.Branches(replace(points, routes=placed_anew(shooter, points.routes)), by_branch)
    points = front.filled(shooter, branches, math.inf, is_patient=True).points
    return points, by_branch[points.curve]


def _stretches(labels: Tensor) -> Tensor:
    """Number the unbroken stretches of equal labels."""
    return labels.unique_consecutive(return_inverse=True)[1]


def _as_curves(shooter: Shooter, routes: Routes, curve: Tensor) -> Curves:
    return Curves(routes, curve, torch.arange(len(routes), device=shooter.device), shooter.hamiltonian(routes))
