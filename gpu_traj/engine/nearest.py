"""The nearest of many points to each of many others."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

import torch
from torch import Tensor

_DISTANCES_AT_ONCE = 1 << 22  # 16 MB of them


def usable_faiss() -> ModuleType | None:
    """Returns faiss, or None on macOS. There it and torch each bring an OpenMP, and loading both ends the process."""
    if sys.platform == "darwin":
        return None
    import faiss

    return faiss


def nearest_rows(points: Tensor, queries: Tensor, count: int = 1) -> Tensor:
    """For each of the queries [Q, d], the row numbers [Q, count] of its nearest points [P, d], found in float32.

    All must be finite, and `count` at most P.
    """
    centre = points.mean(0)  # float32 has no digits to spare for the offset
    points, queries = ((rows - centre).float().contiguous() for rows in (points, queries))
    if points.is_cpu and (faiss := usable_faiss()):
        with on_torch_s_threads(faiss):
            return torch.from_numpy(faiss.knn(queries.numpy(), points.numpy(), count)[1])
    squares, parts = points.square().sum(1), queries.split(max(1, _DISTANCES_AT_ONCE // len(points)))
    return torch.cat([squares.addmm(part, points.T, alpha=-2).topk(count, largest=False).indices for part in parts])


@contextmanager
def on_torch_s_threads(faiss: ModuleType) -> Iterator[None]:
    """Gives faiss as many threads as torch has. Its OpenMP is another copy, whose threads spin in the same way."""
    before = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(torch.get_num_threads())
    try:
        yield
    finally:
        faiss.omp_set_num_threads(before)
