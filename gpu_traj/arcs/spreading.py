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

from gpu_traj.arcs.descending import Descent, advanced, descended
from gpu_traj.arcs.fastest import fastest
from gpu_traj.arcs.routes import Routes
from gpu_traj.arcs.shooting import Shooter
from gpu_traj.arcs.tracing import duty
from gpu_traj.randomness import uniform

log = logging.getLogger(__name__)

_WHOLE = 0.97  # of the longest flight; a front that ends sooner gets a warning
_CELLS = 240  # enough for straight lines between them to be good to 0.1% of the fuel
_SKETCH_CELLS, _CROWDING = 64, 1.4  # the second is a power, which crowds them where the front is steep
_SKETCH_ITERATIONS, _SKETCH_ROUNDS, _SKETCH_REACH, _SKETCH_PROMISE = 8, 3, 6, 0.02
_WIDEST_GAP = 0.045  # in a sketch, as a share of the longest flight
_SEEDS, _FAST_SEEDS = 64, 4
_REACH = 3  # cells
_EPS = 0.004  # S hardly leaves zero on a slow spiral, so this is smooth enough
_LEAP = 10  # cells, about a turn
_ROUNDS, _LEAP_ROUNDS, _LEAPS, _EXTENSIONS = 60, 3, 32, 6
_FIRST_ITERATIONS, _ITERATIONS = 30, 14
_ROUND, _FAR_ROUND = 5, 12  # iterations, in which most tries arrive that ever will: from nearby, and from far away
_PROMISE, _GAIN = 1e-4, 2e-6  # shares of a cell's fuel: what an offer must promise, and what it must then save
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

    seeds = seeds[_best_of_each(torch.bucketize(seeds.time, times(float(seeds.time[0]), _SEEDS)), seeds.fuel)]
    routes, is_found = descended(shooter, seeds, seeds.time, False, _FIRST_ITERATIONS)
    if not len(routes := routes[is_found]):
        return routes, routes.arcs
    # No transfer is faster than the fuel of the fastest so far takes to burn.
    coarse = _Grid(shooter, times(float(routes.time[0] * duty(shooter, routes)[0]), _CELLS), routes, exact=False)
    coarse.spread(routes)
    coarse.extend(generator)
    for _ in range(_LEAP_ROUNDS):
        coarse.leap(generator)
    coarse.spread(coarse.fill(coarse.routes), to_the_end=True)
    routes = coarse.routes if len(coarse.routes) else routes
    ends = _fast_end(shooter, routes)
    if (last := float(routes.time.max())) < _WHOLE * transfer.max_shooting_time:
        message = "%s: the front could not be followed past %.4g days. Another seed or a higher effort may go further."
        log.warning(message, transfer.label, last * transfer.days)

    first = float(ends.joined(routes).time.min())
    fine = times(first, _CELLS * max(1, math.ceil(cells / _CELLS)))
    final = _Grid(shooter, fine, routes, exact=True)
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
        grid = _Grid(shooter, (first + (last - first) * shares).clamp(max=last), seeds, True, _SKETCH_REACH)
        fresh, is_found = descended(shooter, seeds, seeds.time, False, _SKETCH_ITERATIONS)
        fresh = fresh[is_found]
        for _ in range(_SKETCH_ROUNDS):
            fresh, routes = grid.offer(fresh, _SKETCH_PROMISE), ends.joined(grid.routes)
            gaps = routes.time.diff(prepend=shares.new_tensor([first]), append=shares.new_tensor([last]))
            if gaps.max() < _WIDEST_GAP * last:
                return routes, _families(shooter, routes)
    return seeds[:0], seeds.arcs[:0]


def _each_descended(shooter: Shooter, seeds: Routes) -> tuple[Routes, Tensor]:
    routes, is_found = descended(shooter, seeds, seeds.time, True, _FIRST_ITERATIONS)
    return routes[is_found], is_found.nonzero()[:, 0]


def _fast_end(shooter: Shooter, routes: Routes) -> Routes:
    """Find the transfer of least time, if any, near the first of some routes."""
    ends = fastest(shooter, routes[:_FAST_SEEDS])[0]
    ends = ends[ends.time >= shooter.transfer.min_shooting_time]
    return ends[ends.time.argsort()[:1]]


class _Grid:
    """The best transfer so far at each of some flight times."""

    def __init__(self, shooter: Shooter, times: Tensor, like: Routes, exact: bool, reach: int = _REACH) -> None:
        self._shooter, self._times, self._exact = shooter, times, exact
        self._kept, self._fuel = like[torch.zeros_like(times, dtype=torch.int64)], torch.full_like(times, torch.inf)
        self._reach = max(reach, math.ceil(len(times) / _CELLS))
        self._slow = Descent.of(like[:0], times[:0], like.arcs[:0], 0)  # tries that go on beside later ones

    @property
    def routes(self) -> Routes:
        return self._kept[self._fuel.isfinite()]

    def spread(self, fresh: Routes, to_the_end: bool = False) -> None:
        """Offer routes, and each gain in turn. Slow tries are left for the next call, unless it goes `to_the_end`."""
        for _ in range(_ROUNDS):
            if len(fresh) or (to_the_end and len(self._slow)):
                fresh = self._try(*self._offers(fresh, _PROMISE), _ITERATIONS, _ROUND)

    def fill(self, routes: Routes) -> Routes:
        """Tries the cells that are still empty from the nearest of some routes, with a smooth throttle at first."""
        cell = self._fuel.isinf().nonzero()[:, 0]
        if not len(routes):
            return routes
        distance, row = (self._times[cell, None] - routes.time).abs().min(1)
        is_near = distance < _LEAP / _CELLS * (self._times[-1] - self._times[0])
        cell, nearest = cell[is_near], routes[row[is_near]]
        smooth, is_found = descended(self._shooter, nearest, self._times[cell], False, _FIRST_ITERATIONS, _EPS)
        return self._try(smooth[is_found], cell[is_found], _FIRST_ITERATIONS)

    def offer(self, routes: Routes, promise: float = _PROMISE) -> Routes:
        """Offers routes to the cells nearby for which their slope promises a saving. Returns those that were kept."""
        return self._try(*self._offers(routes, promise), _ITERATIONS)

    def _offers(self, routes: Routes, promise: float) -> tuple[Routes, Tensor]:
        offsets = torch.arange(-self._reach, self._reach + 1, device=self._times.device)
        cell = (torch.bucketize(routes.time, self._times)[:, None] + offsets).flatten().clamp(0, len(self._times) - 1)
        row = torch.arange(len(routes), device=cell.device).repeat_interleave(len(offsets))
        delay = self._times[cell] - routes.time[row]
        hoped = routes.fuel[row] + self._shooter.hamiltonian(routes)[row] * delay
        is_offered = (1 + promise) * hoped < self._fuel[cell]
        cell, row, delay = cell[is_offered], row[is_offered], delay[is_offered]
        nearest = _best_of_each(cell, delay.abs())
        return routes[row[nearest]], cell[nearest]

    def leap(self, generator: Generator) -> None:
        """A turn's family may hide between two that both outlast it, and show only as a bump in the front.

        So the cells that stand highest above their surroundings are tried from costates a few turns away.
        """
        fuel, cells = self._fuel, torch.arange(len(self._fuel), device=self._fuel.device)
        before, after, earlier = (fuel[(cells + k * _LEAP).clamp(0, len(fuel) - 1)] for k in (-1, 1, -2))
        height = fuel - torch.where(cells + _LEAP < len(fuel), (before + after) / 2, 2 * before - earlier)
        cell = height.nan_to_num(0.0, 0.0, 0.0).topk(_LEAPS).indices
        offset = ((2 * uniform(fuel[cell], generator) - 1) * 2 * _LEAP).round().long()
        source = torch.where(cell + offset < len(fuel), cell + offset, cell - offset).clamp(min=0)
        cell, source = cell[fuel[source].isfinite()], source[fuel[source].isfinite()]
        self._try_from(source, cell)

    def extend(self, generator: Generator) -> None:
        """Get past a fold that the spreading has stopped at, by trying the cells beyond it from the last few turns."""
        for _ in range(_EXTENSIONS):
            filled = self._fuel.isfinite().nonzero()[:, 0]
            if not len(filled) or len(self._times) - filled[-1] <= _REACH:
                break
            cell = torch.arange(int(filled[-1]) + 1, len(self._times), device=filled.device)[: 2 * _LEAP]
            last = filled[-2 * _LEAP :]
            self._try_from(last[(len(last) * uniform(self._times[cell], generator)).long()], cell)

    def _try_from(self, source: Tensor, cell: Tensor) -> None:
        """Try cells from the costates of others, however far away, and spread what comes of it."""
        routes = self._kept[source]
        delay = torch.stack([0 * routes.time, self._times[cell] - routes.time], 1)
        routes = replace(routes, time=self._times[cell], phases=routes.phases + delay)
        self.spread(self._try(routes, cell, _FIRST_ITERATIONS, _FAR_ROUND))

    def _try(self, routes: Routes, cell: Tensor, iterations: int, wait: int | None = None) -> Routes:
        """Give routes some iterations to win their cells, and return the winners of the first `wait` of those."""
        descent = self._slow.joined(Descent.of(routes, self._times[cell], cell, iterations))
        found, cell, self._slow = advanced(self._shooter, descent, self._exact, wait or iterations)
        best = _best_of_each(cell, found.fuel)
        found, cell = found[best], cell[best]
        is_better = found.fuel < (1 - _GAIN) * self._fuel[cell]
        found, cell = found[is_better], cell[is_better]
        self._kept, self._fuel[cell] = self._kept.with_rows(cell, found), found.fuel
        return found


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


def _best_of_each(group: Tensor, cost: Tensor) -> Tensor:
    """The row of least cost in each group, by rising group."""
    order = cost.argsort(stable=True)
    order = order[group[order].argsort(stable=True)]
    return order[torch.nn.functional.pad(group[order].diff() > 0, (1, 0), value=True)[: len(order)]]
