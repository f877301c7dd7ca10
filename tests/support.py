"""Problems, settings and numbers that several test files use."""

import csv
import math
import multiprocessing
import os
import socket
from dataclasses import replace
from functools import cache
from pathlib import Path

import torch

import gpu_traj
from gpu_traj.engine.contract import Integrator
from gpu_traj.engine.fused.engine import FusedEngine
from gpu_traj.scoring.evaluator import Evaluator

ROOT = Path(__file__).parent.parent
FIXTURES = Path(__file__).parent / "fixtures"
SHORT, TINY = FIXTURES / "short.toml", FIXTURES / "tiny.toml"
DOP853 = Integrator("dop853")

# Planar costates at alpha = 1 of europa-titan, with the time at which each reaches the target.
ARRIVING = [
    ([-0.2853780421688925, -0.0015495470902652196, 0.0012414506719373218, -0.2808525464080467], 52.71363933378698),
    ([-0.23690102259687462, -0.0005858861710600607, 0.0004725209521753348, -0.23304253587747556], 77.01143994505108),
]
# Each of these has an arc shorter than 0.01 within 50 time units.
SHORT_ARCS = [
    [-0.22939921913809908, 0.0014925543097882763, -0.001853699465061971, -0.2235837316854626],
    [-0.19973364011418335, -8.757122439755462e-06, -0.0003421138197543641, -0.19437106471280127],
    [-0.19217923794002525, 0.00047915551534541065, -0.0008154310121538619, -0.1904492416140741],
    [-0.21092371467401014, -0.0009978887473143317, 0.0004373010297684525, -0.20801857379878694],
]


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def normals(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=seeded(seed))


def times(costates, value):
    return costates.new_full((len(costates),), value)


def screen(engine, transfer, integrator, costates, time, weights, cutoff=math.inf):
    return engine.screen(transfer, integrator, costates, times(costates, time), weights, times(costates, 1.0) * cutoff)


@cache
def europa_titan():
    return gpu_traj.load("europa-titan")


def titan():
    return europa_titan().at(1.0)


@cache
def halo():
    return gpu_traj.load(ROOT / "examples" / "halo-to-halo.toml").at(0.0)


def freed(transfer):
    """With a free departure. One that is only a state gives way to the target's orbit."""
    if transfer.departure_period is None:
        transfer = replace(transfer, departure=transfer.target, departure_period=transfer.target_period)
    return replace(transfer, free_departure=True)


def evaluator_of(transfer, **options):
    return Evaluator(transfer, FusedEngine(), DOP853, **options)


def rows_of(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def same(a, b):
    """Bit for bit, with NaN equal to NaN."""
    return all(
        torch.equal(x.nan_to_num(1e99), y.nan_to_num(1e99))
        for x, y in zip(a.tensors().values(), b.tensors().values(), strict=True)
    )


def main_without_report(arguments):
    """For a child process. The report takes longer than a tiny run, and has tests of its own."""
    from gpu_traj import executing
    from gpu_traj.cli import main

    torch.set_num_threads(1)
    executing.write_report = lambda run: {}
    raise SystemExit(main(arguments))


def rank_main(arguments, rank, port):
    """What torchrun would start, on loopback."""
    os.environ.update(
        RANK=str(rank),
        WORLD_SIZE="2",
        MASTER_ADDR="127.0.0.1",
        MASTER_PORT=str(port),
        GLOO_SOCKET_IFNAME=socket.if_indextoname(1),
    )
    main_without_report(arguments)


def started(target, *arguments):
    """A child process that has torch imported already."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["gpu_traj.running", "gpu_traj.solving"])
    child = context.Process(target=target, args=arguments, daemon=True)
    child.start()
    return child
