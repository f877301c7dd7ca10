"""A finished run, read from its folder."""

import logging
import math
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from gpu_traj.diffusion.sampling import SamplerName
from gpu_traj.engine.contract import Engine, Weights
from gpu_traj.engine.selection import choose_device, choose_engine
from gpu_traj.errors import InputError, NothingFoundError
from gpu_traj.inputs.document import validated
from gpu_traj.limits import MOST_ROWS
from gpu_traj.pipeline.folder import IDENTITY, SUMMARY
from gpu_traj.pipeline.model import CostateModel
from gpu_traj.pipeline.settings import Settings
from gpu_traj.pipeline.solutions_file import read_solutions
from gpu_traj.pipeline.storage import DamagedError, read_json
from gpu_traj.problem import Problem
from gpu_traj.problem.schema import ProblemFile
from gpu_traj.scoring.evaluator import Evaluator
from gpu_traj.scoring.solutions import Solutions, no_solutions
from gpu_traj.scoring.trajectory import Trajectory, trace
from gpu_traj.search.confirmation import solved

log = logging.getLogger(__name__)

FRONT, SAMPLES, BETWEEN, HISTORY_FILE, MODEL = (
    "front.csv",
    "samples.csv",
    "between.csv",
    "history.csv",
    "model.safetensors",
)


class Run:
    """A run folder. It holds only JSON, CSV and safetensors, so opening one executes nothing."""

    def __init__(
        self, folder: str | PathLike[str], device: str = "auto", summary: dict[str, Any] | None = None
    ) -> None:
        self.folder, self.device = Path(folder), choose_device(device)
        path = self.folder / SUMMARY
        if summary is None and not path.exists():
            is_started = (self.folder / IDENTITY).exists()
            raise InputError(
                f"{folder} {'is unfinished; repeat its command to resume it' if is_started else 'is not a run folder'}"
            )
        self.summary = read_json(path) if summary is None else summary
        try:
            self.settings = validated(Settings, self.summary["settings"], path)
            self._definition = validated(ProblemFile, self.summary["problem"], path)
            self.alphas = [float(stage["alpha"]) for stage in self.summary["stages"]]
            self.width, self.kappa1 = {4: 4, 6: 6}[self.summary["costates"]], float(self.summary["kappa1"])
        except (KeyError, TypeError) as error:
            raise DamagedError(f"{path} is damaged: {error} is missing or wrong") from None
        self._tables: dict[str, dict[float, Solutions]] = {}

    @cached_property
    def problem(self) -> Problem:
        return Problem(self._definition, str(self.folder / SUMMARY))

    @cached_property
    def model(self) -> CostateModel:
        return CostateModel.load(self.folder / MODEL, self.device)

    def files(self) -> list[Path]:
        """The data that the run consists of."""
        return [self.folder / name for name in (IDENTITY, SUMMARY, FRONT, SAMPLES, BETWEEN, HISTORY_FILE, MODEL)]

    def table(self, name: str) -> dict[float, Solutions]:
        if name not in self._tables:
            self._tables[name] = read_solutions(self.folder / name, self.width, self.device)
        return self._tables[name]

    def front(self, alpha: float | None = None) -> Solutions:
        """The converged non-dominated transfers of a stage, by default the last, fastest first."""
        return self.table(FRONT).get(self._stage(alpha), no_solutions(self.width, self.device))

    def samples(self, alpha: float | None = None) -> Solutions:
        """The distinct MCMC samples of a stage, by default the last."""
        return self.table(SAMPLES).get(self._stage(alpha), no_solutions(self.width, self.device))

    def evaluator(self, alpha: float, engine: Engine | None = None) -> Evaluator:
        engine, weights = (
            engine or choose_engine("fused", self.device),
            Weights(self.kappa1, self.settings.objective.kappa2),
        )
        return Evaluator(self.problem.at(alpha), engine, self.settings.integrator.integrator(), weights)

    def sample(
        self,
        alpha: float,
        count: int,
        *,
        correct: bool = False,
        seed: int = 0,
        sampler: SamplerName | None = None,
        guidance: float | None = None,
        engine: str | Engine = "fused",
    ) -> Solutions:
        """Draws from the fine-tuned model, scored and on request corrected. Failures keep their rows."""
        if not 0 <= count <= MOST_ROWS:
            raise InputError(f"the number of samples should be from 0 to the limit of {MOST_ROWS:,}, not {count:,}")
        if guidance is not None and not 0 <= guidance <= 100:
            raise InputError(f"guidance should be from 0 to 100, not {guidance}")
        low, high = self.model.conditions.alphas[[0, -1]].tolist()
        evaluator = self.evaluator(alpha, choose_engine(engine, self.device) if isinstance(engine, str) else engine)
        if not low <= alpha <= high:
            log.warning(
                "alpha = %g is outside the trained range, %g to %g; expect few samples to be feasible.",
                alpha,
                low,
                high,
            )
        generator = torch.Generator(self.device).manual_seed(checked_seed(seed))
        scored = evaluator.screen(self.model.draw(evaluator.transfer, count, generator, sampler, guidance))
        return solved(evaluator, scored) if correct else scored

    def pick(
        self,
        *,
        alpha: float | None = None,
        max_days: float | None = None,
        max_delta_v: float | None = None,
        row: int | None = None,
    ) -> Trajectory:
        """The cheapest transfer within `max_days`, the fastest within `max_delta_v` (m/s), or a row of front.csv.

        Rows count from 1 below the header. With no choice, the stage's cheapest transfer.
        """
        if sum(choice is not None for choice in (max_days, max_delta_v, row)) > 1 or (
            row is not None and alpha is not None
        ):
            raise InputError(
                "choose a transfer by one of: the most days, the most delta-v, or a row (which fixes alpha too)"
            )
        alpha, chosen = self._row(row) if row is not None else self._within(self._stage(alpha), max_days, max_delta_v)
        return trace(self.evaluator(alpha), chosen)

    def _row(self, row: int) -> tuple[float, Solutions]:
        index = row - 1
        for alpha, front in self.table(FRONT).items():
            if 0 <= index < len(front):
                return alpha, front[index : index + 1]
            index -= len(front)
        raise InputError(f"{self.folder / FRONT} has rows 1 to {row - 1 - index}, not {row}")

    def _within(self, alpha: float, max_days: float | None, max_delta_v: float | None) -> tuple[float, Solutions]:
        if any(limit is not None and not limit > 0 for limit in (max_days, max_delta_v)):
            raise InputError("the most days or delta-v should be a positive number")
        front, transfer = self.front(alpha), self.problem.at(alpha)
        if not len(front):
            raise NothingFoundError(f"the front at alpha = {alpha:g} is empty")
        days, delta_v = front.flight_days(transfer), front.delta_v_m_s(transfer)
        allowed = (days <= (max_days or math.inf)) & (delta_v <= (max_delta_v or math.inf))
        if not allowed.any():
            raise NothingFoundError(
                f"no transfer at alpha = {alpha:g} is within that limit: "
                f"the fastest takes {float(days.min()):.6g} days, and the cheapest {float(delta_v.min()):.6g} m/s"
            )
        return alpha, front[torch.where(allowed, days if max_delta_v else delta_v, math.inf).argmin()[None]]

    def _stage(self, alpha: float | None) -> float:
        stage = next((known for known in self.alphas[::-1] if alpha is None or abs(known - alpha) < 1e-9), None)
        if stage is None:
            raise InputError(
                f"{self.folder} has no stage at alpha = {alpha:g}; it has {', '.join(f'{a:.10g}' for a in self.alphas)}"
            )
        return stage


def checked_seed(seed: int) -> int:
    if not 0 <= seed < 2**63:
        raise InputError(f"the seed should be from 0 to 2^63 - 1, not {seed}")
    return seed
