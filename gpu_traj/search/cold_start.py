"""First transfers, from ACT ranges where they are known and from nothing where they are not."""

import math
from dataclasses import dataclass
from typing import Annotated

import torch
from pydantic import Field
from torch import Generator, Tensor

from gpu_traj.batch import prefixed, section
from gpu_traj.inputs.document import Section
from gpu_traj.limits import MOST_CHAINS, MOST_ITERATIONS
from gpu_traj.problem.schema import ActRanges
from gpu_traj.scoring.evaluator import Evaluator
from gpu_traj.scoring.solutions import FEASIBLE, Solutions
from gpu_traj.search import draws
from gpu_traj.search.blind_starts import blind_starts
from gpu_traj.search.close_passes import close_passes
from gpu_traj.search.corrector import ARRIVED, converge, correct
from gpu_traj.search.narrowing import narrowed_on
from gpu_traj.search.parents import near_misses, promising
from gpu_traj.search.rough import ROUGH_MISS, roughened

FEW = 5  # converged transfers, below which a search has not yet succeeded
_GENERATIONS = 8  # of narrowing in a round, while the search has not succeeded
_ROUGH_ITERATIONS = 2  # times the settings' iterations, since starts without ranges begin far from the target
_FINISHING_ITERATIONS = 12  # with the full integrator, for tries that are feasible already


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
    narrows: bool = True  # on the nearest misses, while too few transfers are known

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
        if self.ranges is None:
            self._search_broadly(tries, generator)
        else:
            self._search_in(self.ranges, tries, generator)

    def _search_in(self, ranges: ActRanges, tries: int, generator: Generator) -> None:
        """Screen uniform draws from the ranges, and correct the nearest."""
        like = draws.blank(self.known.costates, self.settings.draws)
        scored = self.evaluator.screen(draws.in_ranges(self.evaluator.transfer, ranges, like, generator))
        nearest = scored[scored.error.argsort(stable=True)[:tries]]
        self._record(converge(self.evaluator, nearest, self.settings.iterations), self.settings.draws)

    def _search_broadly(self, tries: int, generator: Generator) -> None:
        """Correct close passes and blind starts, since neither suits every transfer, and narrow if too few arrive."""
        settings, exact_time = self.settings, self.evaluator.has_exact_time
        parents = promising(self.known.joined(self.tried), exact_time)
        rough, effort = roughened(self.evaluator, self.known.costates, generator)
        passes = close_passes(rough, parents, settings.draws, tries // 2 + 1, generator)
        starts = passes.joined(blind_starts(rough, parents, tries * effort, generator))
        tried = correct(rough, starts, iterations=_ROUGH_ITERATIONS * settings.iterations, tolerance=ROUGH_MISS)
        self._record_rough(tried, settings.draws)
        for _ in range(_GENERATIONS * self.narrows):
            pool = self.known.joined(self.tried)
            if pool.within(ARRIVED).sum() < FEW and len(misses := near_misses(pool, exact_time)):
                self._record_rough(*narrowed_on(rough, misses, tries, settings.iterations, generator))

    def _record(self, tried: Solutions, draws: int) -> None:
        self.tried, self.draws = self.tried.joined(tried), self.draws + draws

    def _record_rough(self, tried: Solutions, draws: int) -> None:
        """Record roughly corrected tries, after correcting in full those that came close."""
        close = tried.within(FEASIBLE)
        self._record(tried.with_rows(close, converge(self.evaluator, tried[close], _FINISHING_ITERATIONS)), draws)

    def state(self) -> dict[str, Tensor]:
        return prefixed("tried", self.tried.tensors()) | {"draws": torch.tensor(self.draws)}

    def restore(self, state: dict[str, Tensor]) -> None:
        self.tried, self.draws = Solutions(**section(state, "tried")), int(state["draws"])
