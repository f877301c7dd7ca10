#!/usr/bin/env python3
"""Time and peak memory of three MALA iterations at Titan: python scripts/scaling.py CHAINS"""

import resource
import sys
import time

import torch

from gpu_traj.bench.workload import titan_flights
from gpu_traj.engine.contract import Integrator
from gpu_traj.engine.fused.engine import FusedEngine
from gpu_traj.homotopy.chains import Chains, SamplingSettings
from gpu_traj.scoring.evaluator import Evaluator

transfer, start = titan_flights(int(sys.argv[1]), 90.0)
settings = SamplingSettings(sampler="mala", iterations=3, burn_in=0, beta=1e4, sigma=0.02)
chains = Chains(Evaluator(transfer, FusedEngine(), Integrator("dop853")), settings, start, start.std(0), True)
generator, began = torch.Generator().manual_seed(0), time.perf_counter()
chains.start(generator)
for index in range(chains.steps):
    chains.step(index, generator)
megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
print(f"{len(start):,} chains: {time.perf_counter() - began:.1f} s, {megabytes:.0f} MB")
