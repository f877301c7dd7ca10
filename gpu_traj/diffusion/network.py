"""The noise predictor: a residual MLP."""

import math

import torch
from einops import rearrange
from torch import Generator, Tensor, nn
from torch.nn.functional import silu

_NOISE_FREQUENCIES = (0.25, 0.5, 1.0, 2.0)
_CONDITION_FREQUENCIES = (2.0, 4.0, 8.0, 16.0)


class Denoiser(nn.Module):
    def __init__(self, dimension: int, width: int, blocks: int, features: int) -> None:
        super().__init__()
        context = 2 * len(_NOISE_FREQUENCIES) + 2 * len(_CONDITION_FREQUENCIES) + 3
        self.waves = nn.Linear(dimension + 1, features)
        self.enter = nn.Linear(dimension + features + context, width)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width))
            for _ in range(blocks)
        )
        self.leave = nn.Linear(width, dimension)
        self.frequencies: Tensor
        self.register_buffer("frequencies", torch.tensor([_NOISE_FREQUENCIES, _CONDITION_FREQUENCIES]))

    @torch.no_grad()
    def initialise(self, generator: Generator) -> None:
        for module in self.modules():
            if isinstance(module, nn.Linear):
                module.weight.normal_(0.0, 0.6 * module.in_features**-0.5, generator=generator)
                module.bias.zero_()
        self.waves.weight.normal_(0.0, WAVES, generator=generator)
        self.waves.bias.uniform_(-math.pi, math.pi, generator=generator)
        self.leave.weight.zero_()

    def forward(self, x: Tensor, alpha_bar: Tensor, condition: Tensor, is_known: Tensor) -> Tensor:
        """The noise in x [B, d]. The others are [B, 1]; `is_known` is 0 for the null condition and 1 otherwise."""
        signal, noise = alpha_bar.sqrt().to(x.dtype), (1 - alpha_bar).sqrt().to(x.dtype)
        level, condition = (noise / signal).log(), condition * is_known
        angles = rearrange(torch.stack([level, condition], 1) * self.frequencies, "b kind f -> b (kind f)")
        # The data lie on many thin sheets. Sines of x let a small network resolve them, once the noise allows.
        waves = self.waves(torch.cat([x, 4 * condition], 1)).sin() * torch.exp(-2 * noise)
        h = self.enter(torch.cat([x, waves, angles.sin(), angles.cos(), level / 3, condition, is_known], 1))
        for block in self.blocks:
            h = h + block(h)
        # The first term is the exact answer for standard normal data, and all there is to know at full noise.
        return noise * x + signal * self.leave(silu(h))


WAVES = 2.0
