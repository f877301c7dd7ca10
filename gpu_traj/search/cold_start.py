"""First transfers, from ACT ranges where they are known and from nothing where they are not."""

import math
from dataclasses import dataclass, replace
from typing import Annotated

import torch
from pydantic import Field
from torch import Generator, Tensor

from gpu_traj.batch import prefixed, section
from gpu_traj.engine.contract import Integrator
from gpu_traj.engine.target import STRIDE, target_of
from gpu_traj.inputs.document import Section
from gpu_traj.limits import MOST_CHAINS, MOST_ITERATIONS
from gpu_traj.problem.schema import ActRanges
from gpu_traj.randomness import log_uniform, normal, uniform
from gpu_traj.scoring.evaluator import Evaluator
from gpu_traj.scoring.solutions import FEASIBLE, Solutions
from gpu_traj.search import draws
from gpu_traj.search.corrector import ARRIVED, converge, correct
from gpu_traj.search.population import best_in_bins, cheapest_in_bins, distinct, drawn_evenly

FEW = 5  # converged transfers, below which a search has not yet succeeded
_GENERATIONS = 8  # of narrowing in a round


class SearchSettings(Section):
    rounds: Annotated[int, Field(ge=1, le=MOST_ITERATIONS)] = 6
    later_rounds: Annotated[int, Field(ge=0, le=MOST_ITERATIONS)] = 1  # at each later stage, if there are no ranges
    patience: Annotated[int, Field(ge=1, le=1000)] = 4  # times the rounds, without ranges, while too little is found
    draws: Annotated[int, Field(ge=8, le=MOST_CHAINS)] = 4000  # in each round
    corrected_share: Annotated[float, Field(gt=0, le=1)] = 0.08
    iterations: Annotated[int, Field(ge=0, le=1000)] = 40  # of the corrector
    act: ActRanges | None = None  # replaces the problem's ranges


@dataclass
class ColdStart:
    """Rounds of draws and correction, which stop early once `enough` transfers have been found."""

    evaluator: Evaluator
    settings: SearchSettings
    ranges: ActRanges | None
    known: Solutions  # transfers and near misses to search around
    steps: int
    enough: float = math.inf

    def __post_init__(self) -> None:
        self.evaluator = self.evaluator.for_nearness()
        self.tried, self.draws = self.known[:0], 0

    @property
    def found(self) -> Solutions:
        return self.tried[self.tried.within(ARRIVED)]

    def start(self, generator: Generator) -> None:
        """There is nothing to prepare."""

    def step(self, index: int, generator: Generator) -> None:
        if len(self.found) >= self.enough:
            return
        tries = math.ceil(self.settings.corrected_share * self.settings.draws)
        if self.ranges is not None:
            scored = self.evaluator.screen(
                draws.in_ranges(self.evaluator.transfer, self.ranges, self._blank(self.settings.draws), generator)
            )
            tried = converge(
                self.evaluator, scored[scored.error.argsort(stable=True)[:tries]], self.settings.iterations
            )
            self._record(tried, self.settings.draws)
            return
        rough, effort = self._rough(generator)
        self._record_rough(self._explore(rough, effort, tries, generator), self.settings.draws)
        for _ in range(_GENERATIONS):
            if len(self.found) + self.known.within(ARRIVED).sum() < FEW and len(parents := self._near_misses()):
                self._narrow(rough, parents, tries // 5 + 1, generator)

    def _record(self, tried: Solutions, draws: int) -> None:
        self.tried, self.draws = self.tried.joined(tried), self.draws + draws

    def _explore(self, rough: Evaluator, effort: int, tries: int, generator: Generator) -> Solutions:
        """Three kinds of start, since no one of them suits every transfer.

        A short transfer converges from almost anywhere, and a close pass says nothing about it, so
        those starts are blind. A spiral converges only from a close pass. And a try that ends in a
        local minimum of the miss often gets out when it is shaken.
        """
        transfer, (earliest, latest) = self.evaluator.transfer, self.evaluator.window
        pool = self.known.joined(self.tried)
        parents = cheapest_in_bins(pool[pool.within(FEASIBLE)], 30, each=3).joined(self._near_misses())

        def shaken(count: int) -> Solutions:
            chosen = parents[drawn_evenly(parents.shooting_time, count, generator)]
            return replace(chosen, costates=draws.offspring(transfer, chosen.costates, generator))

        costates = draws.broad(transfer, self._blank(self.settings.draws), 0.5, generator)
        if len(parents):
            costates[: len(costates) // 2] = shaken(len(costates) // 2).costates
        deadline = earliest + (latest - earliest) * (0.05 + 1.5 * uniform(costates[:, 0], generator)).clamp(max=1)
        passes = rough.screen(costates, latest=deadline)
        passes = passes[passes.error.argsort(stable=True)[: tries // 2 + 1]]

        costates = draws.broad(transfer, self._blank(tries * effort), 0.2, generator)
        time = earliest + (latest - earliest) * log_uniform(costates[:, 0], 0.06, 1.0, generator)
        if len(parents):
            hops = shaken((len(costates) + 1) // 2)
            costates[: len(hops)] = hops.costates
            time[: len(hops)] = hops.shooting_time * (0.05 + 0.1 * normal(hops.shooting_time, generator)).exp()
        # At first the time is held, or the miss would shrink fastest by not leaving at all.
        blind = correct(
            rough, _stopped_at(rough, costates, time.clamp(earliest, latest)), iterations=12, hold_time=True
        )

        return correct(rough, passes.joined(blind), iterations=2 * self.settings.iterations, tolerance=1e-6)

    def _narrow(self, rough: Evaluator, parents: Solutions, tries: int, generator: Generator) -> None:
        """A small generation bred from the nearest misses alone. A long, weak transfer takes dozens of them."""
        rank = uniform(parents.error.new_empty(10 * tries), generator).square() * len(parents)
        passes = rough.screen(draws.offspring(rough.transfer, parents.costates[rank.long()], generator))
        starts = passes[passes.error.argsort(stable=True)[:tries]].joined(parents[: tries // 4])
        self._record_rough(
            correct(rough, starts, iterations=self.settings.iterations * 3 // 5, tolerance=1e-6), len(rank)
        )

    def _near_misses(self) -> Solutions:
        """Nearest first, and not all of one flight time."""
        pool = self.known.joined(self.tried)
        missed = distinct(pool[~pool.within(FEASIBLE) & pool.error.isfinite()])
        near = best_in_bins(missed, missed.error, bins=16, each=6)
        return near[near.error.argsort(stable=True)[:48]]

    def _record_rough(self, tried: Solutions, draws: int) -> None:
        """Those that came close are first corrected in full."""
        close = tried.within(FEASIBLE)
        self._record(tried.with_rows(close, converge(self.evaluator, tried[close], iterations=12)), draws)

    def _rough(self, generator: Generator) -> tuple[Evaluator, int]:
        """A loose integrator that drops flights caught by a body, and how many times more tries it can afford."""
        loose = replace(
            self.evaluator, integrator=Integrator("dop853", 1e-9, max_steps=self.evaluator.integrator.max_steps)
        )
        costates = draws.broad(loose.transfer, self._blank(32), 0.5, generator)
        steps = int(
            loose.fly(costates, torch.full_like(costates[:, 0], loose.window[1]), sensitivities=False).steps.median()
        )
        limited = replace(loose.integrator, max_steps=4 * steps + math.ceil(40 * loose.window[1]) + 100)
        return replace(loose, integrator=limited), min(max(1200 // (steps + 1), 1), 4)

    def _blank(self, rows: int) -> Tensor:
        return self.known.costates.new_empty(rows, self.known.costates.shape[1])

    def state(self) -> dict[str, Tensor]:
        return prefixed("tried", self.tried.tensors()) | {"draws": torch.tensor(self.draws)}

    def restore(self, state: dict[str, Tensor]) -> None:
        self.tried, self.draws = Solutions(**section(state, "tried")), int(state["draws"])


def _stopped_at(evaluator: Evaluator, costates: Tensor, time: Tensor) -> Solutions:
    """Starts for the corrector at given shooting times, each aimed at the nearest landmark of the target."""
    target, flown = target_of(evaluator.transfer, costates.device), evaluator.fly(costates, time, sensitivities=False)
    error, nearest = ((flown.y[:, None, :6] - target.origin) - target.jets[::STRIDE, 0]).norm(dim=2).min(1)
    return Solutions(
        costates, time, target.times[::STRIDE][nearest], error, error, flown.y[:, 6], flown.switches, flown.status
    )
