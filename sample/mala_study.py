"""Why does MALA as printed lose the Titan family? Variations on it, on a few chains, as Markdown tables.

    python sample/mala_study.py RUN_FOLDER

The folder is a europa-titan run made with sample/mala.toml, whose baseline model gives the starts.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

import gpu_traj
from gpu_traj.engine.contract import Integrator
from gpu_traj.homotopy.density import TransferDensity, solutions_at
from gpu_traj.pipeline.folder import BASELINE
from gpu_traj.pipeline.model import CostateModel
from gpu_traj.samplers import Mala, Point
from gpu_traj.scoring.solutions import FEASIBLE
from gpu_traj.search import act

PAPER_SPREAD = torch.tensor([0.0468, 0.0010, 0.0013, 0.0353], dtype=torch.float64)
CHAINS = 128
run = gpu_traj.Run(sys.argv[1], "cpu")
baseline = CostateModel.load(run.folder / BASELINE, run.device)
drawn = baseline.draw(run.problem.at(0), 2000, torch.Generator().manual_seed(0))
OUR_SPREAD = drawn.std(0)


@dataclass(frozen=True)
class Steered:
    exact: TransferDensity
    steer: Callable[[Tensor], Tensor]

    def __call__(self, position: Tensor, floor: Tensor | None = None, *, derivatives: bool = False) -> Point:
        point = self.exact(position, floor, derivatives=derivatives)
        return replace(point, gradient=self.steer(point.gradient))


def study(
    name: str,
    start: Tensor = drawn,
    spread: Tensor = OUR_SPREAD,
    sigma: float = 0.02,
    iterations: int = 25,
    final_epsilon: float = 0.1,
    final_iterations: int = 100,
    steer: Callable[[Tensor], Tensor] = lambda gradient: gradient,
) -> None:
    generator, position = torch.Generator().manual_seed(0), start[:CHAINS]
    stages = [(k / 10, 1e4, Mala(sigma * spread, 2.5), iterations) for k in range(1, 11)]
    for alpha, beta, sampler, steps in [*stages, (1.0, 2e5, Mala(0.005 * spread, final_epsilon), final_iterations)]:
        density = Steered(TransferDensity(replace(run.evaluator(alpha), integrator=Integrator("dop853")), beta), steer)
        state = sampler.init(density, position)
        for _ in range(steps):
            state, _info = sampler.step(density, state, generator)
        position = state.position
    end, ratio = solutions_at(state), (position[:, 0] / position[:, 3]).median()
    print(
        f"| {name} | {ratio:.2f} | {end.error.median():.0e} | {end.within(FEASIBLE).double().mean():.0%} |", flush=True
    )


def by_switching() -> None:
    """The run's own Titan samples, in thirds by their initial S."""
    samples = run.samples()
    S = act.from_costates(run.problem.at(1), samples.costates)[:, act.SWITCHING]
    print("| Median S | Median miss | Median shooting time | Misses above 0.01 |\n|---|---|---|---|")
    for rows in S.argsort().chunk(3):
        error, time = samples.error[rows], samples.shooting_time[rows]
        far = (error > 0.01).double().mean()
        print(f"| {S[rows].median():.2f} | {error.median():.0e} | {time.median():.0f} | {far:.0%} |")


by_switching()
print("\nSpread of the baseline's samples:", ", ".join(f"{value:.4f}" for value in OUR_SPREAD))
print("| Variation | lambda_rx / lambda_vy | Median miss | Feasible |\n|---|---|---|---|")
study("As printed")
study("The paper's spread in place of our population's", spread=PAPER_SPREAD)
study(
    "Starts from the quarter with the smallest costates",
    start=drawn[drawn.norm(dim=1) < drawn.norm(dim=1).quantile(0.25)],
)
study("Gradient normalised in scaled coordinates", steer=lambda gradient: gradient * OUR_SPREAD)
study("Each component of the gradient normalised alone", steer=torch.sign)
study("Steps of 0.05, as for RWM", sigma=0.05)
study("100 iterations a stage", iterations=100)
study("The full drift in the final stage too", final_epsilon=2.5)
study("1,000 final iterations", final_iterations=1000)
