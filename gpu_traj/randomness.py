"""Random tensors on the device, and of the type, of another."""

import math

import torch
from torch import Generator, Tensor


def normal(like: Tensor, generator: Generator) -> Tensor:
    return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=like.device)


def uniform(like: Tensor, generator: Generator) -> Tensor:
    return torch.rand(like.shape, generator=generator, dtype=like.dtype, device=like.device)


def log_uniform(like: Tensor, low: float, high: float, generator: Generator) -> Tensor:
    return low * (uniform(like, generator) * math.log(high / low)).exp()
