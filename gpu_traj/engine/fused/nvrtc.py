"""Compiling one variant of the kernel for a GPU, and keeping the result. This needs NVRTC but no GPU."""

import hashlib
import io
import logging
import os
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from gpu_traj.engine.fused.cpu import native_folder
from gpu_traj.engine.fused.job import Variant
from gpu_traj.errors import GpuTrajError

log = logging.getLogger(__name__)

_OPTIONS = {"std": "c++17", "device_as_default_execution_space": True, "ptxas_options": "-v"}


@dataclass(frozen=True)
class Cubin:
    code: bytes
    symbol: str
    log: str  # ptxas's account of registers and spills; empty if it came from the cache


def cuda_core() -> Any:
    try:
        return import_module("cuda.core")
    except ImportError as error:
        raise GpuTrajError(f"cuda.core cannot be imported ({error})") from None


def compiler_version() -> str:
    """Names NVRTC, and cuda.core, which turns the options into its flags."""
    core = cuda_core()
    _, major, minor = import_module("cuda.bindings.nvrtc").nvrtcVersion()
    return f"NVRTC {major}.{minor}, cuda.core {core.__version__}"


def compile_variant(variant: Variant, architecture: str) -> Cubin:
    """Compiles for an architecture such as "sm_80"."""
    core, folder, account = cuda_core(), native_folder() / "source", io.StringIO()
    options = core.ProgramOptions(arch=architecture, include_path=str(folder), **_OPTIONS)
    program = core.Program((folder / "cuda.cu").read_text(), code_type="c++", options=options)
    compiled = program.compile("cubin", name_expressions=(variant.cuda_name,), logs=account)
    symbol = compiled.symbol_mapping[variant.cuda_name]
    return Cubin(bytes(compiled.code), symbol.decode() if isinstance(symbol, bytes) else symbol, account.getvalue())


def cached_cubin(variant: Variant, architecture: str) -> Cubin:
    """Compiles only if it must. A cache file is the SHA-256 of the rest, the symbol, a newline and the cubin."""
    sources = b"".join(path.read_bytes() for path in sorted((native_folder() / "source").iterdir()))
    recipe = f"{variant.cuda_name} {architecture} {compiler_version()} {_OPTIONS}"
    key = hashlib.sha256(sources + recipe.encode()).hexdigest()
    path = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gpu-traj" / f"{key[:32]}.cubin"
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            symbol, code = stored[32:].split(b"\n", 1)
            return Cubin(code, symbol.decode(), "")
    log.info("Compiling the %s kernel for %s. It is kept in %s.", variant.label, architecture, path.parent)
    cubin = compile_variant(variant, architecture)
    body = cubin.symbol.encode() + b"\n" + cubin.code
    with suppress(OSError):  # a read-only home costs only time
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(body).digest() + body)
        Path(file.name).replace(path)
    return cubin
