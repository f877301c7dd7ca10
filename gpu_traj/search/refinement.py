"""Improving a front: its members slide along the feasible set, and their offspring jump to other families."""

from dataclasses import dataclass, replace
from typing import Annotated

import torch
from pydantic import Field
from torch import Generator, Tensor

from gpu_traj.algebra import TINY, dot
from gpu_traj.inputs.document import Section
from gpu_traj.limits import MOST_CHAINS, MOST_ITERATIONS
from gpu_traj.randomness import log_uniform, normal, uniform
from gpu_traj.scoring.evaluator import Evaluator
from gpu_traj.scoring.solutions import Solutions
from gpu_traj.search import act
from gpu_traj.search.corrector import ARRIVED, converge
from gpu_traj.search.population import archived, drawn_evenly, front_of, saving

_WORTH_REPEATING = 0.01  # of the front's fuel, saved by one round with its repeats


class RefineSettings(Section):
    rounds: Annotated[int, Field(ge=0, le=MOST_ITERATIONS)] = 3  # at every stage
    final_rounds: Annotated[int, Field(ge=0, le=MOST_ITERATIONS)] = 12  # more at the last, before and after sampling
    repeats: Annotated[int, Field(ge=1, le=100)] = 4  # of a round where flights are cheap; thrice that while it pays
    tries: Annotated[int, Field(ge=2, le=MOST_CHAINS)] = 600  # in each round
    bins: Annotated[int, Field(ge=1, le=MOST_CHAINS)] = 2000  # of flight time; about the most members of a front


def refine(evaluator: Evaluator, archive: Solutions, tries: int, bins: int, generator: Generator) -> Solutions:
    """One round. The archive holds converged transfers, as `archived` thins them."""
    front = front_of(archive)

    def drawn(count: int) -> Solutions:
        """From the front's ends, to widen it; from along it; and from dominated families, which may overtake it."""
        ends = front[-(torch.arange(count // 8, device=front.mass.device) % 2)]
        members = front[drawn_evenly(front.shooting_time, (count - len(ends) + 1) // 2, generator, bins=100)]
        others = archive[drawn_evenly(archive.shooting_time, count, generator, bins=100)]
        return ends.joined(members, others)[:count]

    slid = _slide(evaluator, drawn(tries - tries // 4), generator)
    jumped = _jump(evaluator, drawn(max(tries // 4, 1)), archive.costates, generator)
    offspring = slid.joined(jumped)
    return archived(archive.joined(offspring[offspring.within(ARRIVED)]), bins)


def _slide(evaluator: Evaluator, parents: Solutions, generator: Generator) -> Solutions:
    """A step that saves fuel without opening the miss to first order, to a nearby flight time."""
    parents = _ready_to_coast(evaluator, parents)
    arrival = evaluator.arrival(parents)
    tangent = arrival.target_rate / (dot(arrival.target_rate, arrival.target_rate) + TINY).sqrt()
    J = arrival.miss_slope - tangent[..., None] * (tangent[:, None] @ arrival.miss_slope)
    stiffness = J.mT @ J
    stiffness.diagonal(dim1=1, dim2=2).add_(1e-14 * J.square().sum((1, 2))[:, None] + TINY)
    downhill = torch.linalg.solve_ex(stiffness, arrival.mass_slope).result  # the null direction outweighs the rest
    downhill = downhill / (dot(downhill, downhill) + TINY).sqrt()

    time = parents.shooting_time
    length = log_uniform(time, 2e-4, 0.2, generator) * parents.costates.norm(dim=1)
    delay = log_uniform(time, 0.003, 0.3, generator) * normal(time, generator)
    delay = (time + delay).clamp(*evaluator.window) - time
    moved = replace(
        parents,
        costates=parents.costates + length[:, None] * downhill,
        shooting_time=time + delay,
        coast_time=parents.coast_time + delay,
    )
    return converge(evaluator, moved, iterations=12, hold_time=True)


def _ready_to_coast(evaluator: Evaluator, parents: Solutions) -> Solutions:
    """A transfer that never coasts has no slope of fuel to follow, but its costates may be scaled at will.

    Bisection scales them down until the first short coast opens.
    """
    rows = (parents.switches == 0).nonzero()[:, 0]
    if not len(rows):
        return parents
    burning = parents[rows]
    high = burning.costates
    low = high / (evaluator.transfer.exhaust_speed * high[:, high.shape[1] // 2 :].norm(dim=1, keepdim=True) * 1.01)
    for _ in range(9):
        middle = low * (high.norm(dim=1, keepdim=True) / low.norm(dim=1, keepdim=True)).sqrt()
        coasts = evaluator.fly(middle, burning.shooting_time, sensitivities=False).y[:, 6] > burning.mass + 1e-12
        low, high = torch.where(coasts[:, None], middle, low), torch.where(coasts[:, None], high, middle)
    return parents.with_rows(rows, replace(burning, costates=low))


def _jump(evaluator: Evaluator, parents: Solutions, population: Tensor, generator: Generator) -> Solutions:
    """Noise in some of the ACT coordinates, scaled by the population's spread, and a new screening."""
    transfer = evaluator.transfer
    centre = act.mean_angle(transfer, population)
    spread = act.from_costates(transfer, population, centre).std(0, correction=0)
    spread = torch.where(spread > 0, spread, 1e-3)
    start = act.from_costates(transfer, parents.costates, centre)
    noise = (
        normal(start, generator) * (uniform(start, generator) < 0.7) * log_uniform(start[:, :1], 0.02, 1.0, generator)
    )
    return converge(evaluator, evaluator.screen(act.to_costates(transfer, start + spread * noise)), iterations=16)


@dataclass
class Refinement:
    """Several rounds of `refine`, with a state that can be saved between them."""

    evaluator: Evaluator
    archive: Solutions
    settings: RefineSettings
    steps: int

    def start(self, generator: Generator) -> None:
        self.archive = archived(self.archive[self.archive.within(ARRIVED)], self.settings.bins)

    def step(self, index: int, generator: Generator) -> None:
        if not len(self.archive):
            return
        # Short flights cost so little that a round may be several. One with far more steps is caught by a body.
        some = self.archive[:: len(self.archive) // 32 + 1]
        steps = self.evaluator.fly(some.costates, some.shooting_time, sensitivities=False).steps
        limit = min(self.evaluator.integrator.max_steps, 3 * int(steps.max()) + 200)
        evaluator = replace(self.evaluator, integrator=replace(self.evaluator.integrator, max_steps=limit))
        repeats = min(max(600 // int(steps.median() + 1), 1), self.settings.repeats)
        for _ in range(3):
            before = front_of(self.archive)
            for _ in range(repeats):
                self.archive = refine(evaluator, self.archive, self.settings.tries, self.settings.bins, generator)
            if self.settings.repeats == 1 or saving(before, front_of(self.archive)) < _WORTH_REPEATING:
                break

    def state(self) -> dict[str, Tensor]:
        return self.archive.tensors()

    def restore(self, state: dict[str, Tensor]) -> None:
        self.archive = Solutions(**state)
