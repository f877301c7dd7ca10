"""The front of a slow spiral, by letting good transfers spread over a grid of flight times.

Such a family folds back on itself at every turn, so following it along its length is slow. Here each cell of the grid
keeps its best transfer, and offers it to the cells nearby, where it descends to the nearest optimum. Past a fold that
is the next turn's.
"""

import logging
import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from gpu_traj.arcs.descending import FAR_ITERATIONS, descended
from gpu_traj.arcs.fastest import fastest
from gpu_traj.arcs.grid import Grid, best_of_each
from gpu_traj.arcs.routes import Routes
from gpu_traj.arcs.shooting import Shooter
from gpu_traj.arcs.tracing import duty

log = logging.getLogger(__name__)

_WHOLE = 0.97  # a front that ends this near to a limit of time or fuel has reached it
_CELLS = 240  # enough for straight lines between them to be good to 0.1% of the fuel
_SKETCH_CELLS, _CROWDING = 64, 1.4  # the second is a power, which crowds them where the front is steep
_SKETCH_ITERATIONS, _SKETCH_ROUNDS, _SKETCH_REACH, _SKETCH_PROMISE = 8, 3, 6, 0.02
_WIDEST_GAP = 0.045  # in a sketch, as a share of the longest flight
_SEEDS, _FAST_SEEDS = 64, 4
_LEAP_ROUNDS, _FILLINGS = 3, 5
# Two neighbours are of two families if their slopes miss the change in fuel by this share of it, or if the arrival
# point jumps by this share of the period.
_KINK, _JUMP = 1e-4, 0.08


def spread(shooter: Shooter, seeds: Routes, cells: int, generator: Generator) -> tuple[Routes, Tensor]:
    """Exact transfers at up to `cells` even flight times, fastest first, and the family of each.

    `seeds` reach the target in one arc, fastest first, but need not be optimal.
    """
    transfer = shooter.transfer
    if transfer.has_exact_time or not len(seeds):
        return _each_descended(shooter, seeds)

    def times(first: float, count: int) -> Tensor:
        first = max(first, transfer.min_shooting_time)
        return torch.linspace(first, transfer.max_shooting_time, count + 1, dtype=torch.float64, device=shooter.device)

    seeds = seeds[best_of_each(torch.bucketize(seeds.time, times(float(seeds.time[0]), _SEEDS)), seeds.fuel)]
    routes, is_found = descended(shooter, seeds, seeds.time, False, FAR_ITERATIONS)
    if not len(routes := routes[is_found]):
        return routes, routes.arcs
    # No transfer is faster than the fuel of the fastest so far takes to burn.
    coarse = Grid(shooter, times(float(routes.time[0] * duty(shooter, routes)[0]), _CELLS), routes, exact=False)
    coarse.spread(routes)
    coarse.extend(generator)
    for _ in range(_LEAP_ROUNDS):
        coarse.leap(generator)
    for again in range(_FILLINGS):
        if again:  # folds lie between the fastest route and the fast end
            coarse.hasten(generator)
        coarse.spread(coarse.fill(coarse.routes), to_the_end=True)
        routes = coarse.routes if len(coarse.routes) else routes
        if len(ends := _fast_end(shooter, routes)) or not _could_be_faster(shooter, routes[:1]):
            break
    else:
        message = "%s: the fastest transfer was not found. There is likely one of a little under %.4g days."
        log.warning(message, transfer.label, float(routes.time[0]) * transfer.days)
    if (last := float(routes.time.max())) < _WHOLE * transfer.max_shooting_time:
        message = "%s: the front could not be followed past %.4g days. Another seed or a higher effort may go further."
        log.warning(message, transfer.label, last * transfer.days)

    first = float(ends.joined(routes).time.min())
    fineness = max(1, math.ceil(cells / _CELLS))
    fine = times(first, _CELLS * fineness)
    final = Grid(shooter, fine, routes, exact=True, fineness=fineness)
    final.offer(routes.joined(_between(shooter, routes, fine)))
    final.fill(final.routes)
    routes = ends.joined(final.routes)
    return routes, _families(shooter, routes)


def sketched(shooter: Shooter, seeds: Routes) -> tuple[Routes, Tensor]:
    """Do as `spread` does in a fraction of the time, from seeds that are good already and cover the flight times.

    Each descends once, on a coarser grid, so the front may be a few tenths of a percent dearer. Seeds may miss the
    target a little, as the fastest do after any change of the problem: they have no coast left to steer with.
    A front that would lack its fast end or a long stretch comes back empty.
    """
    transfer = shooter.transfer
    if transfer.has_exact_time or not len(seeds):
        return _each_descended(shooter, seeds)
    ends = _fast_end(shooter, seeds)
    least = ends.time[0] if len(ends) else seeds.time[0] * duty(shooter, seeds)[0]
    first, last = max(float(least), transfer.min_shooting_time), transfer.max_shooting_time
    if len(ends) or first == transfer.min_shooting_time:
        shares = torch.linspace(0, 1, _SKETCH_CELLS + 1).to(seeds.time)[len(ends) :] ** _CROWDING
        grid = Grid(shooter, (first + (last - first) * shares).clamp(max=last), seeds, True, _SKETCH_REACH)
        fresh, is_found = descended(shooter, seeds, seeds.time, False, _SKETCH_ITERATIONS)
        fresh = fresh[is_found]
        for _ in range(_SKETCH_ROUNDS):
            fresh, routes = grid.offer(fresh, _SKETCH_PROMISE), ends.joined(grid.routes)
            gaps = routes.time.diff(prepend=shares.new_tensor([first]), append=shares.new_tensor([last]))
            if gaps.max() < _WIDEST_GAP * last:
                return routes, _families(shooter, routes)
    return seeds[:0], seeds.arcs[:0]


def _each_descended(shooter: Shooter, seeds: Routes) -> tuple[Routes, Tensor]:
    routes, is_found = descended(shooter, seeds, seeds.time, True, FAR_ITERATIONS)
    return routes[is_found], is_found.nonzero()[:, 0]


def _fast_end(shooter: Shooter, routes: Routes) -> Routes:
    """Find the transfer of least time, if any, near the first of some routes."""
    ends = fastest(shooter, routes[:_FAST_SEEDS])[0]
    ends = ends[ends.time >= shooter.transfer.min_shooting_time]
    return ends[ends.time.argsort()[:1]]


def _could_be_faster(shooter: Shooter, route: Routes) -> bool:
    """Tell whether neither the shortest flight nor the tank is what ends a front at this route."""
    transfer = shooter.transfer
    has_fuel = float(route.fuel) < _WHOLE * (1 - transfer.dry_mass)
    return has_fuel and _WHOLE * float(route.time) > transfer.min_shooting_time


def _between(shooter: Shooter, routes: Routes, times: Tensor) -> Routes:
    """Guess the routes at those of some times that lie between two neighbours of one family."""
    family, period = _families(shooter, routes), routes.time.new_tensor([end.period or 1.0 for end in shooter.ends])
    times = times[(times > routes.time[0]) & (times < routes.time[-1])]
    after = torch.bucketize(times, routes.time.contiguous())
    is_smooth = family[after] == family[after - 1]
    before, times = routes[after[is_smooth] - 1], times[is_smooth]
    way = routes[after[is_smooth]].since(before)
    way = replace(way, phases=(way.phases + period / 2) % period - period / 2)
    return replace(before.moved(way, (times - before.time) / way.time), time=times)


def _families(shooter: Shooter, routes: Routes) -> Tensor:
    """Numbers the stretches of a front along which the fuel and the arrival point move smoothly."""
    slope, period = shooter.hamiltonian(routes), shooter.ends[1].period or 1.0
    mismatch = routes.fuel.diff() - (slope[1:] + slope[:-1]) / 2 * routes.time.diff()
    turn = (routes.phases[:, 1].diff() / period + 0.5) % 1 - 0.5
    is_new = (mismatch.abs() > _KINK * routes.fuel[1:]) | (turn.abs() > _JUMP + routes.time.diff() / period)
    return torch.nn.functional.pad(is_new.cumsum(0), (1, 0))[: len(routes)]
