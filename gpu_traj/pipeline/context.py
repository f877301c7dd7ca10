"""What every part of a run works with."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from gpu_traj.engine.contract import Engine, Weights
from gpu_traj.pipeline.checkpoints import Checkpoints
from gpu_traj.pipeline.settings import Settings
from gpu_traj.problem import Problem
from gpu_traj.problem.schema import ActRanges
from gpu_traj.scoring.evaluator import Evaluator
from gpu_traj.scoring.solutions import Solutions, no_solutions


@dataclass(frozen=True)
class Stage:
    alpha: float
    attempts: Solutions  # what the corrector made of the draws or the carried chains
    archive: Solutions  # converged: the cheapest at each flight time
    samples: Solutions  # the distinct MCMC samples after burn-in
    history: Tensor  # [iterations, len(HISTORY)]
    position: Tensor  # of the chains at the end
    draws: int = 0  # that the attempts were chosen from


@dataclass(frozen=True)
class Context:
    problem: Problem
    settings: Settings
    engine: Engine
    checkpoints: Checkpoints
    alphas: list[float]
    width: int  # of the costates
    kappa1: float

    @property
    def device(self) -> torch.device:
        return self.checkpoints.device

    @property
    def nothing(self) -> Solutions:
        return no_solutions(self.width, self.device)

    @property
    def ranges(self) -> ActRanges | None:
        return self.settings.search.act or self.problem.definition.search.act

    def evaluator(self, alpha: float, windowed: bool = True) -> Evaluator:
        """The user's window of flight times applies at the last stage alone, since days change with alpha."""
        transfer, objective = self.problem.at(alpha), self.settings.objective
        earliest, latest = 0.0, math.inf
        if windowed and alpha == self.alphas[-1]:
            earliest = objective.min_flight_days / transfer.days
            latest = (objective.max_flight_days or math.inf) / transfer.days
        weights = Weights(self.kappa1, objective.kappa2, earliest)
        return Evaluator(
            transfer, self.engine, self.settings.integrator.integrator(), weights, latest, self.checkpoints.tally
        )


def task_name(alpha: float, what: str) -> str:
    return f"alpha {alpha:.10g}, {what}"
