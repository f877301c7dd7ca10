"""The cosine noise schedule of Nichol and Dhariwal."""

import math
from functools import cache

STEPS = 1000


@cache
def alpha_bars() -> tuple[float, ...]:
    """The share of the variance that is still signal after 0 to STEPS steps."""

    def curve(n: int) -> float:
        return math.cos((n / STEPS + 0.008) / 1.008 * math.pi / 2) ** 2

    shares = [1.0]
    for n in range(1, STEPS + 1):
        shares.append(shares[-1] * max(curve(n) / curve(n - 1), 0.001))
    return tuple(shares)
