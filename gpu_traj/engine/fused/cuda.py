"""Running the kernel on a GPU: compiled by NVRTC on first use, cached, and launched on torch's current stream."""

import ctypes
import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import torch

from gpu_traj.engine.fused.cpu import library, native_folder
from gpu_traj.engine.fused.job import Job, Variant
from gpu_traj.errors import GpuTrajError

BLOCK = 64  # small, so that a few thousand rows reach many multiprocessors


@dataclass(frozen=True)
class Cubin:
    code: bytes
    symbol: str
    log: str  # ptxas's account of registers and spills; empty if it came from the cache


def compile_variant(variant: Variant, architecture: str) -> Cubin:
    """For "sm_80", say. This needs NVRTC but no GPU."""
    import io

    try:
        from cuda.core import Program, ProgramOptions
    except ImportError:
        raise GpuTrajError("cuda.core is not installed; install gpu-traj with its `cuda` extra") from None
    folder, log = native_folder() / "source", io.StringIO()
    options = ProgramOptions(
        std="c++17",
        arch=architecture,
        include_path=str(folder),
        device_as_default_execution_space=True,
        ptxas_options="-v",
    )
    program = Program((folder / "cuda.cu").read_text(), code_type="c++", options=options)
    compiled = program.compile("cubin", name_expressions=(variant.cuda_name,), logs=log)
    symbol = compiled.symbol_mapping[variant.cuda_name]
    return Cubin(bytes(compiled.code), symbol.decode() if isinstance(symbol, bytes) else symbol, log.getvalue())


def cached_cubin(variant: Variant, architecture: str) -> Cubin:
    """A cache file is the SHA-256 of the rest, the kernel's symbol, a newline and the cubin."""
    sources = b"".join(path.read_bytes() for path in sorted((native_folder() / "source").iterdir()))
    key = hashlib.sha256(sources + f"{variant.cuda_name} {architecture} {torch.version.cuda}".encode()).hexdigest()
    path = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gpu-traj" / f"{key[:32]}.cubin"
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            symbol, code = stored[32:].split(b"\n", 1)
            return Cubin(code, symbol.decode(), "")
    cubin = compile_variant(variant, architecture)
    body = cubin.symbol.encode() + b"\n" + cubin.code
    with suppress(OSError):  # a read-only home costs only time
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(body).digest() + body)
        Path(file.name).replace(path)
    return cubin


def _pack_and_launch(job: Job, device: torch.device, start: Callable[[int, int, ctypes.c_void_p], None]) -> None:
    """The kernel's one argument is the address of a copy of the job on the device.

    torch's allocators reuse memory in stream order, so the copy may be dropped once the launch is queued.
    """
    packed = torch.frombuffer(bytearray(job), dtype=torch.uint8)
    if device.type == "cuda":
        packed = packed.pin_memory().to(device, non_blocking=True)
    start(-(-job.rows // BLOCK), BLOCK, ctypes.c_void_p(packed.data_ptr()))


def launch(variant: Variant, job: Job, device: torch.device) -> None:
    import cuda.core

    with torch.cuda.device(device):
        gpu = cuda.core.Device(device.index)
        gpu.set_current()
        kernel, stream = _kernel(variant, device.index), gpu.create_stream(_TorchStream(device))

        def start(grid: int, block: int, address: ctypes.c_void_p) -> None:
            # cuda.core passes a Python int as a pointer.
            cuda.core.launch(stream, cuda.core.LaunchConfig(grid=grid, block=block), kernel, address.value)

        _pack_and_launch(job, device, start)


def launch_on_host(variant: Variant, job: Job, device: torch.device) -> None:
    """The CUDA entry point built for the CPU, one call for each thread index. It exists to be tested."""

    def start(grid: int, block: int, address: ctypes.c_void_p) -> None:
        parameters = (ctypes.c_void_p * 1)(ctypes.addressof(address))
        if library("cuda_on_host").gpu_traj_launch(variant.cuda_name.encode(), grid, block, parameters):
            raise GpuTrajError(f"the host build has no kernel {variant.cuda_name}")

    _pack_and_launch(job, device, start)


@dataclass(frozen=True)
class _TorchStream:
    device: torch.device

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, torch.cuda.current_stream(self.device).cuda_stream


@cache
def _kernel(variant: Variant, index: int) -> Any:
    from cuda.core import ObjectCode

    major, minor = torch.cuda.get_device_capability(index)
    cubin = cached_cubin(variant, f"sm_{major}{minor}")
    return ObjectCode.from_cubin(cubin.code).get_kernel(cubin.symbol)
