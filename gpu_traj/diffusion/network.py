"""The noise predictor: a residual MLP."""

import math

import torch
from einops import rearrange
from torch import Generator, Tensor, nn
from torch.nn.functional import silu

_NOISE_FREQUENCIES = (0.25, 0.5, 1.0, 2.0)
_WAVE_NUMBER = 16.0  # radians for each unit of a condition, as a standard deviation
_WAVE_PACE = 8.0


class Denoiser(nn.Module):
    """Conditions should lie in [-1, 1]."""

    def __init__(self, dimension: int, conditions: int, width: int, blocks: int, features: int) -> None:
        super().__init__()
        self.waves = nn.Linear(conditions, features)
        self.enter = nn.Linear(dimension + conditions + features + 2 * len(_NOISE_FREQUENCIES) + 2, width)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width))
            for _ in range(blocks)
        )
        self.leave = nn.Linear(width, dimension)
        self.frequencies: Tensor
        self.register_buffer("frequencies", torch.tensor(_NOISE_FREQUENCIES))

    @torch.no_grad()
    def initialise(self, generator: Generator) -> None:
        for module in self.modules():
            if isinstance(module, nn.Linear):
                module.weight.normal_(0.0, 0.6 * module.in_features**-0.5, generator=generator)
                module.bias.zero_()
        self.waves.weight.normal_(0.0, _WAVE_NUMBER, generator=generator)
        self.waves.bias.uniform_(-math.pi, math.pi, generator=generator)
        self.leave.weight.zero_()

    def paces(self) -> list[float]:
        """Give each parameter's factor on the learning rate. Wave numbers are large, and have far to go."""
        return [_WAVE_PACE if name.startswith("waves") else 1.0 for name, _ in self.named_parameters()]

    def forward(self, x: Tensor, alpha_bar: Tensor, condition: Tensor, is_known: Tensor) -> Tensor:
        """The noise in x [B, d]. `alpha_bar` and `is_known`, which is 0 for the null condition, are [B, 1]."""
        signal, noise = alpha_bar.sqrt().to(x.dtype), (1 - alpha_bar).sqrt().to(x.dtype)
        level = (noise / signal).log()
        angles = level * self.frequencies
        clock = rearrange([angles.sin(), angles.cos()], "kind b f -> b (kind f)")
        # The data wind many times as the condition changes, which a small network can only follow from sines of it.
        known = is_known * torch.cat([condition, self.waves(condition).sin()], 1)
        h = self.enter(torch.cat([x, known, clock, level / 3, is_known], 1))
        for block in self.blocks:
            h = h + block(h)
        # The first term is the exact answer for standard normal data, and all there is to know at full noise.
        return noise * x + signal * self.leave(silu(h))
