"""A periodic orbit, and what a method of closing one provides."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

OFF_AXIS = [1, 3, 5]  # y, vx and vz vanish where a symmetric orbit crosses the x-z plane
OUT_OF_PLANE = [2, 5]


@dataclass(frozen=True)
class ClosedOrbit:
    mu: float
    state: np.ndarray  # barycentric
    period: float
    nodes: np.ndarray  # [segments, 6] from the secondary, evenly spaced in time


@dataclass(frozen=True)
class Corrector:
    """A way to close orbits, with the integrator that belongs to it."""

    segments: int
    close: Callable[[ClosedOrbit], ClosedOrbit]
    points: Callable[[np.ndarray, float, float, int], np.ndarray]  # state, period, mu, count: that many nodes
    flown: Callable[[np.ndarray, float, float], np.ndarray]  # node, time, mu: the node after that time

    def traced(self, state: np.ndarray, period: float, mu: float) -> ClosedOrbit:
        """Places the nodes of the orbit through a barycentric state, without closing it."""
        return ClosedOrbit(mu, state, period, self.points(state, period, mu, self.segments))
