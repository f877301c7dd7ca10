"""The diffusion model of costates: its coordinates, its file, and drawing from it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import torch
from torch import Generator, Tensor

from gpu_traj.batch import prefixed, section
from gpu_traj.diffusion.network import Denoiser
from gpu_traj.diffusion.sampling import SamplerName, sample
from gpu_traj.diffusion.scaling import Scaling
from gpu_traj.errors import InputError
from gpu_traj.inputs.document import validated
from gpu_traj.pipeline.settings import ModelSettings
from gpu_traj.pipeline.storage import DamagedError, read_tensors, write_tensors
from gpu_traj.problem import Transfer
from gpu_traj.search import act


@dataclass(frozen=True)
class CostateModel:
    settings: ModelSettings
    network: Denoiser
    scaling: Scaling
    alphas: tuple[float, float]  # the range that it was trained on

    def draw(
        self,
        transfer: Transfer,
        count: int,
        generator: Generator,
        sampler: SamplerName | None = None,
        guidance: float | None = None,
    ) -> Tensor:
        alpha = self.scaling.centre.new_full((count,), transfer.alpha)
        guidance = self.settings.guidance if guidance is None else guidance
        z = sample(self.network, alpha, self.scaling.bounds, generator, sampler or self.settings.sampler, guidance)
        vectors = self.scaling.inverse(z, alpha)
        return act.to_costates(transfer, vectors) if self.settings.coordinates == "act" else vectors

    def save(self, path: Path) -> None:
        tensors = prefixed("network", self.network.state_dict()) | prefixed("scaling", vars(self.scaling))
        write_tensors(path, tensors, {"settings": self.settings.model_dump(), "alphas": self.alphas})

    @classmethod
    def load(cls, path: Path, device: torch.device) -> Self:
        if not path.exists():
            raise InputError(f"{path.parent} has no model; its run was made with finetune.steps = 0")
        tensors, facts = read_tensors(path, device)
        try:
            settings, scaling = validated(ModelSettings, facts["settings"], path), Scaling(**section(tensors, "scaling"))
            network = new_network(settings, len(scaling.centre), device)
            network.load_state_dict(section(tensors, "network"))
            low, high = facts["alphas"]
        except (KeyError, TypeError, RuntimeError) as error:
            raise DamagedError(f"{path} is not a gpu-traj model: {error}") from None
        return cls(settings, network, scaling, (low, high))


def new_network(settings: ModelSettings, dimension: int, device: torch.device) -> Denoiser:
    """Its weights are yet to be initialised or loaded."""
    with torch.random.fork_rng(devices=[]):  # torch's layers draw from the caller's global generator
        return Denoiser(dimension, settings.width, settings.blocks, settings.features).float().to(device)


def model_vectors(settings: ModelSettings, parts: list[tuple[Transfer, Tensor]]) -> tuple[Tensor, Tensor]:
    """The costates of several transfers in the model's coordinates, and the alpha of each."""
    centre = act.mean_angle(*max(parts, key=lambda part: len(part[1])))
    is_act = settings.coordinates == "act"
    vectors = [act.from_costates(transfer, costates, centre) if is_act else costates for transfer, costates in parts]
    return torch.cat(vectors), torch.cat([torch.full_like(costates[:, 0], transfer.alpha) for transfer, costates in parts])
