"""The nearest of many points to each of many others."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

import torch
from torch import Tensor

_DISTANCES_AT_ONCE = 1 << 22  # 16 MB of them
_FEW_POINTS, _CELLS_PER_ROOT, _CELLS_SEARCHED = 500, 1.4, 4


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


def likely_nearest_rows(points: Tensor, queries: Tensor) -> Tensor:
    """The row number [Q] of a point near each query: nearly always the nearest, if that is near at all.

    Some of the points serve as the centres of cells, and only the nearest few cells are searched.
    """
    cells = round(_CELLS_PER_ROOT * len(points) ** 0.5)
    if not points.is_cpu or len(points) < _FEW_POINTS or not (faiss := usable_faiss()):
        return nearest_rows(points, queries)[:, 0]
    centre = points.mean(0)
    stored, asked = ((rows - centre).float().contiguous().numpy() for rows in (points, queries))
    with on_torch_s_threads(faiss):
        centres = faiss.IndexFlatL2(stored.shape[1])
        centres.add(stored[:: len(stored) // cells][:cells])
        index = faiss.IndexIVFFlat(centres, stored.shape[1], cells)
        index.nprobe = _CELLS_SEARCHED
        index.add(stored)
        return torch.from_numpy(index.search(asked, 1)[1][:, 0]).clamp(min=0)


@contextmanager
def on_torch_s_threads(faiss: ModuleType) -> Iterator[None]:
    """Gives faiss as many threads as torch has. Its OpenMP is another copy, whose threads spin in the same way."""
    before = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(torch.get_num_threads())
    try:
        yield
    finally:
        faiss.omp_set_num_threads(before)
