import sys

import pytest
import torch
from support import normals

from gpu_traj.engine.nearest import nearest_rows


@pytest.mark.parametrize("platform", ["linux", "darwin"])
def test_the_nearest_rows_are_found_far_from_the_origin_and_on_macos_without_faiss(platform, monkeypatch):
    points, queries = 1e6 + normals(300, 6), 1e6 + normals(40, 6, seed=1)
    if platform == "darwin":
        monkeypatch.setattr(sys, "platform", platform)
        monkeypatch.setitem(sys.modules, "faiss", None)  # importing it now fails
    expected = (queries[:, None] - points).norm(dim=2).topk(3, largest=False).indices
    assert torch.equal(nearest_rows(points, queries, 3), expected)
    assert nearest_rows(points, queries[:0], 3).shape == (0, 3)
