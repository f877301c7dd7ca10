"""Scoring a user's file of costates, row for row."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from gpu_traj.engine.contract import Engine, Integrator, Weights
from gpu_traj.errors import InputError
from gpu_traj.formats.solutions_file import columns_for, solution_rows, write_csv
from gpu_traj.inputs.costates import read_costates
from gpu_traj.limits import MOST_STAGES
from gpu_traj.problem import load
from gpu_traj.problem.family import NO_POINT
from gpu_traj.scoring.evaluator import Evaluator
from gpu_traj.scoring.solutions import Solutions
from gpu_traj.search.confirmation import solved

log = logging.getLogger(__name__)


def score_file(
    problem_name: str,
    path: Path,
    out: Path,
    alpha: float | Mapping[str, float] | None,
    weights: Weights,
    correct: bool,
    device: torch.device,
    engine: Engine,
) -> Solutions:
    """Without `alpha`, each row is flown at the alpha that its file gives it. Rows keep their order."""
    problem, file = load(problem_name), read_costates(path)
    values = alpha if isinstance(alpha, Mapping) else None
    if isinstance(alpha, Mapping):
        alpha, file = NO_POINT, replace(file, alpha=None)
    if alpha is None and file.alpha is None and problem.has_homotopy:
        log.warning("Neither --alpha nor an alpha column is given, so the costates are flown at alpha = 0.")
    if alpha is not None and file.alpha is not None and (others := int((file.alpha != alpha).sum())):
        log.warning("%d rows of %s give another alpha; all are flown at --alpha %g.", others, path, alpha)
    if not (problem.has_homotopy or problem.varied or values) and (
        alpha or (file.alpha is not None and file.alpha.any())
    ):
        log.warning("The problem has no [end], so alpha changes nothing.")
    alphas = file.alpha if alpha is None and file.alpha is not None else np.full(len(file.costates), alpha or 0.0)
    if len(np.unique(alphas)) > 10 * MOST_STAGES:
        raise InputError(f"{path} has more than the limit of {10 * MOST_STAGES:,} different alphas")

    first = problem.at(0.0)
    given = file.rows(first.free_departure)
    parts: list[Solutions] = []
    rows: dict[int, list[object]] = {}
    for transfer in [problem.at(values or value) for value in np.unique(alphas)]:
        places = np.flatnonzero(alphas == transfer.alpha)
        costates = torch.from_numpy(given[places]).to(device)
        evaluator = Evaluator(transfer, engine, Integrator("dop853"), weights)
        parts.append(
            solved(evaluator, evaluator.for_nearness().screen(costates)) if correct else evaluator.screen(costates)
        )
        rows |= dict(zip(places.tolist(), solution_rows(transfer, parts[-1]), strict=True))
    write_csv(out, columns_for(first), (rows[place] for place in range(len(alphas))))
    return parts[0].joined(*parts[1:])
