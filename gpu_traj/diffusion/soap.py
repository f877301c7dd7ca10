"""SOAP (Vyas and others, 2024): Adam, in the eigenvectors of each weight matrix's gradient covariances.

A draw is feasible only if the network is right to a few parts in a thousand. Adam alone creeps at that accuracy.
"""

from functools import partial

import torch
from torch import Tensor

from gpu_traj.diffusion.pieces import each_of

_MOMENTUM, _MEMORY, _FLOOR = 0.95, 0.98, 1e-12
_TURN_EVERY = 30  # steps between updates of the eigenvectors
_GROUPS = 2


class Soap:
    """Unless it `turns`, it is Adam. All its state is in `slots`, a dictionary of tensors for each parameter."""

    def __init__(self, parameters: list[Tensor], paces: list[float], turns: bool = True) -> None:
        self._parameters, self._paces = parameters, paces  # the second are factors on the learning rate
        self.slots = [_new_slots(weights, turns) for weights in parameters]

    def step(self, index: int, gradients: list[Tensor], learning_rate: float) -> None:
        """No parameter's move depends on another's, so groups of them are spread over the threads."""
        groups = min(_GROUPS, len(gradients)) if gradients[0].is_cpu else 1
        each_of(partial(self._step, index, gradients, learning_rate, groups), groups)

    @torch.no_grad()
    def _step(self, index: int, gradients: list[Tensor], learning_rate: float, groups: int, group: int) -> None:
        rows = sorted(range(len(gradients)), key=lambda row: gradients[row].numel())[group::groups]
        slots = [self.slots[row] for row in rows]
        turned = [_turned(self.slots[row], gradients[row], index) for row in rows]
        means, squares = ([each[name] for each in slots] for name in ("exp_avg", "exp_avg_sq"))
        torch._foreach_lerp_(means, turned, 1 - _MOMENTUM)
        torch._foreach_mul_(squares, _MEMORY)
        torch._foreach_addcmul_(squares, turned, turned, 1 - _MEMORY)
        spreads = torch._foreach_sqrt(squares)
        torch._foreach_add_(spreads, _FLOOR)
        unbiased = (1 - _MEMORY ** (index + 1)) ** 0.5 / (1 - _MOMENTUM ** (index + 1))
        for row, each, move in zip(rows, slots, torch._foreach_div(means, spreads), strict=True):
            rate = -learning_rate * unbiased * self._paces[row]
            if "left" in each:
                self._parameters[row].addmm_(each["left"] @ move, each["right"].T, alpha=rate)
            else:
                self._parameters[row].add_(move, alpha=rate)


def _new_slots(weights: Tensor, turns: bool) -> dict[str, Tensor]:
    slots = {"exp_avg": torch.zeros_like(weights), "exp_avg_sq": torch.zeros_like(weights)}
    for side, size in zip(("left", "right"), weights.shape if turns and weights.ndim == 2 else (), strict=False):
        slots[side] = torch.eye(size, dtype=weights.dtype, device=weights.device)
        slots[f"{side}_covariance"] = torch.zeros_like(slots[side])
    return slots


def _turned(slots: dict[str, Tensor], gradient: Tensor, index: int) -> Tensor:
    """Give a gradient in its matrix's eigenvectors, which follow the covariances by one QR iteration now and then."""
    if "left" not in slots:
        return gradient
    if index % 3 == 0:
        slots["left_covariance"].addmm_(gradient, gradient.T, beta=_MEMORY**3)
        slots["right_covariance"].addmm_(gradient.T, gradient, beta=_MEMORY**3)
    if index % _TURN_EVERY == 0:
        mean = slots["left"] @ slots["exp_avg"] @ slots["right"].T
        for axis, side in enumerate(("left", "right")):
            stretched = slots[f"{side}_covariance"] @ slots[side] + _FLOOR**2 * slots[side]
            order = (slots[side] * stretched).sum(0).argsort(descending=True, stable=True)
            # Laid out by rows, as it comes back from a checkpoint: the rounding of a product depends on that.
            slots[side] = torch.linalg.qr(stretched.index_select(1, order)).Q.contiguous()
            slots["exp_avg_sq"] = slots["exp_avg_sq"].index_select(axis, order)
        slots["exp_avg"] = slots["left"].T @ mean @ slots["right"]
    return slots["left"].T @ gradient @ slots["right"]
