"""The orbit that `dro_crossing` gives. Runs of format version 1 rely on this arithmetic, bit for bit."""

from typing import Any

import numpy as np
from scipy.optimize import root_scalar

from gpu_traj.orbits.orbit import OFF_AXIS
from gpu_traj.problem.ballistic import OrbitError, drift, secondary


def distant_retrograde(crossing: float, mu: float) -> tuple[np.ndarray, float]:
    """Finds the far-side state and period of the DRO that cuts the x-axis `crossing` short of the secondary."""

    def axis(_: float, state: np.ndarray) -> float:
        return float(state[1])

    event: Any = axis
    event.terminal, event.direction = True, -1

    def far_side(speed: float) -> tuple[np.ndarray, float]:
        arc = drift(np.array([-crossing, 0.0, 0.0, 0.0, speed, 0.0]), 3 * np.pi, mu, events=event)
        if not arc.t_events[0].size:
            raise OrbitError("no distant retrograde orbit crosses there")
        return arc.y_events[0][0], float(arc.t_events[0][0])

    # This tends to the speed of a circle round the secondary close in, and of an ellipse round the primary far out.
    guess = crossing + np.hypot(np.sqrt((1 + crossing) / (1 - crossing)) - 1, np.sqrt(mu / crossing))
    found = root_scalar(lambda speed: far_side(speed)[0][3], x0=guess, x1=1.001 * guess, xtol=1e-13 * guess)
    state, half_period = far_side(found.root)
    if abs(state[3]) > 1e-11 or state[0] < 0:
        raise OrbitError("no distant retrograde orbit crosses there")
    state[OFF_AXIS] = 0.0
    return state + secondary(mu), 2 * half_period
