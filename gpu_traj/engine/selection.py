"""From the user's words to a device and an engine."""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch

from gpu_traj.engine.contract import Engine
from gpu_traj.engine.eager.engine import TorchEngine
from gpu_traj.engine.fused import cpu, cuda
from gpu_traj.engine.fused.engine import FusedEngine
from gpu_traj.engine.self_check import disagreement
from gpu_traj.errors import InputError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Machine:
    """Where the tensors are, and what flies them."""

    device: torch.device
    engine: Engine
    appetite: int = 1  # how many times as many rows as a CPU it wants in a batch
    gathered: Callable[[], dict[str, Any]] | None = None  # asks all ranks for their records

    def record(self) -> dict[str, Any]:
        """Tells, as JSON, what is really doing the work at this moment."""
        if self.gathered:
            return self.gathered()
        if isinstance(self.engine, TorchEngine):
            return {"device": self.device.type, "engine": "torch", "kernel": None}
        kernel = cpu.instruction_set() if self.device.type == "cpu" else torch.cuda.get_device_name(self.device)
        return {"device": self.device.type, "engine": "fused", "kernel": kernel}


def choose_machine(device: str = "auto", engine: str = "fused") -> Machine:
    chosen = choose_device(device)
    return Machine(chosen, choose_engine(engine, chosen))


def choose_device(name: str = "auto") -> torch.device:
    """Under torchrun, a bare "cuda" is the GPU of this process's local rank."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, index = name.partition(":")
    if kind not in ("cpu", "cuda") or not (index or "0").isdecimal():
        raise InputError(f"unknown device {name!r}; use auto, cpu, cuda or cuda:N")
    if kind == "cpu":
        return torch.device("cpu")
    if not torch.cuda.is_available():
        reason = "no CUDA GPU is visible" if torch.version.cuda else "this PyTorch is built without CUDA"
        raise InputError(f"device {name} needs a GPU, but {reason}; use --device cpu")
    number = int(index or os.environ.get("LOCAL_RANK", "0"))
    if number >= torch.cuda.device_count():
        raise InputError(f"there is no GPU {number}; this machine has {torch.cuda.device_count()}")
    return torch.device("cuda", number)


@cache
def choose_engine(name: str, device: torch.device) -> Engine:
    if name not in ("fused", "torch"):
        raise InputError(f"unknown engine {name!r}; use fused or torch")
    if name == "torch":
        return TorchEngine()
    if device.type == "cpu":
        return FusedEngine()
    engine = FusedEngine(cuda.launch)
    fault = disagreement(engine, device) if device.type == "cuda" else "it runs on CPUs and CUDA GPUs only"
    if fault is None:
        return engine
    log.warning("The fused kernel cannot be used on %s (%s). Using the much slower torch engine.", device, fault)
    return TorchEngine()
