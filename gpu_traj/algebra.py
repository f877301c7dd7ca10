"""Small pieces of arithmetic that many parts share."""

from torch import Tensor

TINY = 1e-300  # keeps a zero norm out of a denominator


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The inner product over the last axis, which is kept with length one."""
    return (a * b).sum(-1, keepdim=True)
