"""Reward weights for fine-tuning."""

import math

import torch
from torch import Tensor


def rewards(objective: Tensor, drop: float = 0.1) -> Tensor:
    """c1 exp(-c2 J), from 1 for the best row to 0.1 for the worst that is kept; 0 for the worst `drop` share."""
    ordered, order = objective.sort(stable=True)
    kept = max(1, round(len(objective) * (1 - drop)))
    c2 = math.log(10) / (ordered[kept - 1] - ordered[0]).clamp(min=1e-30)
    return torch.where(order.argsort() < kept, torch.exp(-c2 * (objective - ordered[0])), 0.0)


def excess(objective: Tensor, group: Tensor, groups: int) -> Tensor:
    """Each row's objective above the best of its group."""
    best = objective.new_full((groups,), math.inf).scatter_reduce(0, group, objective, "amin")
    return objective - best[group]
