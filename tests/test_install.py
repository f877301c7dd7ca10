import os
import shutil
import subprocess
from types import SimpleNamespace

import pytest
from support import ROOT

from gpu_traj import GpuTrajError
from gpu_traj.engine.fused import cpu


@pytest.mark.parametrize(
    ("gpus", "extra"),
    [
        ("NVIDIA-SMI has failed because it couldn't communicate with the NVIDIA driver.", ""),
        ("580.65.06, 8.9", "[cuda13]"),
        ("590.1, 12.0", "[cuda13]"),
        ("550.54.15, 8.0", "[cuda12]"),
        ("580.65.06, 7.0\n580.65.06, 9.0", "[cuda12]"),
    ],
)
def test_make_quick_installs_the_extra_that_the_gpu_and_its_driver_can_use(tmp_path, gpus, extra):
    (tmp_path / "nvidia-smi").write_text(f'#!/bin/sh\necho "{gpus}"\n')
    (tmp_path / "nvidia-smi").chmod(0o755)
    environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    command = ["make", "--dry-run", "quick", f"VENV={tmp_path / 'venv'}"]
    plan = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, check=True).stdout
    assert f'--editable ".{extra}"' in plan
    assert ("cu126" in plan) == (extra == "[cuda12]")


@pytest.mark.skipif(not shutil.which("cmake"), reason="needs CMake")
def test_an_old_compiler_is_refused_by_name(tmp_path):
    (tmp_path / "old.cmake").write_text("set(CMAKE_CXX_COMPILER_VERSION 8.5.0)\n")
    command = ["cmake", "-S", ROOT, "-B", tmp_path, f"-DCMAKE_PROJECT_INCLUDE={tmp_path / 'old.cmake'}"]
    refusal = subprocess.run(command, capture_output=True, text=True)
    assert refusal.returncode
    assert all(words in " ".join(refusal.stderr.split()) for words in ("needs GCC", "8.5.0", "CXX"))


def test_a_kernel_built_for_a_wider_processor_is_refused_with_the_remedy(tmp_path, monkeypatch):
    (tmp_path / "avx512.so").touch()
    monkeypatch.setenv("GPU_TRAJ_NATIVE", str(tmp_path))
    monkeypatch.setattr(cpu, "library", lambda name: SimpleNamespace(gpu_traj_best_instruction_set=lambda: 1))
    with pytest.raises(GpuTrajError, match=r"compiled for avx512.*GPU_TRAJ_BUILD=all"):
        cpu.supported_instruction_sets.__wrapped__()
