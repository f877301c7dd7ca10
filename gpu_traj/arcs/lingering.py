"""Starts that are known transfers with a longer or a shorter stay beside one of their ends.

Tracing cannot find these: once a transfer has arrived and coasts on, more time changes nothing nearby. Yet a turn later
there is often a cheaper place for its last burn. And a transfer that was found with such a stay has a faster twin.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from gpu_traj.arcs.placing import clipped, placed
from gpu_traj.arcs.routes import Routes
from gpu_traj.arcs.shooting import Shooter

_NODES_PER_TIME = 4
_LOOKS, _MOST_CUT, _LEAST_CUT = 128, 0.7, 0.08  # along a route; the last two are shares of its time
_EVERY = 4  # nodes of an orbit's table


def lingered(shooter: Shooter, routes: Routes, side: int, time: Tensor) -> Routes:
    """Lengthen smooth routes to the flight times `time` [B], by a coast along the departure (0) or the target (1)."""
    if not len(routes):
        return routes
    parts, extra = routes.parts, time - routes.time
    count = math.ceil(float(extra.max()) * max(_NODES_PER_TIME, shooter.paces[side]))
    outward = extra[:, None] * torch.arange(1, count + 1).to(time) / count
    along = routes.phases[:, side, None] + (outward if side else -outward)
    coast, phases = routes.nodes[:, -side, None].repeat(1, count, 1), routes.phases.clone()
    coast[..., parts.state] = shooter.end_state(side, along.flatten())[0].unflatten(0, along.shape)
    coast[..., parts.costates], phases[:, side] = 0.0, along[:, -1]
    longer = replace(routes.continued(side, coast, extra), time=time, phases=phases)
    longer.nodes[..., parts.costates] *= ((longer.node_times < routes.time[:, None] * (1 - 1e-12)) | (not side))[
        ..., None
    ]
    return placed(shooter, longer, shooter.smoothing(longer))


def hastened(shooter: Shooter, routes: Routes, side: int, reach: Tensor) -> Routes:
    """Cut from smooth routes all the time at one end after which they are still within `reach` [B] of that end.

    Those with little to cut are left out.
    """
    end, smoothing = shooter.ends[side], shooter.smoothing(routes)
    cuts = routes.time[:, None] * torch.linspace(0, _MOST_CUT, _LOOKS).to(routes.time)
    y = shooter.states_at(routes, routes.time[:, None] - cuts if side else cuts, shooter.rough, smoothing)
    orbit = shooter.end_state(side, end.times[::_EVERY])[0]
    distance, nearest = torch.cdist(y[..., routes.parts.state], orbit.expand(len(routes), -1, -1)).min(2)
    last = torch.where(distance < reach[:, None], cuts, 0.0).argmax(1, keepdim=True)
    cut = cuts.gather(1, last)
    shorter = clipped(shooter, routes, torch.cat([cut * (1 - side), cut * side], 1), shooter.rough, smoothing)
    shorter.phases[:, side] = end.times[::_EVERY][nearest.gather(1, last)[:, 0]]
    return shorter[(cut[:, 0] > _LEAST_CUT * routes.time) & (shorter.time > shooter.transfer.min_shooting_time)]
