"""Running the kernel on the CPU: the widest library that the processor supports, on torch's thread count."""

import ctypes
import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.metadata import distribution
from pathlib import Path

import torch

from gpu_traj.engine.fused.job import TASKS, Job, Variant
from gpu_traj.errors import GpuTrajError, InputError
from gpu_traj.threads import thread_count

_INSTRUCTION_SETS = ("baseline", "avx2", "avx512")


def native_folder() -> Path:
    """Where the build put the libraries and the CUDA source. The variable serves `make sanitize`."""
    return Path(os.environ.get("GPU_TRAJ_NATIVE") or str(distribution("gpu-traj").locate_file("gpu_traj/_native")))


@cache
def library(name: str) -> ctypes.CDLL:
    try:
        loaded = ctypes.CDLL(str(native_folder() / f"{name}.so"))
    except (OSError, ImportError) as error:
        raise GpuTrajError(f"the compiled kernel cannot be loaded ({error}); install gpu-traj again") from None
    if loaded.gpu_traj_job_size() != ctypes.sizeof(Job):
        raise GpuTrajError("the compiled kernel is from another version; install gpu-traj again")
    return loaded


def supported_instruction_sets() -> tuple[str, ...]:
    return _INSTRUCTION_SETS[: library("baseline").gpu_traj_best_instruction_set() + 1]


def instruction_set() -> str:
    supported = supported_instruction_sets()
    chosen = os.environ.get("GPU_TRAJ_ISA", supported[-1])
    if chosen not in supported:
        raise InputError(f"GPU_TRAJ_ISA is {chosen}, but this processor runs {', '.join(supported)}")
    return chosen


def launch(variant: Variant, job: Job, device: torch.device) -> None:
    kernel = library(instruction_set())
    progress = (ctypes.c_int64 * 2)()  # the next row, and a flag that cancels the job
    arguments = (ctypes.byref(job), progress, variant.dimensions, variant.method == "dop853", TASKS.index(variant.task))
    threads = max(1, min(thread_count(), job.rows // kernel.gpu_traj_lanes()))
    # The calling thread only waits, so that it can answer Ctrl-C while the kernel runs.
    with ThreadPoolExecutor(threads) as pool:
        try:
            for future in [pool.submit(kernel.gpu_traj_fly, *arguments) for _ in range(threads)]:
                future.result()
        finally:
            progress[1] = 1
