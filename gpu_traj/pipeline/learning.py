"""Training the baseline model, fine-tuning it on every stage, and putting its samples to work."""

import copy
import math
from functools import partial
from itertools import pairwise

import torch
from torch import Generator, Tensor

from gpu_traj.batch import prefixed, section
from gpu_traj.diffusion.rewards import excess, rewards
from gpu_traj.diffusion.scaling import Scaling
from gpu_traj.diffusion.training import Training, TrainingSettings
from gpu_traj.pipeline.context import Context, Stage, task_name
from gpu_traj.pipeline.model import Conditions, CostateModel, model_vectors, new_network
from gpu_traj.pipeline.settings import FinetuneSettings
from gpu_traj.scoring.solutions import FEASIBLE, Solutions
from gpu_traj.search import act
from gpu_traj.search.corrector import converge, correct
from gpu_traj.search.population import drawn_evenly, time_bins

_LOG_EVERY = 100
_BASELINE_ROWS = 10_000
_REWARD_BINS = 25
_NEVER_THINNED = 2000


def baseline_model(context: Context, transfers: Solutions) -> CostateModel:
    """Trained on the first stage's transfers, spread evenly over flight time."""
    rows = drawn_evenly(transfers.shooting_time, _BASELINE_ROWS, context.checkpoints.generator("baseline data"))
    weight = transfers.mass.new_ones(_BASELINE_ROWS)
    return _trained(context, "baseline", None, {context.alphas[0]: transfers[rows]}, weight, context.settings.baseline)


def finetuned(context: Context, start: CostateModel | None, data: dict[float, Solutions]) -> CostateModel:
    """The last stage has many times the samples of any other. It is thinned, or the rest would be learnt badly."""
    settings, most = context.settings.finetune, 2 * sorted(map(len, data.values()))[-2:][0]
    data = {alpha: part[:: math.ceil(len(part) / max(most, _NEVER_THINNED))] for alpha, part in data.items()}
    return _trained(context, "finetune", start, data, reward_weights(data, settings), settings)


def reward_weights(data: dict[float, Solutions], settings: FinetuneSettings) -> Tensor:
    """J rises with alpha and on short flights, so ranking all samples by it, as the paper does, drops just those.

    "front" ranks each by its J above the best of the same alpha and flight time.
    """
    objectives = [part.objective for part in data.values()]
    if settings.rewards == "front":
        objectives = [
            excess(part.objective, time_bins(part.shooting_time, _REWARD_BINS), _REWARD_BINS) for part in data.values()
        ]
    weight = rewards(torch.cat(objectives), settings.drop)
    return (weight > 0).double() if settings.rewards == "none" else weight


def _trained(
    context: Context,
    name: str,
    start: CostateModel | None,
    data: dict[float, Solutions],
    weight: Tensor,
    settings: TrainingSettings,
) -> CostateModel:
    model = context.settings.model
    network = (
        copy.deepcopy(start.network).requires_grad_() if start else new_network(model, context.width, context.device)
    )
    if start is None:
        network.initialise(context.checkpoints.generator("network"))
    times = {alpha: part.shooting_time for alpha, part in data.items()}
    if all(context.problem.at(alpha).has_exact_time for alpha in context.alphas):
        # The time then follows from alpha, and a draw between two trained alphas would take it from the wrong one.
        times = {alpha: torch.zeros_like(time) for alpha, time in times.items()}
    conditions = Conditions.of(times, context.alphas, start.conditions if start else None)
    condition = torch.cat([conditions.scaled(torch.full_like(time, alpha), time) for alpha, time in times.items()])
    vectors = model_vectors(model, [(context.problem.at(alpha), part.costates) for alpha, part in data.items()])
    kept = (weight > 0) & vectors.isfinite().all(1)
    vectors, condition = vectors[kept], condition[kept]
    scaling = Scaling.fit(model.scaling, vectors, condition)
    training = Training(network, scaling.forward(vectors, condition), condition, weight[kept], settings)

    def log_loss(done: int) -> None:
        if done % _LOG_EVERY == 0 or done == training.steps:
            loss = float(training.losses[max(0, done - _LOG_EVERY) : done].mean())
            context.checkpoints.monitor.scalars(done, {f"loss/{name}": loss})

    context.checkpoints.run(f"{name} training", training, log_loss)
    return CostateModel(model, training.average, scaling, conditions)


def between_stages(context: Context, stages: list[Stage]) -> dict[float, Solutions]:
    """Training data at alphas between the stages: the nearer stage's samples, carried over and lightly corrected."""
    settings, data = context.settings.finetune, {}

    def carried(alpha: float, source: Stage, generator: Generator) -> Solutions:
        evaluator = context.evaluator(alpha)
        chosen = torch.randperm(len(source.samples), generator=generator, device=context.device)[
            : settings.between_samples
        ]
        costates = act.carry(source.samples.costates[chosen], context.problem.at(source.alpha), evaluator.transfer)
        moved = correct(evaluator, evaluator.screen(costates), iterations=8, tolerance=FEASIBLE / 4)
        return moved[moved.within(FEASIBLE)]

    places = [(pair, (k + 1) / (settings.between + 1)) for pair in pairwise(stages) for k in range(settings.between)]
    with context.checkpoints.monitor.progress("between the stages", len(places)) as show:
        for done, ((before, after), share) in enumerate(places, 1):
            alpha = before.alpha + share * (after.alpha - before.alpha)
            work = partial(carried, alpha, before if share < 0.5 else after)
            data[alpha] = context.checkpoints.solutions(task_name(alpha, "carry"), work)
            show(done)
    return data


def model_samples(context: Context, model: CostateModel, alpha: float) -> tuple[Solutions, Solutions]:
    """Draws as they come, and after the corrector."""
    evaluator = context.evaluator(alpha)
    count = context.settings.model.samples * (5 if alpha == context.alphas[-1] else 1)

    def work(generator: Generator) -> dict[str, Tensor]:
        raw = evaluator.screen(model.draw(evaluator.transfer, count, generator))
        corrected = converge(evaluator, raw, context.settings.search.iterations)
        return prefixed("raw", raw.tensors()) | prefixed("corrected", corrected.tensors())

    result = context.checkpoints.once(task_name(alpha, "model samples"), work)
    return Solutions(**section(result, "raw")), Solutions(**section(result, "corrected"))
