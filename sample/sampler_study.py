"""The four samplers as they run when chosen by name: effective samples for each second, as a Markdown table.

    python sample/sampler_study.py RUN_FOLDER [CHAINS]

Chains start along the last front of a finished run. No chain travels far along the front, so the sizes tell how fast
each explores its own neighbourhood.
"""

import sys
import time

import torch
from torch import Tensor

import gpu_traj
from gpu_traj.homotopy.chains import Chains, SamplingSettings
from gpu_traj.homotopy.density import solutions_at
from gpu_traj.scoring.solutions import FEASIBLE
from gpu_traj.search.population import drawn_evenly

ITERATIONS, BURN_IN = 130, 10
run, count = gpu_traj.Run(sys.argv[1], "cpu"), int(sys.argv[2]) if len(sys.argv) > 2 else 64
front, evaluator = run.front(), run.evaluator(run.alphas[-1])
start = front.costates[drawn_evenly(front.shooting_time, count, torch.Generator().manual_seed(0))]


def effective_size(values: Tensor) -> float:
    """Sum, over chains [iterations, chains], of Geyer's initial positive estimate from their pooled correlations."""
    centred = values - values.mean(0)
    centred = centred[:, centred.std(0) > 0]
    centred = centred / centred.square().mean(0).sqrt()
    lags = torch.stack([(centred[lag:] * centred[: len(centred) - lag]).sum() for lag in range(len(centred))])
    pairs = (lags / centred.numel())[: len(lags) // 2 * 2].view(-1, 2).sum(1)
    return centred.numel() / float(2 * pairs[(pairs > 0).cummin(0).values].sum() - 1)


def row(name: str, settings: SamplingSettings, keeps_jacobians: bool = True) -> str:
    chains, generator = Chains(evaluator, settings, start, start.std(0), False, keeps_jacobians), torch.Generator()
    began, states = time.process_time(), []
    chains.start(generator.manual_seed(1))
    for index in range(chains.steps):
        chains.step(index, generator)
        states += [solutions_at(chains.point)] * (index >= BURN_IN)
    seconds = time.process_time() - began
    sizes = [
        effective_size(torch.stack([getattr(state, key) for state in states])) for key in ("error", "shooting_time")
    ]
    accepted, feasible = chains.history[BURN_IN:, 4].mean(), chains.samples().within(FEASIBLE).double().mean()
    return (
        f"| {name} | {accepted:.0%} | {feasible:.1%} | " + " | ".join(f"{size / seconds:.0f}" for size in sizes) + " |"
    )


torch.set_num_threads(1)
plain = SamplingSettings(iterations=ITERATIONS, burn_in=BURN_IN)
print("| Sampler | Accepted | Feasible | ESS a second, of the miss | Of the flight time |\n|---|---|---|---|---|")
print(row("Gauss-Newton, a Jacobian at every point", plain, keeps_jacobians=False), flush=True)
for sampler in ("gauss-newton", "rwm", "mala", "hmc"):
    print(row(sampler, plain.model_copy(update={"sampler": sampler})), flush=True)
