"""`run` and `extend`: the whole method, from arguments to a finished folder with its report."""

import hashlib
import logging
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from torch import Tensor

from gpu_traj.api import as_costates, checked_seed, fitted
from gpu_traj.engine.contract import Weights
from gpu_traj.engine.distributed import working_on
from gpu_traj.engine.selection import Machine, choose_machine
from gpu_traj.errors import InputError, NothingFoundError
from gpu_traj.formats.names import BETWEEN, FRONT, SAMPLES, SUMMARY
from gpu_traj.formats.storage import write_json
from gpu_traj.inputs.costates import read_costates
from gpu_traj.limits import MOST_CHAINS, MOST_ROWS, MOST_STAGES
from gpu_traj.pipeline.checkpoints import Checkpoints
from gpu_traj.pipeline.context import Context, check_window
from gpu_traj.pipeline.folder import claimed, record_machine, stored_appetite, stored_problem
from gpu_traj.pipeline.monitor import Monitor
from gpu_traj.pipeline.one_front import solve_into
from gpu_traj.pipeline.settings import Layer, Settings, listed, load_settings
from gpu_traj.pipeline.whole_run import Parent, WholeRun
from gpu_traj.problem import Problem, Transfer, load
from gpu_traj.report.page import write_report
from gpu_traj.results.run import Run
from gpu_traj.threads import sharing_cores

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    """What a run is to do, whatever the seed and the machine."""

    problem: Problem
    settings: Settings
    appetite: int  # that sized its defaults
    alphas: list[float]
    width: int  # of the costates
    kappa1: float
    origin: dict[str, Any]  # what tells its starting point from another's
    own_costates: Tensor | None = None
    parent: Run | None = None


@sharing_cores()
def run(
    problem: Problem | str | PathLike[str] | Mapping[str, Any],
    out: str | PathLike[str],
    *,
    quick: bool = False,
    settings: Layer | Iterable[Layer] = (),
    seed: int = 0,
    device: str = "auto",
    engine: str = "fused",
    costates: Any = None,
) -> Run | None:
    """Solve a problem into the folder `out`, or resume it there. Under torchrun, ranks above 0 return None.

    `settings` are files or dictionaries, of which later ones win. `costates`, a file or an array, replace
    the first search. If the last stage has no transfer, this raises NothingFoundError after writing what it has.
    """
    problem = as_problem(problem)
    machine = choose_machine(device, engine)
    appetite = stored_appetite(Path(out)) or machine.appetite
    resolved = load_settings(settings, quick, appetite=appetite)
    first, stages = resolved.homotopy.start, resolved.homotopy.stages
    alphas = _spaced(first, 1.0, stages) if problem.has_homotopy else [0.0]
    own = None if costates is None else _own_costates(problem, costates, alphas[0])
    width = (4 if problem.planar else 6) + problem.at(alphas[0]).free_departure if own is None else own.shape[1]
    origin = {"costates_sha256": None if own is None else hashlib.sha256(own.numpy().tobytes()).hexdigest()}
    plan = Plan(problem, resolved, appetite, alphas, width, resolved.objective.kappa1 or Weights.kappa1, origin, own)
    return execute(plan, Path(out), checked_seed(seed), machine)


@sharing_cores()
def extend(
    parent: str | PathLike[str],
    to: float,
    out: str | PathLike[str],
    *,
    quick: bool = False,
    settings: Layer | Iterable[Layer] = (),
    seed: int = 0,
    device: str = "auto",
    engine: str = "fused",
) -> Run | None:
    """Carry a finished run on to alpha = `to`, in a new folder that also holds all the old results.

    No old stage is flown again. The model is fine-tuned from the old weights, on old and new samples.
    """
    machine = choose_machine(device, engine)
    old = Run(parent, str(machine.device))
    low, high = min(old.alphas), max(old.alphas)
    if not old.has_chains:
        raise InputError(
            f"{parent} was made by `solve`, which has no chains to carry on; solve again with --alpha {to:g}"
        )
    if not old.problem.has_homotopy:
        raise InputError(
            f"{parent} has no [end], so alpha changes nothing. Add one, and run with --costates {old.folder / FRONT}"
        )
    if not math.isfinite(to) or low <= to <= high:
        raise InputError(f"{parent} covers alpha {low:g} to {high:g}; extend it to a value outside that, not {to:g}")
    no_window = {"objective": {"min_flight_days": 0.0, "max_flight_days": None}}  # it was meant for the old last stage
    appetite = stored_appetite(Path(out)) or machine.appetite
    resolved = load_settings([no_window, *listed(settings)], quick, old.settings, appetite)
    for key in ("coordinates", "width", "blocks", "features"):
        if getattr(resolved.model, key) != getattr(old.settings.model, key):
            raise InputError(f"model.{key} cannot change when a run is extended, since its model is kept")
    edge = high if to > high else low
    stages = math.ceil(abs(to - edge) * resolved.homotopy.stages - 1e-9) or 1
    if stages > MOST_STAGES:
        raise InputError(f"alpha = {to:g} is {stages:,} stages away, and the limit is {MOST_STAGES:,}")
    origin = {"parent_sha256": hashlib.sha256((old.folder / SUMMARY).read_bytes()).hexdigest(), "extended_to": to}
    kappa1 = resolved.objective.kappa1 or old.kappa1
    plan = Plan(old.problem, resolved, appetite, _spaced(edge, to, stages), old.width, kappa1, origin, parent=old)
    return execute(plan, Path(out), checked_seed(seed), machine)


def as_problem(problem: Problem | str | PathLike[str] | Mapping[str, Any]) -> Problem:
    if isinstance(problem, Transfer):
        raise InputError("give the whole problem, gpu_traj.load(...), without .at(alpha)")
    return problem if isinstance(problem, Problem) else load(problem)


def execute(plan: Plan, folder: Path, seed: int, chosen: Machine, with_report: bool = True) -> Run | None:
    """Carries out a plan in a folder, or what is left of it, and opens the result."""
    if not (folder / SUMMARY).exists():
        _check_plan(plan)
    identity = {
        "problem": plan.problem.definition.model_dump(exclude_none=True),
        "seed": seed,
        "settings": plan.settings.model_dump(exclude={"checkpoint_seconds"}),
        "appetite": plan.appetite,
        "orbits": plan.problem.closed_orbits(),
    } | plan.origin
    with working_on(chosen) as machine:
        if machine is None:
            return None
        with claimed(folder, identity):
            if (folder / SUMMARY).exists():
                log.info("The run in %s is already finished.", folder)
            else:
                _work(plan, folder, identity, machine, with_report)
    finished = Run(folder, str(chosen.device))
    finished.front()  # an old run's may have been damaged since
    if finished.summary["stopped"]:
        raise NothingFoundError(finished.summary["stopped"])
    return finished


def _work(plan: Plan, folder: Path, identity: dict[str, Any], machine: Machine, with_report: bool) -> None:
    problem, is_current = stored_problem(folder, plan.problem.definition)
    device, engine, first = machine.device, machine.engine, problem.at(plan.alphas[0])
    record_machine(folder, machine.record())
    if not (first.primary_radius or first.secondary_radius):
        log.warning("The bodies have no radii, so transfers may pass through them. Name the system to avoid that.")
    with Monitor(folder).open() as monitor:
        checkpoints = Checkpoints(folder, identity["seed"], device, plan.settings.checkpoint_seconds, monitor)
        context = Context(
            problem, plan.settings, engine, checkpoints, plan.alphas, plan.width, plan.kappa1, plan.appetite
        )
        own = None if plan.own_costates is None else plan.own_costates.to(device)
        parent = _inherited(plan.parent) if plan.parent else None
        if plan.origin.get("command") == "solve":
            summary = identity | solve_into(context, folder)
        else:
            summary = identity | WholeRun(context, folder, own, parent, is_current).carry_out()
        summary |= record_machine(folder, machine.record())  # a GPU may have failed on the way
        summary["orbits"] = problem.closed_orbits()
        if not is_current:
            del summary["orbits"]
        for tag, png in write_report(Run(folder, str(device), summary)).items() if with_report else ():
            monitor.image(tag, png)
    write_json(folder / SUMMARY, summary)  # last, because it marks the run as finished


def _inherited(old: Run) -> Parent:
    """Reads all of a finished run at once, so that a damaged file fails now and not after the work."""
    tables = {name: old.table(name) for name in (FRONT, SAMPLES, BETWEEN)}
    model = old.model if old.has_model else None
    return Parent(old.folder, old.summary["stages"], tables, old.all_transfers, old.history, model)


def _spaced(first: float, last: float, stages: int) -> list[float]:
    inner = [round(first + (last - first) * k / stages, 10) for k in range(1, stages)]
    return list(dict.fromkeys([first, *inner, last]))


def _check_plan(plan: Plan) -> None:
    """Refuses now what would otherwise fail after minutes of work."""
    problem, settings, alphas = plan.problem, plan.settings, plan.alphas
    sampling, last = settings.sampling, problem.at(alphas[-1])
    rows = sampling.chains * max(
        sampling.iterations - sampling.burn_in, sampling.final.iterations - sampling.final.burn_in
    )
    if rows > 5 * MOST_ROWS:
        raise InputError(
            f"sampling.chains times the iterations after burn-in is {rows:,}, and the limit is {5 * MOST_ROWS:,}"
        )
    for name, run, spare in (("sampling", sampling, 0), ("sampling.final", sampling.final, 1)):
        if 0 < run.iterations < run.burn_in + spare:
            raise InputError(
                f"{name}.burn_in = {run.burn_in} should be at most {run.iterations - spare} with these iterations"
            )
    check_window(last, settings.objective)
    for alpha in alphas:
        problem.at(alpha)


def _own_costates(problem: Problem, costates: Any, alpha: float) -> Tensor:
    """From a file with an alpha column, the rows nearest to the first stage."""
    transfer = problem.at(alpha)
    if isinstance(costates, str | PathLike):
        file = read_costates(Path(costates))
        distance = None if file.alpha is None else abs(file.alpha - alpha)
        costates = file.rows(transfer.free_departure)[slice(None) if distance is None else ~(distance > distance.min())]
    rows = as_costates(transfer, costates).cpu()
    if not 0 < len(rows) <= MOST_CHAINS:
        raise InputError(f"a run starts from 1 to {MOST_CHAINS:,} costates, not {len(rows):,}")
    return fitted(transfer, rows, problem.planar)
