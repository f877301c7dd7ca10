"""Choosing one transfer among solutions, and making sure that it flies as they say."""

import logging
import math

import torch
from torch import Tensor

from gpu_traj.engine.target import target_of
from gpu_traj.errors import InputError, NothingFoundError
from gpu_traj.problem import Transfer
from gpu_traj.scoring.evaluator import Evaluator
from gpu_traj.scoring.solutions import CONVERGED, DAYS_ROUNDING, FEASIBLE, Solutions
from gpu_traj.scoring.trajectory import Trajectory, trace

log = logging.getLogger(__name__)

_DRIFT = 1e-6  # between a row's figures and its flight; a spreadsheet's fifteen digits stay well inside it


def by_row(alphas: Tensor, solutions: Solutions, row: int, source: object) -> tuple[float, Solutions]:
    if not 1 <= row <= len(solutions):
        raise InputError(f"{source} has rows 1 to {len(solutions)}, not {row}")
    chosen = solutions[row - 1 : row]
    if not chosen.within(FEASIBLE):
        raise InputError(f"row {row} of {source} does not reach the target; choose one with a small error")
    if not chosen.within(CONVERGED):
        log.warning("Row %d is not converged: it misses the target by %.1e.", row, float(chosen.error))
    return float(alphas[row - 1]), chosen


def by_limit(transfer: Transfer, solutions: Solutions, max_days: float | None, max_delta_v: float | None) -> Solutions:
    """Of the converged rows, the fastest within `max_delta_v`, or else the cheapest within `max_days`."""
    if any(limit is not None and not limit > 0 for limit in (max_days, max_delta_v)):
        raise InputError("the most days or delta-v should be a positive number")
    solutions = solutions[solutions.within(CONVERGED)]
    if not len(solutions):
        raise NothingFoundError(f"there is no converged transfer at alpha = {transfer.alpha:g} to choose from")
    days, delta_v = solutions.flight_days(transfer), solutions.delta_v_m_s(transfer)
    allowed = (days <= (max_days or math.inf) * (1 + DAYS_ROUNDING)) & (delta_v <= (max_delta_v or math.inf))
    if not allowed.any():
        raise NothingFoundError(
            f"no transfer at alpha = {transfer.alpha:g} is within that limit: "
            f"the fastest takes {float(days.min()):.6g} days, and the cheapest {float(delta_v.min()):.6g} m/s"
        )
    return solutions[torch.where(allowed, days if max_delta_v else delta_v, math.inf).argmin()[None]]


def checked_trace(evaluator: Evaluator, chosen: Solutions, source: object) -> Trajectory:
    """A row that was rounded, edited or made for another problem would give a wrong trajectory without a sign."""
    fault = InputError(
        f"the chosen row of {source} does not fly as it says. Its numbers were rounded or changed, "
        "or it is for another problem; `gpu-traj evaluate --correct` makes transfers of such rows"
    )
    if not 0 <= float(chosen.shooting_time) <= 2 * evaluator.transfer.max_shooting_time:
        raise fault
    trajectory, target = trace(evaluator, chosen), target_of(evaluator.transfer, chosen.error.device)
    miss = (trajectory.state[-1] - target.origin - target.at(chosen.coast_time)[0]).norm()
    if not abs(miss - chosen.error) + abs(trajectory.mass[-1] - chosen.mass) < _DRIFT:
        raise fault
    return trajectory
