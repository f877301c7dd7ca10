"""Meeting in the middle: rough routes from a cloud of flights forward and a cloud backward.

Halving the time takes the square root of the sensitivity, and a search for nearest neighbours weighs every pair, so
a few thousand flights each way try millions of routes.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from gpu_traj.arcs.placing import placed_anew
from gpu_traj.arcs.routes import Routes
from gpu_traj.arcs.shooting import Shooter
from gpu_traj.batch import Batch
from gpu_traj.engine.contract import Flown, Integrator, Status
from gpu_traj.engine.nearest import likely_nearest_rows
from gpu_traj.randomness import log_uniform, normal, uniform

_NODES_PER_TIME = 4
_POSITION_WEIGHT = 2.0  # a gap in position costs about this many times as much as one in velocity
_APART = 0.1  # the least distance between two meeting points, over the clouds' size if that is below one
_STEERING, _STEERING_NOISE = (0.7, 6.0), (1e-3, 0.3)  # c |lambda_v| of steered draws, and their relative noise
_STEPS, _LEAST_PACE = 12, 5.0  # steps for each radian that a coast from the same end turns through
_CHOICE = 40  # times as many pairs are looked at as are wanted


@dataclass(frozen=True)
class Meeting:
    time: float
    split: float  # the share of the time that is flown forward
    draws: int  # each way
    pairs: int
    scales: tuple[float, float] = (0.03, 3.0)  # the range of c |lambda_v|, roughly
    thrust_factor: float = 1.0
    fuel_weight: float = 1.0  # of delta-v beside the gap, in ranking the pairs
    is_ballistic: bool = False  # the draws coast after one kick, whose size is within `scales`
    is_steered: bool = False  # whether the draws thrust roughly along the velocity, or against it
    generations: int = 0  # of draws around the best pairs
    branching: tuple[bool, bool] = (False, False)  # whether each cloud sets out from points along known routes
    turning: tuple[float, float] = (0.0, 0.0)  # the range of phases to draw for each end, if that is a fixed state


@dataclass(frozen=True)
class _Draws(Batch):
    y: Tensor
    phase: Tensor
    parent: Tensor  # the known route that it follows at first, if it branches
    lead: Tensor  # and for how long


def met(shooter: Shooter, meeting: Meeting, known: Routes, generator: Generator) -> Routes:
    """The most promising pairs, each as a route with one gap. Meeting points on the `known` routes are avoided."""
    transfer = shooter.transfer
    strong = replace(shooter, transfer=replace(transfer, thrust=transfer.thrust * meeting.thrust_factor))
    spans = (meeting.split * meeting.time, (1 - meeting.split) * meeting.time)
    same = known[known.time == meeting.time]
    taken = shooter.states_at(same, meeting.split * same.time[:, None], shooter.rough, shooter.smoothing(same))[:, 0]

    clouds = [_drawn(shooter, side, meeting, known, spans[side], generator) for side in (0, 1)]
    for generation in range(meeting.generations + 1):
        ends = [_flown(strong, side, cloud.y, spans[side] - cloud.lead) for side, cloud in enumerate(clouds)]
        fine = [(end.status == Status.FINE).nonzero()[:, 0] for end in ends]
        if not all(map(len, fine)):
            return shooter.nothing
        is_last = generation == meeting.generations
        count = meeting.pairs if is_last else 4 * meeting.pairs
        pairs = _paired(shooter, [end.y[rows] for end, rows in zip(ends, fine, strict=True)], taken, meeting, count)
        clouds = [cloud[rows[chosen]] for cloud, rows, chosen in zip(clouds, fine, pairs, strict=True)]
        if not len(clouds[0]):
            return shooter.nothing
        if not is_last:
            clouds = [_bred(shooter, side, cloud, meeting.draws, generator) for side, cloud in enumerate(clouds)]

    halves, shares = [], []
    for side, cloud in enumerate(clouds):
        count = max(2, math.ceil(spans[side] * max(_NODES_PER_TIME, shooter.paces[side] / 8)))
        times = (torch.arange(count + side).to(cloud.lead) * (spans[side] / count)).expand(len(cloud), -1)
        nodes = _flown(strong, side, cloud.y[:, None], (times - cloud.lead[:, None]).clamp(min=0)).y
        if meeting.branching[side]:
            nodes = torch.where(
                (times < cloud.lead[:, None])[..., None], _along(shooter, known[cloud.parent], side, times), nodes
            )
        halves.append(nodes.flip(1) if side else nodes)
        shares.append(nodes.new_full((len(cloud), count), spans[side] / count / meeting.time))
    phases = torch.stack([cloud.phase for cloud in clouds], 1)
    routes = Routes(torch.cat(halves, 1), torch.cat(shares, 1), torch.full_like(phases[:, 0], meeting.time), phases)
    return placed_anew(strong, routes, strong.rough)


def _along(shooter: Shooter, routes: Routes, side: int, times: Tensor) -> Tensor:
    """y at times that are counted from one end, with the mass at that end as 1."""
    times = (routes.time[:, None] - times).clamp(min=0) if side else times.minimum(routes.time[:, None])
    y = shooter.states_at(routes, times, shooter.rough, shooter.smoothing(routes))
    y[..., routes.parts.mass] += side * routes.fuel[:, None]
    return y


def _drawn(shooter: Shooter, side: int, meeting: Meeting, known: Routes, span: float, generator: Generator) -> _Draws:
    parts, rows = shooter.parts, torch.arange(meeting.draws, device=shooter.device)
    y = torch.empty(meeting.draws, parts.size, dtype=torch.float64, device=shooter.device)
    if meeting.branching[side]:
        each = -(-meeting.draws // len(known))
        lead = uniform(y.new_empty(len(known), each), generator) * known.time.clamp(max=0.9 * span)[:, None]
        y = _along(shooter, known, side, lead).flatten(0, 1)[: meeting.draws]
        parent, lead = rows // each, lead.flatten()[: meeting.draws]
        phase = known.phases[parent, side]
    else:
        phase = (shooter.ends[side].period or meeting.turning[side]) * uniform(y[:, 0], generator)
        y[:, parts.state], y[:, parts.mass] = shooter.end_state(side, phase)[0], 1.0
        parent, lead = 0 * rows, torch.zeros_like(phase)
    size = log_uniform(y[:, :1], *meeting.scales, generator) / shooter.transfer.exhaust_speed
    y[:, parts.costates], y[:, -1] = _POSITION_WEIGHT * size * normal(y[:, parts.costates], generator), -1.0
    y[:, parts.primer] /= _POSITION_WEIGHT
    if meeting.is_ballistic:
        velocity = y[:, parts.state][:, parts.mass // 2 :]
        velocity += y[:, parts.primer] * shooter.transfer.exhaust_speed * shooter.scale
        y[:, parts.costates] = 0.0
    if meeting.is_steered:
        y[:, parts.costates] = _steered(shooter, y, generator)
    return _Draws(y, phase, parent, lead)


def _steered(shooter: Shooter, y: Tensor, generator: Generator) -> Tensor:
    """Costates near the gradient of the Jacobi energy. A coast keeps that, so they steer alike for many turns."""
    parts, transfer = shooter.parts, shooter.transfer
    coast = torch.cat([y[:, : parts.half], 0 * y[:, parts.costates], y[:, -1:]], 1)
    velocity, acceleration = shooter.fly(coast, 0 * y[:, 0], shooter.rough).rate[:, parts.state].chunk(2, 1)
    pull = acceleration.clone()
    pull[:, 0] -= 2 * velocity[:, 1]
    pull[:, 1] += 2 * velocity[:, 0]
    gradient = torch.cat([-pull, velocity], 1) / velocity.norm(dim=1, keepdim=True).clamp(min=1e-3)
    sizes = torch.cat([part.norm(dim=1, keepdim=True).expand_as(part) for part in gradient.chunk(2, 1)], 1)
    noise = log_uniform(y[:, :1], *_STEERING_NOISE, generator) * sizes * normal(gradient, generator)
    rises = _energy(transfer.mu, transfer.target) > _energy(transfer.mu, transfer.departure)
    return (gradient + noise) * log_uniform(y[:, :1], *_STEERING, generator) / transfer.exhaust_speed * (-1) ** rises


def _energy(mu: float, state: tuple[float, ...]) -> float:
    pull = (1 - mu) / math.dist(state[:3], (-mu, 0, 0)) + mu / math.dist(state[:3], (1 - mu, 0, 0))
    return (math.hypot(*state[3:]) ** 2 - math.hypot(*state[:2]) ** 2) / 2 - pull


def _bred(shooter: Shooter, side: int, parents: _Draws, count: int, generator: Generator) -> _Draws:
    """The parents, and offspring whose costates differ from theirs by anything from a little to a lot."""
    parts, rows = shooter.parts, torch.arange(max(count, len(parents)), device=shooter.device)
    draws = parents[rows % len(parents)]
    costates = draws.y[:, parts.costates]
    size = log_uniform(costates[:, :1], 1e-3, 0.3, generator) * (rows >= len(parents))[:, None]
    costates += size * costates.norm(dim=1, keepdim=True) * normal(costates, generator)
    return draws


def _flown(shooter: Shooter, side: int, starts: Tensor, spans: Tensor) -> Flown:
    # A flight that needs more steps than this has been caught by a body.
    integrator = Integrator(
        "dop853",
        1e-5,
        max_step=1.0,
        max_steps=200 + int(_STEPS * max(_LEAST_PACE, shooter.paces[side]) * float(spans.max())),
    )
    shooter.tally.add("flights", spans)
    return shooter.fly(starts, spans, integrator, backward=bool(side))


def _paired(shooter: Shooter, ends: list[Tensor], taken: Tensor, meeting: Meeting, count: int) -> tuple[Tensor, Tensor]:
    """Rows of the two clouds that are near each other, cheap, and unlike both `taken` and the pairs before them."""
    parts = shooter.parts
    scale = torch.ones_like(ends[0][0, parts.state])
    scale[parts.position] = _POSITION_WEIGHT
    ahead, behind, taken = (y[:, parts.state] * scale for y in (*ends, taken))
    spent = [shooter.transfer.exhaust_speed * end[:, parts.mass].log().abs() for end in ends]
    partner = likely_nearest_rows(behind, ahead)
    cost = (ahead - behind[partner]).norm(dim=1) + meeting.fuel_weight * (spent[0] + spent[1][partner])
    best = cost.argsort(stable=True)[: min(_CHOICE * count, 800)]
    middle = (ahead[best] + behind[partner[best]]) / 2
    apart = _APART * min(1.0, float(ahead.std(0, correction=0).norm()))
    is_near = (torch.cdist(middle, middle) < apart).cpu().numpy()
    is_free = (torch.cdist(middle, taken) >= apart).all(1).cpu().numpy()
    chosen: list[int] = []
    while len(chosen) < count and is_free.any():
        chosen.append(int(is_free.argmax()))
        is_free &= ~is_near[chosen[-1]]
        is_free[chosen[-1]] = False
    return best[chosen], partner[best[chosen]]
