"""From one stage to the next: carry, correct, and halve the step when too many are lost."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import Generator, Tensor

from gpu_traj.inputs.document import Section
from gpu_traj.limits import MOST_STAGES
from gpu_traj.randomness import uniform
from gpu_traj.scoring.evaluator import Evaluator
from gpu_traj.scoring.solutions import FEASIBLE, Solutions
from gpu_traj.search import act
from gpu_traj.search.corrector import converge
from gpu_traj.search.population import drawn_evenly

Share = Annotated[float, Field(ge=0, le=1)]


class HomotopySettings(Section):
    start: float = 0.0
    stages: Annotated[int, Field(ge=1, le=MOST_STAGES)] = 10  # after the first, evenly spaced up to alpha = 1
    sample_first: bool = True  # run the chains at the first alpha too
    carry: Literal["act", "unchanged"] = "act"
    correct: bool = True
    iterations: Annotated[int, Field(ge=0, le=1000)] = 20  # of the corrector
    redraw: bool = True  # replace lost chains; otherwise they are dropped
    renew: Share = 0.5  # of the surviving chains, the share that is also replaced, from the refined front
    search_again: bool = True  # at a stage where nearly all are lost, and at every stage if there are no ACT ranges
    most_lost: Share = 0.5
    halvings: Annotated[int, Field(ge=0, le=10)] = 2


@dataclass(frozen=True)
class Passage:
    settings: HomotopySettings
    evaluator_at: Callable[[float], Evaluator]

    def carried(self, costates: Tensor, source: float, destination: float) -> Tensor:
        if self.settings.carry == "unchanged":
            return costates
        return act.carry(costates, self.evaluator_at(source).transfer, self.evaluator_at(destination).transfer)

    def corrected(self, costates: Tensor, source: float, destination: float, halvings: int | None = None) -> Solutions:
        """One row for each costate. A row that is lost half way still gets its try at the destination."""
        halvings = self.settings.halvings if halvings is None else halvings
        evaluator = self.evaluator_at(destination)
        arrived = converge(
            evaluator, evaluator.screen(self.carried(costates, source, destination)), self.settings.iterations
        )
        lost = ~arrived.within(FEASIBLE)
        if halvings == 0 or not lost.double().mean() > self.settings.most_lost:
            return arrived
        middle = (source + destination) / 2
        halfway = self.corrected(costates[lost], source, middle, halvings - 1)
        return arrived.with_rows(lost, self.corrected(halfway.costates, middle, destination, halvings - 1))


def redrawn(chains: Solutions, front: Solutions, count: int, renew: float, aim: bool, generator: Generator) -> Tensor:
    """`count` starting points: the surviving chains, and in place of the rest draws from `front`, or else from them.

    The draws are even over flight time, or with `aim` come from the fifth with the lowest J.
    """
    survivors = chains[chains.within(FEASIBLE)]
    pool = front if len(front) else survivors
    if not len(pool):
        return chains.costates
    if aim:
        pool = pool[pool.objective.argsort(stable=True)[: len(pool) // 5 + 1]]
        survivors = survivors[survivors.objective <= pool.objective.max()]
    kept = survivors.costates[uniform(survivors.mass, generator) >= (renew if len(front) else 0.0)][:count]
    return torch.cat([kept, pool.costates[drawn_evenly(pool.shooting_time, count, generator)[len(kept) :]]])
