"""MALA as printed, from a population that has the paper's stated spread.

    python sample/mala_study.py RUN_FOLDER [CHAINS]

The folder is any europa-titan run. Its feasible samples at Europa are reweighted as little as will give them that
spread, and chains from them go through the schedule of sample/mala.toml.
"""

import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

import gpu_traj
from gpu_traj.engine.contract import Weights
from gpu_traj.homotopy.chains import Chains
from gpu_traj.pipeline.metrics import describe
from gpu_traj.pipeline.settings import load_settings
from gpu_traj.scoring.solutions import FEASIBLE
from gpu_traj.search.population import distinct
from gpu_traj.threads import sharing_cores

PAPER_SPREAD = torch.tensor([0.0468, 0.0010, 0.0013, 0.0353], dtype=torch.float64)
run, settings = gpu_traj.Run(sys.argv[1], "cpu"), load_settings(Path(__file__).parent / "mala.toml")
count, generator = int(sys.argv[2]) if len(sys.argv) > 2 else settings.sampling.chains, torch.Generator().manual_seed(0)


def matched(costates: torch.Tensor) -> torch.Tensor:
    """Find the weights of greatest entropy under which the rows have the paper's spread about their own mean."""
    weights = np.full(len(costates), 1 / len(costates))
    for _ in range(20):
        excess = ((costates.numpy() - weights @ costates.numpy()) / PAPER_SPREAD.numpy()) ** 2 - 1
        tilt = minimize(lambda x, e: logsumexp(e @ x) + 1e-3 * x @ x, np.zeros(4), args=(excess,)).x
        weights = softmax(excess @ tilt)
    return torch.from_numpy(weights)


europa = run.samples(0.0)[run.samples(0.0).within(FEASIBLE)]
starts = europa[torch.multinomial(matched(europa.costates), count, replacement=True, generator=generator)]
print("Spread of the starts:", ", ".join(f"{value:.4f}" for value in starts.costates.std(0)))
print(f"Their shooting times: {starts.shooting_time.mean():.1f} +- {starts.shooting_time.std():.1f}")

position, began = starts.costates, time.perf_counter()
weights = Weights(settings.objective.kappa1 or Weights.kappa1, settings.objective.kappa2)
with sharing_cores():
    for alpha, sampling in [*((k / 10, settings.sampling) for k in range(1, 11)), (1.0, settings.sampling.finally_())]:
        evaluator = replace(run.evaluator(alpha), integrator=settings.integrator.integrator(), weights=weights)
        chains = Chains(evaluator, sampling, position, PAPER_SPREAD, count_starts=True)
        chains.start(generator)
        for index in range(chains.steps):
            chains.step(index, generator)
        position, samples = chains.point.position, distinct(chains.samples())
        print(
            f"alpha {alpha:g}: median miss {samples.error.median():.1e}, after {time.perf_counter() - began:.0f} s",
            flush=True,
        )
print(describe(run.problem.at(1.0), samples, FEASIBLE, run.problem.definition.hypervolume))
