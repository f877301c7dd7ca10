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

from gpu_traj.arcs import front
from gpu_traj.arcs.answer import Answer, finished
from gpu_traj.arcs.carrying import settled, shifted
from gpu_traj.arcs.curves import Curves
from gpu_traj.arcs.descending import descended
from gpu_traj.arcs.following import Outcome, followed
from gpu_traj.arcs.placing import placed_anew
from gpu_traj.arcs.routes import Routes
from gpu_traj.arcs.sharpening import TO_EXACT, sharpened_well
from gpu_traj.arcs.shooting import SMOOTH, Shooter
from gpu_traj.problem import Transfer

log = logging.getLogger(__name__)

_DEARER, _TOO_DEAR = 1.5e-3, 5e-3  # shares of the fuel: more than a line between two points errs by, and a fault
_OVERLAP = 2  # points on each side of a dearer stretch go along, so that the fronts cross between known points
_DIRECT = replace(TO_EXACT, least_stride=0.02, iterations=40)
_ITERATIONS = 80
_SAME_FLIGHT = ("mu", "exhaust_speed", "primary_radius", "secondary_radius", "departure", "target")


def is_weaker(one: Transfer, other: Transfer) -> bool:
    """Tell whether two problems differ in their thrust, which is less in the first, and at most in their limits too."""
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
        times, fuels = own.time.cpu().numpy(), own.fuel.cpu().numpy()
        fuel = weaker.time.new_tensor(np.interp(weaker.time.cpu().numpy(), times, fuels, left=math.inf))
    is_allowed = (weaker.time >= transfer.min_shooting_time) & (weaker.time <= transfer.max_shooting_time)
    return torch.where(is_allowed & (weaker.fuel < 1 - transfer.dry_mass), fuel / weaker.fuel - 1, 0.0)


def is_beaten(transfer: Transfer, own: Answer, weaker: Answer) -> bool:
    return bool((excess(transfer, own.routes, weaker.routes) > _DEARER).any())


@torch.inference_mode()
def mended(shooter: Shooter, own: Answer, weak: Transfer, weaker: Answer) -> Answer:
    """Add to a front the transfers that it lacks, by carrying them over from the `weaker` front of the problem `weak`."""
    is_dearer = excess(shooter.transfer, own.routes, weaker.routes) > _DEARER
    is_sent = torch.nn.functional.max_pool1d(is_dearer[None].double(), 2 * _OVERLAP + 1, 1, _OVERLAP)[0] > 0
    rows = is_sent.nonzero()[:, 0]
    routes, is_found = _strengthened(replace(shooter, transfer=weak), shooter, weaker.routes[rows].trimmed())
    routes, rows = routes[is_found], rows[is_found]

    # The new transfers are of new families, unless they run into one that is known.
    old, new = _as_curves(shooter, own.routes, own.family), _as_curves(shooter, routes, weaker.family[rows], rows)
    family = weaker.family[rows] + len(own.family)
    if len(old) and len(new):
        for row, chord in torch.stack(old.passing(routes), 1).tolist():
            family[new.curve == new.curve[row]] = own.family[chord]
    routes, family = own.routes.joined(routes), torch.cat([own.family, family])
    finds = family.new_zeros(len(own.family) + len(weaker.family) + 1)
    finds.scatter_reduce_(0, family, torch.cat([own.finds, weaker.finds[rows]]), "amax")
    if len(routes) and not (shooter.is_tame or shooter.transfer.has_exact_time):
        points = old.joined(replace(new, curve=new.curve + len(old)))
        points = replace(points, routes=placed_anew(shooter, points.routes))
        branches = front.Branches(points, family.new_zeros(len(points)).index_put((points.curve,), family))
        branches = front.filled(shooter, branches, math.inf, is_patient=True)
        routes, family = branches.points.routes, branches.family[branches.points.curve]
    return finished(shooter, routes, family, finds[family])


def warn_if_dearer(transfer: Transfer, own: Answer, weak: Transfer, weaker: Answer) -> None:
    shares = excess(transfer, own.routes, weaker.routes)
    if (shares > _TOO_DEAR).any():
        worst = weaker.routes[shares.argmax()[None]]
        log.warning(
            "%s: the front is not the best. The weaker engine of %s takes only %.4g kg in %.4g days.",
            *(transfer.label, weak.label, float(worst.fuel) * transfer.mass_kg, float(worst.time) * transfer.days),
        )


def _strengthened(source: Shooter, shooter: Shooter, routes: Routes) -> tuple[Routes, Tensor]:
    """Take exact routes to the stronger engine, and tell which got there.

    They go directly, which keeps the tiny burns that are hard to sharpen, or else by way of a smooth throttle.
    """
    if shooter.is_tame:
        return descended(shooter, routes, routes.time, True, _ITERATIONS)
    routes = placed_anew(source, routes)
    found, outcome = followed(shooter, routes, _DIRECT, time=routes.time)
    is_found = (outcome == Outcome.CONVERGED) & (found.fuel < (1 + _DEARER) * routes.fuel)
    if len(lost := (~is_found).nonzero()[:, 0]):
        smooth, is_there = settled(shooter, [shifted(source, shooter, routes[lost], SMOOTH / 10)], _ITERATIONS)
        exact, is_found[lost[is_there]] = sharpened_well(shooter, smooth)
        found = found.with_rows(lost[is_there], exact)
    return found, is_found


def _as_curves(shooter: Shooter, routes: Routes, family: Tensor, rows: Tensor | None = None) -> Curves:
    """Make a curve of each unbroken stretch of one family. `rows` are the routes' places in their front."""
    place = torch.arange(len(routes), device=shooter.device)
    is_new = (family.diff() != 0) | ((place if rows is None else rows).diff() > 2 * _OVERLAP)
    curve = torch.nn.functional.pad(is_new.cumsum(0), (1, 0))[: len(routes)]
    return Curves(routes, curve, place, shooter.hamiltonian(routes))
