import pytest

import gpu_traj


@pytest.fixture
def to():
    """Loads a problem whose only orbit is the target."""

    def load(target, system="Earth-Moon", **tables):
        return gpu_traj.load(
            {
                "system": {"name": system} if isinstance(system, str) else system,
                "spacecraft": {"mass_kg": 1000, "thrust_n": 0.5, "isp_s": 2000},
                "departure": {"state": [0.5, 0.5, 0, 0, 0, 0]},
                "target": target,
                "search": {"max_shooting_time": 5},
            }
            | tables
        )

    return load
