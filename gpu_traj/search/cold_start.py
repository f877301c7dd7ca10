"""First transfers, from ACT ranges where they are known and from nothing where they are not."""

import math
from dataclasses import dataclass, replace
from typing import Annotated

import torch
from pydantic import Field
from torch import Generator, Tensor

from gpu_traj.batch import prefixed, section
from gpu_traj.engine.contract import Status
from gpu_traj.inputs.document import Section
from gpu_traj.limits import MOST_CHAINS, MOST_ITERATIONS
from gpu_traj.problem import Transfer
from gpu_traj.problem.schema import ActRanges
from gpu_traj.randomness import log_uniform, normal, uniform
from gpu_traj.scoring.evaluator import Evaluator
from gpu_traj.scoring.solutions import Solutions, no_solutions
from gpu_traj.search import act
from gpu_traj.search.corrector import ARRIVED, converge
from gpu_traj.search.population import cheapest_in_bins, drawn_evenly

_PATIENCE = 5  # times the planned rounds, while too little has been found
_ENOUGH = 20
_ELITE = 200
_TIME_BINS = 8


class SearchSettings(Section):
    rounds: Annotated[int, Field(ge=1, le=MOST_ITERATIONS)] = 6
    draws: Annotated[int, Field(ge=8, le=MOST_CHAINS)] = 4000  # in each round
    corrected_share: Annotated[float, Field(gt=0, le=1)] = 0.08
    iterations: Annotated[int, Field(ge=0, le=1000)] = 40  # of the corrector
    act: ActRanges | None = None  # replaces the problem's ranges


@dataclass
class ColdStart:
    """Rounds of draws, screening and correction. Without ranges, later rounds draw near what came closest."""

    evaluator: Evaluator
    settings: SearchSettings
    ranges: ActRanges | None
    width: int
    device: torch.device

    def __post_init__(self) -> None:
        # Fuel must not count yet: beside a large miss it would favour doing nothing.
        self.evaluator = replace(self.evaluator, weights=replace(self.evaluator.weights, kappa1=1e-3))
        self.steps = _PATIENCE * self.settings.rounds
        self.tried = self.near = no_solutions(self.width, self.device)
        self.rounds = 0

    @property
    def found(self) -> Solutions:
        return self.tried[self.tried.within(ARRIVED)]

    def start(self, generator: Generator) -> None:
        """There is nothing to prepare."""

    def step(self, index: int, generator: Generator) -> None:
        if index >= self.settings.rounds and len(self.found) >= _ENOUGH:
            return
        self.rounds += 1
        blank = torch.empty(self.settings.draws, self.width, dtype=torch.float64, device=self.device)
        if self.ranges is not None and index < self.settings.rounds:
            scored = self.evaluator.screen(draws_in_ranges(self.evaluator.transfer, self.ranges, blank, generator))
            chosen = scored[scored.error.argsort(stable=True)[: self._corrected]]
        else:
            chosen = self._explore(blank, generator)
        corrected = converge(self.evaluator, chosen, self.settings.iterations)
        self.tried = self.tried.joined(corrected)
        missed = self.near.joined(corrected[~corrected.within(ARRIVED) & corrected.error.isfinite()])
        self.near = missed[missed.error.argsort(stable=True)[:_ELITE]]

    @property
    def _corrected(self) -> int:
        return math.ceil(self.settings.corrected_share * self.settings.draws)

    def _explore(self, blank: Tensor, generator: Generator) -> Solutions:
        transfer, (earliest, latest) = self.evaluator.transfer, self.evaluator.window
        costates = broad_draws(transfer, blank, generator)
        found = cheapest_in_bins(self.found, 40, each=2)
        parents = found.joined(self.near[: _ELITE // 2 if len(found) < _ENOUGH else _ELITE // 10])
        if len(parents):
            half = len(costates) // 2
            costates[:half] = _offspring(transfer, parents[drawn_evenly(parents.shooting_time, half, generator)], generator)
        # Long flights pass near the target by chance, so each row gets its own deadline.
        deadline = earliest + (latest - earliest) * (1.3 * uniform(blank[:, 0], generator) + 0.05).clamp(max=1)
        scored = self.evaluator.screen(costates, latest=deadline)
        scored = scored[(scored.shooting_time > 0) & (scored.status != Status.NOT_FINITE)]
        nearest = scored[scored.error.argsort(stable=True)]
        # Half are the nearest of all, and half the nearest among flights of their own length.
        place = ((nearest.shooting_time - earliest) / (latest - earliest) * _TIME_BINS).long().clamp(0, _TIME_BINS - 1)
        rank = torch.nn.functional.one_hot(place, _TIME_BINS).cumsum(0).gather(1, place[:, None])[:, 0]
        priority = torch.minimum(rank * _TIME_BINS, torch.arange(len(rank), device=self.device))
        return nearest[priority.argsort(stable=True)[: self._corrected]]

    def state(self) -> dict[str, Tensor]:
        return prefixed("tried", self.tried.tensors()) | prefixed("near", self.near.tensors()) | {"rounds": torch.tensor(self.rounds)}

    def restore(self, state: dict[str, Tensor]) -> None:
        self.tried, self.near = Solutions(**section(state, "tried")), Solutions(**section(state, "near"))
        self.rounds = int(state["rounds"])


def draws_in_ranges(transfer: Transfer, ranges: ActRanges, like: Tensor, generator: Generator) -> Tensor:
    low, high = like.new_tensor(list(ranges.model_dump().values())[: like.shape[1]]).T
    return act.to_costates(transfer, low + (high - low) * uniform(like, generator))


def broad_draws(transfer: Transfer, like: Tensor, generator: Generator) -> Tensor:
    """Two thirds point anywhere. The rest thrust along or against the velocity, as a spiral does.

    Costates scale as 1 / c, since the engine switches where |lambda_v| = 1 / c.
    """
    column, c = like[:, :1], transfer.exhaust_speed
    anywhere = normal(like, generator) * log_uniform(column, 0.4, 4.0, generator) / c
    anywhere[:, : like.shape[1] // 2] *= 2

    steered = normal(like, generator) * log_uniform(column, 0.002, 0.3, generator)
    steered[:, act.ANGLE] += math.pi * (uniform(column[:, 0], generator) < 0.5)
    steered[:, act.SWITCHING] = log_uniform(column[:, 0], 0.01, 3.0, generator) / c
    steered[:, act.SWITCHING_RATE] /= c
    return torch.where(uniform(column, generator) < 2 / 3, anywhere, act.to_costates(transfer, steered))


def _offspring(transfer: Transfer, parents: Solutions, generator: Generator) -> Tensor:
    """Noise at scales from slight to large: in every direction, or in S alone, which mostly changes the flight time."""
    costates = parents.costates
    size = log_uniform(costates[:, :1], 0.001, 0.3, generator)
    shaken = costates + size * costates.norm(dim=1, keepdim=True) * normal(costates, generator)
    controls = act.from_costates(transfer, shaken)
    controls[:, act.SWITCHING] *= (0.5 * normal(size[:, 0], generator)).exp()
    return torch.where(uniform(size, generator) < 0.5, shaken, act.to_costates(transfer, controls))
