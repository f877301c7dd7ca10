"""The quintic on [0, 1] with a given value, slope and curvature at each end."""

from collections.abc import Sequence

from torch import Tensor


def fit(start: Sequence[Tensor], end: Sequence[Tensor], h: Tensor) -> list[Tensor]:
    """Coefficients from the constant up. Slopes and curvatures are in time, over an interval of length h."""
    c0, c1, c2 = start[0], h * start[1], 0.5 * h * h * start[2]
    value, slope, curvature = end[0] - c0 - c1 - c2, h * end[1] - c1 - 2 * c2, h * h * end[2] - 2 * c2
    c3 = 10 * value - 4 * slope + 0.5 * curvature
    return [c0, c1, c2, c3, -15 * value + 7 * slope - curvature, 6 * value - 3 * slope + 0.5 * curvature]


def jet(terms: Sequence[Tensor], x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Value, slope and curvature at x, by Horner's rule."""
    slope = half_curvature = terms[5]
    value = terms[4].addcmul(x, terms[5])
    slope = value.addcmul(x, slope)
    value = terms[3].addcmul(x, value)
    for term in (terms[2], terms[1], terms[0]):
        half_curvature = slope.addcmul(x, half_curvature)
        slope = value.addcmul(x, slope)
        value = term.addcmul(x, value)
    return value, slope, 2 * half_curvature
