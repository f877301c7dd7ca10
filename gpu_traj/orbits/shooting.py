"""The equations of a periodic orbit by multiple shooting. The unknowns are its flattened nodes, then its period."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from gpu_traj.orbits.coasting import arrived, coast
from gpu_traj.orbits.orbit import OFF_AXIS, OUT_OF_PLANE

# Odd, so that the close pass which comes half a period after a far crossing falls inside a segment. Across a whole
# pass the flow is nearly linear, and from a node within it far from that. Seven also fill one SIMD register.
SEGMENTS = 7
UPSIDE_DOWN = np.where(np.isin(np.arange(6), OUT_OF_PLANE), -1.0, 1.0)


@dataclass(frozen=True)
class Linearised:
    gaps: np.ndarray  # [6 K], from each node to the end of the segment before it
    slopes: np.ndarray  # [6 K, 6 K + 1], of the gaps in the unknowns
    stms: np.ndarray  # [K, 6, 6]
    steps: int  # of the integrator

    @property
    def monodromy(self) -> np.ndarray:
        return reduce(np.matmul, self.stms[::-1])


def nodes_of(unknowns: np.ndarray) -> np.ndarray:
    """Views the nodes, as [K, 6]."""
    return unknowns[:-1].reshape(-1, 6)


def movable(nodes: np.ndarray, planar: bool) -> np.ndarray:
    """Marks the unknowns that may change if the orbit is to keep its symmetry in the x-z plane, or stay planar."""
    free = np.ones(nodes.shape, dtype=bool)
    free[0, OFF_AXIS] = nodes[0, OFF_AXIS].any()
    free[:, OUT_OF_PLANE] &= not planar
    return np.append(free, True)


def linearised(
    mu: float, unknowns: np.ndarray, tolerance: float, flips: bool = False, radii: tuple[float, float] = (0.0, 0.0)
) -> Linearised:
    """Flies every segment. With `flips` they span half the period, and end on the first node turned upside down."""
    nodes = nodes_of(unknowns)
    count = len(nodes)
    share = 1 / count / (2 if flips else 1)
    flight = coast(mu, nodes, share * unknowns[-1], tolerance, stm=True, radii=radii)
    signs = np.ones(nodes.shape)
    signs[-1] = UPSIDE_DOWN if flips else 1.0
    own, following = np.arange(count), (np.arange(count) + 1) % count
    blocks = np.zeros((count, 6, count, 6))
    blocks[own, :, own] = flight.stms
    blocks[own, :, following] = -signs[:, None] * np.eye(6)
    return Linearised(
        (arrived(flight.ends) - signs * nodes[following]).ravel(),
        np.column_stack([blocks.reshape(nodes.size, nodes.size), share * flight.rates.ravel()]),
        signs[:, :, None] * flight.stms,
        flight.steps,
    )
