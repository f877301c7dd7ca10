"""The training stage from Python: does a run's model generate or copy, and what do rewards and guidance add?

    python train/model_study.py RUN_FOLDER

Prints two Markdown tables. It also fine-tunes two models briefly, with and without rewards, in folders beside the run.
"""

import sys
import time
from pathlib import Path

import numpy as np
import torch
from scipy.spatial import KDTree

import gpu_traj
from gpu_traj.diffusion.sampling import SamplerName
from gpu_traj.engine.fused.engine import FusedEngine
from gpu_traj.pipeline.checkpoints import Checkpoints
from gpu_traj.pipeline.context import Context
from gpu_traj.pipeline.folder import BASELINE, BETWEEN, SAMPLES
from gpu_traj.pipeline.learning import finetuned
from gpu_traj.pipeline.model import CostateModel
from gpu_traj.pipeline.monitor import Monitor
from gpu_traj.pipeline.settings import load_settings
from gpu_traj.randomness import normal
from gpu_traj.scoring.solutions import CONVERGED, FEASIBLE
from gpu_traj.search import act
from gpu_traj.search.corrector import converge

COUNT = 1000
run = gpu_traj.Run(sys.argv[1], "cpu")
data, generator = run.table(SAMPLES) | run.table(BETWEEN), torch.Generator().manual_seed(0)
last = run.alphas[-1]
middle = sorted(data, key=lambda alpha: abs(alpha - 0.55 * last))[:2]
unseen = sum(middle) / 2  # half way between two alphas of the training data


def retrained(rewards: str, drop: float) -> CostateModel:
    folder = Path(f"{run.folder}-rewards-{rewards}")
    folder.mkdir(exist_ok=True)
    settings = load_settings([{"finetune": {"rewards": rewards, "drop": drop, "steps": 2000}}], base=run.settings)
    with Monitor(folder).open() as monitor:
        checkpoints = Checkpoints(folder, run.summary["seed"], run.device, 60, monitor)
        context = Context(run.problem, settings, FusedEngine(), checkpoints, run.alphas, run.width, run.kappa1)
        return finetuned(context, CostateModel.load(run.folder / BASELINE, run.device), data)


def feasible(alpha: float, costates: torch.Tensor) -> str:
    return f"{run.evaluator(alpha).screen(costates).within(FEASIBLE).double().mean():.1%}"


def model_row(name: str, model: CostateModel, sampler: SamplerName = "few-step", guidance: float = 0.0) -> str:
    start = time.perf_counter()
    drawn = model.draw(run.problem.at(last), COUNT, generator, sampler, guidance)
    seconds, raw, front = time.perf_counter() - start, run.evaluator(last).screen(drawn), run.front()
    good, transfer = raw[raw.within(FEASIBLE)], run.problem.at(last)
    beside = front[torch.searchsorted(front.shooting_time, good.shooting_time).clamp(max=len(front) - 1)]
    above = (good.delta_v_m_s(transfer) - beside.delta_v_m_s(transfer)).mean()
    converged = converge(run.evaluator(last), raw).within(CONVERGED).double().mean()
    elsewhere = feasible(unseen, model.draw(run.problem.at(unseen), COUNT, generator, sampler, guidance))
    return f"| {name} | {len(good) / COUNT:.1%} | {elsewhere} | {converged:.1%} | {above:+.2f} | {seconds:.1f} |"


def novelty_rows() -> list[str]:
    """Distances are in ACT coordinates, in units of their standard deviation in the training data."""
    transfer, source = run.problem.at(unseen), run.problem.at(middle[0])
    known = act.from_costates(source, data[middle[0]].costates)
    training = torch.cat([act.from_costates(run.problem.at(alpha), part.costates) for alpha, part in data.items()])
    spread = training.std(0)
    tree, chosen = KDTree(training / spread), known[torch.randint(len(known), (COUNT,), generator=generator)]
    sets = {"Model": act.from_costates(transfer, run.model.draw(transfer, COUNT, generator))}
    for size in (0.0, 0.003, 0.01, 0.03):
        sets[f"Samples of alpha = {middle[0]:.3f}, jitter {size:g}"] = chosen + size * spread * normal(
            chosen, generator
        )

    def distance(controls: torch.Tensor, rank: int) -> str:
        return f"{np.median(tree.query(controls / spread, k=[rank])[0]):.3f}"

    rows = [
        f"| {name} | {distance(x, 1)} | {feasible(unseen, act.to_costates(transfer, x))} |" for name, x in sets.items()
    ]
    return [*rows, f"| (A training sample to its neighbour) | {distance(known, 2)} | |"]


print(f"| Model | Feasible at {last:g} | Feasible at {unseen:.3g} | Converged | m/s above the front | Seconds |")
print("|---" * 6 + "|")
print(model_row("Default: few-step, no guidance", run.model), flush=True)
print(model_row("Ancestral, 1,000 steps", run.model, "ancestral"), flush=True)
print(model_row("Probability-flow ODE", run.model, "ode"), flush=True)
for weight in (0.1, 1.0):
    print(model_row(f"Guidance {weight:g}", run.model, guidance=weight), flush=True)
print(model_row("2,000 steps with rewards", retrained("front", 0.1)), flush=True)
print(model_row("2,000 steps without, and nothing dropped", retrained("none", 0.0)), flush=True)
print(
    f"\n| Draws at alpha = {unseen:.3g} | Median distance to the training data | Feasible |\n|---|---|---|",
    *novelty_rows(),
    sep="\n",
)
