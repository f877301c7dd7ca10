"""`solve`: the front at one value of the parameter."""

import math
import tempfile
import weakref
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from shutil import rmtree
from typing import Any

import torch

from gpu_traj.api import checked_seed
from gpu_traj.arcs.advice import check_turns
from gpu_traj.arcs.shooting import Shooter
from gpu_traj.engine.contract import Weights
from gpu_traj.engine.selection import choose_engine, choose_machine
from gpu_traj.errors import InputError
from gpu_traj.pipeline.folder import stored_appetite
from gpu_traj.pipeline.settings import Layer, listed, load_settings
from gpu_traj.problem import Problem
from gpu_traj.results.run import Run
from gpu_traj.running import Plan, as_problem, execute
from gpu_traj.threads import sharing_cores

_CPU = torch.device("cpu")


@sharing_cores()
def solve(
    problem: Problem | str | PathLike[str] | Mapping[str, Any],
    out: str | PathLike[str] | None = None,
    *,
    alpha: float = 0.0,
    seed: int = 0,
    effort: float | None = None,
    settings: Layer | Iterable[Layer] = (),
    device: str = "auto",
    engine: str = "fused",
) -> Run | None:
    """Find the front of fuel against flight time at one alpha, or with `flight_days` the best of each family.

    `problem` is a file, a built-in name, a dictionary of a file's tables, or what `load` gave. The result's
    `transfers()` is the front, and `pick()` a trajectory of it. With `out`, the files and a report are written to that
    folder, and a second call resumes it. `effort` scales the search; the default is 1. Raises NothingFoundError if
    there is no transfer. Under torchrun, ranks above 0 return None.
    """
    problem, machine = as_problem(problem), choose_machine(device, engine)
    if not isinstance(alpha, int | float) or not math.isfinite(alpha):
        raise InputError(f"alpha should be a finite number, not {alpha!r}")
    if alpha and not problem.has_homotopy:
        raise InputError("the problem has no [end], so alpha changes nothing; leave it out")
    appetite = (out is not None and stored_appetite(Path(out))) or machine.appetite
    layers = [*listed(settings), *([] if effort is None else [{"solve": {"effort": effort}}])]
    resolved, transfer = load_settings(layers, appetite=appetite), problem.at(alpha)
    if not resolved.solve.effort:
        raise InputError("the effort should be above 0")
    check_turns(Shooter(transfer, choose_engine("fused", _CPU), _CPU))
    width, origin = (
        (4 if transfer.planar else 6) + transfer.free_departure,
        {"command": "solve", "alpha": transfer.alpha},
    )
    plan = Plan(
        problem, resolved, appetite, [transfer.alpha], width, resolved.objective.kappa1 or Weights.kappa1, origin
    )
    if out is not None:
        return execute(plan, Path(out), checked_seed(seed), machine)

    # The files last as long as the result that reads them.
    folder, result = Path(tempfile.mkdtemp(prefix="gpu-traj-")), None
    try:
        result = execute(plan, folder, checked_seed(seed), machine, with_report=False)
    finally:
        if result:
            weakref.finalize(result, rmtree, folder, ignore_errors=True)
        else:
            rmtree(folder, ignore_errors=True)
    return result
