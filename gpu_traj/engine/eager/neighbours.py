"""The nearest point of the target: a float32 shortlist from faiss, finished in float64."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from gpu_traj.algebra import dot
from gpu_traj.engine.target import Target, target_of
from gpu_traj.problem import Transfer

_NEIGHBOURS = 4


def faiss_build() -> str:
    import faiss

    gpus = f"{faiss.get_num_gpus()} GPUs" if hasattr(faiss, "StandardGpuResources") else "CPU only"
    return f"{faiss.__version__} ({gpus}; {faiss.get_compile_options().strip()})"


class Neighbours:
    def __init__(self, target: Target) -> None:
        import faiss
        import faiss.contrib.torch_utils  # lets an index take and return tensors, on its own device

        self._target, self._nodes = target, target.jets[:, 0]
        self._centre = self._nodes.mean(0)  # float32 has no digits to spare for the offset
        device = self._nodes.device
        self._index: Any = faiss.IndexFlatL2(6)
        self._index.add((self._nodes - self._centre).float().cpu().contiguous())
        self._device = torch.device("cpu")
        if device.type == "cuda" and hasattr(faiss, "StandardGpuResources"):
            self._resources = faiss.StandardGpuResources()
            self._index, self._device = faiss.index_cpu_to_gpu(self._resources, device.index, self._index), device

    def nearest(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The coast time [...] and the miss [..., 6], to the accuracy of a parabola through the nearest node."""
        if not self._target.intervals:
            return torch.zeros_like(x[..., 0]), x - self._nodes[0]
        queries = (x - self._centre).reshape(-1, 6).nan_to_num(0.0).clamp(-1e6, 1e6).float()
        found = self._index.search(queries.to(self._device).contiguous(), _NEIGHBOURS)[1].to(x.device)
        found = found.clamp(min=0).reshape(*x.shape[:-1], _NEIGHBOURS)
        closest = (x[..., None, :] - self._nodes[found]).square().sum(-1).argmin(-1, keepdim=True)
        node = found.gather(-1, closest)[..., 0]
        point, rate, bend = self._target.jets[node].unbind(-2)
        slide = self._target.slide(x - point, rate, bend)
        miss = x - point - slide * (rate + 0.5 * slide * bend)
        return self._target.times[node] + slide[..., 0], torch.where(
            dot(miss, miss) < dot(x - point, x - point), miss, x - point
        )


@lru_cache(maxsize=16)
def neighbours_of(transfer: Transfer, device: torch.device) -> Neighbours:
    return Neighbours(target_of(transfer, device))
