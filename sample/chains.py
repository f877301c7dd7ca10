"""The sampling stage from Python: the paper's MALA with the ACT carry, on a few chains and with no fine-tuning."""

from pathlib import Path

import gpu_traj

fewer = {"search": {"rounds": 2}, "sampling": {"chains": 64}, "integrator": {"method": "dop853"}}
run = gpu_traj.run("europa-titan", "runs/chains", settings=[Path(__file__).parent / "mala-act.toml", fewer])
if run is not None:  # under torchrun, only rank 0 gets the result
    for alpha in run.alphas[1:]:
        samples = run.samples(alpha)
        print(f"alpha {alpha:.1f}: {len(samples):5d} samples, median miss {samples.error.median():.1e}")
