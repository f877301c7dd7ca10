"""Offspring that may reach other families: noise in ACT coordinates, and a new screening."""

import torch
from torch import Generator, Tensor

from gpu_traj.randomness import log_uniform, normal, uniform
from gpu_traj.scoring.evaluator import Evaluator
from gpu_traj.scoring.solutions import Solutions
from gpu_traj.search import act
from gpu_traj.search.corrector import converge

_SIZES = 0.02, 1.0  # log-uniform, in units of the population's spread: from next door to across the population
_MOVED_SHARE = 0.7  # of the coordinates; the others keep the parent's values
_FALLBACK_SPREAD = 1e-3  # for a coordinate in which the population does not vary
_ITERATIONS = 16  # more than after a slide, since a jump starts off the feasible set


def jumped(evaluator: Evaluator, parents: Solutions, population: Tensor, generator: Generator) -> Solutions:
    """Add noise to some of each transfer's ACT coordinates, scaled by the population's spread, and correct it."""
    transfer = evaluator.transfer
    centre = act.mean_angle(transfer, population)
    spread = act.from_costates(transfer, population, centre).std(0, correction=0)
    spread = torch.where(spread > 0, spread, _FALLBACK_SPREAD)
    start = act.from_costates(transfer, parents.costates, centre)
    noise = normal(start, generator) * (uniform(start, generator) < _MOVED_SHARE)
    noise = noise * log_uniform(start[:, :1], *_SIZES, generator)
    screened = evaluator.screen(act.to_costates(transfer, start + spread * noise))
    return converge(evaluator, screened, iterations=_ITERATIONS)
