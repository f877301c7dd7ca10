"""Starts for spirals, which converge only from a close pass: the nearest of many screened draws."""

from torch import Generator

from gpu_traj.randomness import uniform
from gpu_traj.scoring.evaluator import Evaluator
from gpu_traj.scoring.solutions import Solutions
from gpu_traj.search import draws
from gpu_traj.search.parents import shaken

_STEERED_SHARE = 0.5  # of the draws thrust along or against the velocity, as a spiral does
# Each draw has a deadline of its own, so that fast passes are seen too. As a share of the window it is uniform over
# this range and cut off at one, which gives about a third of the draws the whole window.
_FIRST_DEADLINE, _DEADLINE_RANGE = 0.05, 1.5


def close_passes(evaluator: Evaluator, parents: Solutions, drawn: int, kept: int, generator: Generator) -> Solutions:
    """Screen `drawn` costates, half of them shaken parents if there are any, and return the `kept` nearest."""
    transfer, (earliest, latest) = evaluator.transfer, evaluator.window
    costates = draws.broad(transfer, draws.blank(parents.costates, drawn), _STEERED_SHARE, generator)
    if len(parents):
        costates[: drawn // 2] = shaken(transfer, parents, drawn // 2, generator).costates
    share = (_FIRST_DEADLINE + _DEADLINE_RANGE * uniform(costates[:, 0], generator)).clamp(max=1)
    passes = evaluator.screen(costates, latest=earliest + (latest - earliest) * share)
    return passes[passes.error.argsort(stable=True)[:kept]]
