import numpy as np
import pytest

from gpu_traj.pipeline.metrics import hypervolume
from gpu_traj.problem.schema import Box


@pytest.mark.parametrize(
    ("points", "share"),
    [([[5, 50]], 1.0), ([[5, 150]], 0.5), ([[15, 150], [30, 0], [0, 300]], 0.25), ([[25, 50]], 0.0), ([], 0.0)],
)
def test_hypervolume_counts_only_what_is_inside_the_box(points, share):
    box = Box(flight_days=[10.0, 20.0], delta_v_m_s=[100.0, 200.0])
    assert hypervolume(np.array(points, dtype=float).reshape(-1, 2), box) == pytest.approx(share)
