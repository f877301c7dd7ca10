"""The two Runge-Kutta pairs, with coefficients from SciPy. The last stage of each is the step's end."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.integrate import DOP853, RK45

Row = tuple[float, ...]


@dataclass(frozen=True)
class Tableau:
    stages: int
    a: tuple[Row, ...]  # rows from `stages` on serve only the dense output
    error: Row
    coarse_error: Row | None
    dense: tuple[Row, ...]  # the terms beyond the cubic Hermite interpolant; see Step.dense


def _rows(matrix: np.ndarray) -> tuple[Row, ...]:
    return tuple(tuple(row) for row in matrix.tolist())


@cache
def tableau(method: str) -> Tableau:
    if method == "rk54":
        a = (*_rows(RK45.A), tuple(RK45.B))
        return Tableau(7, a, tuple(RK45.E), None, _rows(RK45.P[:, 3:].T))
    a = (*_rows(DOP853.A), tuple(DOP853.B), *_rows(DOP853.A_EXTRA))
    return Tableau(13, a, tuple(DOP853.E5), tuple(DOP853.E3), _rows(DOP853.D))
