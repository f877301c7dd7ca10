"""Before an engine is trusted on a device, it flies a few known trajectories beside the CPU kernel."""

import math
from itertools import product

import torch

from gpu_traj.engine.contract import Engine, Integrator, Weights
from gpu_traj.engine.fused.engine import FusedEngine
from gpu_traj.problem import load

# Titan flights: one reaches the target, one has an arc 0.0036 long, and one leaves the plane.
_COSTATES = [
    [-0.2853780421688925, -0.0015495470902652196, 0.0, 0.0012414506719373218, -0.2808525464080467, 0.0],
    [-0.22939921913809908, 0.0014925543097882763, 0.0, -0.001853699465061971, -0.2235837316854626, 0.0],
    [-0.26272351784820713, -0.0007795002104894619, 0.002, 0.0006006235417853086, -0.25695089969399376, -0.003],
]
_TIME = 55.0
_MOST_DIFFERENCE = {"y": 1e-7, "objective": 1e-7, "sensitivity": 1e-5, "switches": 0.0, "status": 0.0}


def disagreement(engine: Engine, device: torch.device) -> str | None:
    """What went wrong, or None if every variant of the kernel agrees."""
    transfer, spatial = load("europa-titan").at(1.0), torch.tensor(_COSTATES, dtype=torch.float64)

    def results(engine: Engine, integrator: Integrator, costates: torch.Tensor) -> dict[str, torch.Tensor]:
        time = costates.new_full((len(costates),), _TIME)
        screened = engine.screen(transfer, integrator, costates, time, Weights(), time * math.inf)
        return engine.fly(transfer, integrator, costates, time, "costates").tensors() | {
            "objective": screened.objective
        }

    for integrator, costates in product(
        (Integrator("rk54"), Integrator("dop853")), (spatial[:2, [0, 1, 3, 4]], spatial)
    ):
        expected = results(FusedEngine(), integrator, costates)
        try:
            found = {name: value.cpu() for name, value in results(engine, integrator, costates.to(device)).items()}
        except Exception as error:  # whatever the compiler or the driver raises, the answer is the torch engine
            return f"{type(error).__name__}: {error}"
        for name, most in _MOST_DIFFERENCE.items():
            difference = float((found[name] - expected[name]).abs().max() / expected[name].abs().max().clamp(min=1))
            if not difference <= most:
                return f"with {integrator.method}, {name} differs from the CPU's by {difference:.1e}"
    return None
