"""One run of the chains at one alpha: burn-in, adaptation, and the distinct samples after it."""

import math
from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import Generator, Tensor

from gpu_traj.batch import prefixed, section
from gpu_traj.engine.phase import without_phase
from gpu_traj.homotopy.density import TransferDensity, solutions_at
from gpu_traj.inputs.document import Section
from gpu_traj.limits import MOST_CHAINS, MOST_ITERATIONS
from gpu_traj.samplers import GaussNewton, Hmc, Mala, Point, Rwm, Sampler
from gpu_traj.scoring.evaluator import Evaluator
from gpu_traj.scoring.solutions import FEASIBLE, Solutions, no_solutions
from gpu_traj.search.act import gathered

HISTORY = ("objective", "error", "fuel", "shooting_time", "acceptance", "feasibility")
LOG_EVERY = 10
_ACCEPTANCE = 0.45

Count = Annotated[int, Field(ge=0, le=MOST_ITERATIONS)]
Positive = Annotated[float, Field(gt=0)]


class FinalSettings(Section):
    """The small-step run that follows the last stage. What is left out stays as in the stages."""

    iterations: Count = 150
    burn_in: Count = 10
    beta: Positive | None = None
    sigma: Positive | None = None
    epsilon: Annotated[float, Field(ge=0)] | None = None
    leapfrog_steps: Annotated[int, Field(ge=1, le=1000)] | None = None


class SamplingSettings(Section):
    sampler: Literal["gauss-newton", "rwm", "mala", "hmc"] = "gauss-newton"
    chains: Annotated[int, Field(ge=2, le=MOST_CHAINS)] = 1024
    iterations: Count = 16  # at every stage
    burn_in: Count = 8
    beta: Positive = 1.5e5
    sigma: Positive = 0.07  # in units of the population's spread
    epsilon: Annotated[float, Field(ge=0)] = 2.5
    leapfrog_steps: Annotated[int, Field(ge=1, le=1000)] = 3
    final: FinalSettings = FinalSettings()

    def finally_(self) -> "SamplingSettings":
        return self.model_copy(update=self.final.model_dump(exclude_none=True))


class Chains:
    """`spread` [d] scales the paper's samplers. Gauss-Newton proposals take their shape from `position` instead.

    With `count_starts` false a chain gives no sample until it has moved, which keeps the corrected
    solutions that chains start from out of the samples.
    """

    def __init__(
        self, evaluator: Evaluator, settings: SamplingSettings, position: Tensor, spread: Tensor, count_starts: bool
    ) -> None:
        self.steps, self._settings, self._start, self._spread = settings.iterations, settings, position, spread
        self._density = TransferDensity(evaluator, settings.beta)
        self._root = _covariance_root(gathered(evaluator.transfer, position))
        self._log_sigma = position.new_full((len(position),), math.log(settings.sigma))
        self._unrecorded = torch.full((len(position),), count_starts, device=position.device)
        self._pending: list[tuple[Solutions, Tensor]] = []
        self._samples = no_solutions(position.shape[1], position.device)
        self.history = position.new_zeros(self.steps, len(HISTORY))

    def _sampler(self) -> Sampler:
        settings, sigma = self._settings, self._settings.sigma * self._spread
        match settings.sampler:
            case "rwm":
                return Rwm(sigma)
            case "mala":
                return Mala(sigma, settings.epsilon)
            case "hmc":
                return Hmc(sigma, settings.epsilon, settings.leapfrog_steps)
        return GaussNewton(self._root * self._log_sigma.exp()[:, None, None])

    def start(self, generator: Generator) -> None:
        self.point = self._sampler().init(self._density, self._start)

    def step(self, index: int, generator: Generator) -> None:
        self.point, info = self._sampler().step(self._density, self.point, generator)
        now = solutions_at(self.point)
        self._unrecorded = self._unrecorded | info.accepted
        if index < self._settings.burn_in:
            self._log_sigma = self._log_sigma + (info.accepted.double() - _ACCEPTANCE) / math.sqrt(1 + index / 4)
        else:
            self._pending.append((now, self._unrecorded))
            self._unrecorded = torch.zeros_like(self._unrecorded)

        parts = torch.stack([now.objective, now.error, 1 - now.mass, now.shooting_time], 1)
        means = torch.where(now.objective.isfinite()[:, None], parts, math.nan).nanmean(0)
        self.history[index] = torch.cat([means, torch.stack([info.accepted, now.within(FEASIBLE)], 1).double().mean(0)])
        if (index + 1) % LOG_EVERY == 0:
            self.samples()

    def samples(self) -> Solutions:
        """Those so far. Picking them out waits for the device, so `step` does it only now and then."""
        if self._pending:
            states, are_new = zip(*self._pending, strict=True)
            self._samples = self._samples.joined(states[0].joined(*states[1:])[torch.cat(are_new)])
            self._pending = []
        return self._samples

    def state(self) -> dict[str, Tensor]:
        own = {"log_sigma": self._log_sigma, "unrecorded": self._unrecorded, "history": self.history}
        return own | prefixed("point", self.point.tensors()) | prefixed("samples", self.samples().tensors())

    def restore(self, state: dict[str, Tensor]) -> None:
        self._log_sigma, self._unrecorded, self.history = state["log_sigma"], state["unrecorded"], state["history"]
        self.point, self._samples = Point(**section(state, "point")), Solutions(**section(state, "samples"))


def _covariance_root(position: Tensor) -> Tensor:
    """Of the population, with a floor for one that has collapsed onto a few points."""
    centred = (position - position.nanmean(0)).nan_to_num(0.0, 0.0, 0.0)
    covariance = centred.T @ centred / len(position)
    covariance.diagonal().add_(1e-10 * without_phase(position).square().sum(1).nanmean())
    return torch.linalg.cholesky_ex(covariance).L
