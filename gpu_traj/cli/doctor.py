"""The `doctor` command: what a run would use on this machine, and whether that works."""

import torch

from gpu_traj.engine.eager.neighbours import faiss_build
from gpu_traj.engine.fused import cpu, cuda
from gpu_traj.engine.fused.engine import FusedEngine
from gpu_traj.engine.selection import choose_device
from gpu_traj.engine.self_check import disagreement
from gpu_traj.errors import GpuTrajError


def examine(device: str) -> None:
    chosen = choose_device(device)
    on_gpu = chosen.type == "cuda"
    fault = disagreement(FusedEngine(cuda.launch if on_gpu else cuda.launch_on_host), chosen)
    checked = "the GPU" if on_gpu else "the CUDA entry point, built for and run on the CPU,"
    print(f"device           {chosen}" + (f" ({torch.cuda.get_device_name(chosen)})" if on_gpu else ""))
    print(f"engine           {'torch' if fault and on_gpu else 'fused'}")
    print(f"instruction set  {cpu.instruction_set()} on {torch.get_num_threads()} threads")
    print(f"torch            {torch.__version__}")
    print(f"faiss            {faiss_build()}")
    print(f"self-check       {f'failed: {fault}' if fault else f'passed: {checked} agrees with the CPU kernel'}")
    if fault:
        raise GpuTrajError("the self-check failed")
