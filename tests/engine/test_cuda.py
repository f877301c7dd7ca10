"""Everything about the CUDA path that can be checked without a GPU. `.ci/run` compiles all the variants."""

import ctypes
import logging
from contextlib import nullcontext
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from support import DOP853, SHORT_ARCS, same, tensor, times, titan

from gpu_traj.engine import selection
from gpu_traj.engine.eager.engine import TorchEngine
from gpu_traj.engine.fused import cpu, cuda
from gpu_traj.engine.fused.engine import FusedEngine
from gpu_traj.engine.fused.job import VARIANTS
from gpu_traj.engine.self_check import disagreement
from gpu_traj.errors import InputError

CPU = torch.device("cpu")


def test_a_variant_compiles_once_and_a_damaged_cache_is_not_used(tmp_path, monkeypatch):
    pytest.importorskip("cuda.core")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    first = cuda.cached_cubin(VARIANTS[0], "sm_80")
    assert first.code.startswith(b"\x7fELF")
    assert first.symbol.encode() in first.code
    with mock.patch.object(cuda, "compile_variant", return_value=first) as compiler:
        assert cuda.cached_cubin(VARIANTS[0], "sm_80").code == first.code
        assert not compiler.called
        (path,) = (tmp_path / "gpu-traj").iterdir()
        path.write_bytes(path.read_bytes()[:-9])
        assert cuda.cached_cubin(VARIANTS[0], "sm_80").code == first.code
        assert compiler.called


def test_the_real_launch_code_drives_the_host_build_through_cuda_core_s_own_packing(monkeypatch):
    core = pytest.importorskip("cuda.core")
    holder = pytest.importorskip("cuda.core._kernel_arg_handler").ParamHolder

    def launch(stream, config, kernel, *arguments):
        assert stream.__cuda_stream__() == (0, 1234)
        packed = holder(arguments)
        assert not cpu.library("cuda_on_host").gpu_traj_launch(
            kernel.encode(), config.grid, config.block, ctypes.c_void_p(packed.ptr)
        )

    monkeypatch.setattr(core, "launch", launch)
    monkeypatch.setattr(core, "LaunchConfig", SimpleNamespace)  # the real one asks the driver
    monkeypatch.setattr(
        core, "Device", lambda index: SimpleNamespace(set_current=lambda: None, create_stream=lambda foreign: foreign)
    )
    monkeypatch.setattr(cuda, "_kernel", lambda variant, index: variant.cuda_name)
    monkeypatch.setattr(torch.cuda, "device", nullcontext)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: SimpleNamespace(cuda_stream=1234))

    costates = tensor(SHORT_ARCS).repeat(cuda.BLOCK // 4 + 1, 1)  # a second, partly filled block
    launched, direct = (
        FusedEngine(how).fly(titan(), DOP853, costates, times(costates, 1.0))
        for how in (cuda.launch, cuda.launch_on_host)
    )
    assert same(launched, direct)
    assert (launched.steps > 0).all()


def test_the_self_check_passes_a_sound_kernel_and_names_what_is_wrong_with_others():
    def heavier(variant, job, device):
        job.thrust *= 1 + 1e-6
        cuda.launch_on_host(variant, job, device)

    assert disagreement(FusedEngine(cuda.launch_on_host), CPU) is None
    assert "y differs" in disagreement(FusedEngine(heavier), CPU)
    assert "no compiler" in disagreement(FusedEngine(mock.Mock(side_effect=RuntimeError("no compiler"))), CPU)


def test_a_failed_self_check_falls_back_to_the_torch_engine_and_says_why(monkeypatch, caplog):
    monkeypatch.setattr(selection, "disagreement", lambda engine, device: "y differs")
    with caplog.at_level(logging.WARNING):
        assert isinstance(selection.choose_engine.__wrapped__("fused", torch.device("cuda", 0)), TorchEngine)
    assert "y differs" in caplog.text


def test_asking_for_a_missing_gpu_is_a_clear_error(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert selection.choose_device("auto") == CPU
    with pytest.raises(InputError, match="needs a GPU"):
        selection.choose_device("cuda")


@pytest.mark.cuda
def test_the_self_check_passes_on_the_gpu():
    assert disagreement(FusedEngine(cuda.launch), selection.choose_device("cuda")) is None
