"""An invertible map from data to roughly standard normal coordinates, which may depend on the condition."""

from dataclasses import dataclass
from typing import Literal, Self

import torch
from torch import Tensor

Kind = Literal["whiten", "min-max"]
_DEGREE = 3
_NO_SQUASH = 1e6


@dataclass(frozen=True)
class Scaling:
    """z = (knee asinh((x - centre) / (knee spread)) - trend(condition)) root^-T"""

    centre: Tensor  # [d]
    spread: Tensor  # [d]
    knee: Tensor  # [], in spreads: beyond it, long tails are drawn in
    trend: Tensor  # [_DEGREE + 1, d], a polynomial in the condition
    root: Tensor  # [d, d], lower triangular
    bounds: Tensor  # [2, d], of the training data in z

    @classmethod
    def fit(cls, kind: Kind, x: Tensor, condition: Tensor) -> Self:
        identity = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
        flat = x.new_zeros(_DEGREE + 1, x.shape[1])
        if kind == "min-max":
            low, high = x.aminmax(dim=0)
            bounds = torch.stack([-torch.ones_like(low), torch.ones_like(low)])
            return cls((low + high) / 2, (high - low) / 2 + 1e-12, x.new_full((), _NO_SQUASH), flat, identity, bounds)

        centre = x.median(0).values
        deviation = (x - centre).abs()
        spread = 1.5 * deviation.median(0).values + 0.01 * deviation.mean(0) + 1e-12
        squashing = cls(centre, spread, x.new_ones(()), flat, identity, flat[:2])
        squashed, powers = squashing.forward(x, condition), _powers(condition)
        # The ridge makes the trend well defined when there are few distinct conditions.
        ridge = 1e-7 * len(x) * torch.eye(_DEGREE + 1, dtype=x.dtype, device=x.device)
        trend = torch.linalg.solve_ex(powers.T @ powers + ridge, powers.T @ squashed).result
        rest = squashed - powers @ trend
        root = torch.linalg.cholesky_ex(rest.T @ rest / len(x) + 1e-8 * identity).L
        z = torch.linalg.solve_triangular(root.T, rest, upper=True, left=False)
        return cls(centre, spread, squashing.knee, trend, root, torch.stack(z.aminmax(dim=0)))

    def forward(self, x: Tensor, condition: Tensor) -> Tensor:
        rest = self.knee * ((x - self.centre) / (self.knee * self.spread)).asinh() - _powers(condition) @ self.trend
        return torch.linalg.solve_triangular(self.root.T, rest, upper=True, left=False)

    def inverse(self, z: Tensor, condition: Tensor) -> Tensor:
        squashed = z.to(self.root.dtype) @ self.root.T + _powers(condition) @ self.trend
        return self.centre + self.knee * self.spread * (squashed / self.knee).sinh()


def _powers(condition: Tensor) -> Tensor:
    return torch.stack([condition**power for power in range(_DEGREE + 1)], 1)
