"""Starts that are known transfers with a longer stay beside a free orbit.

Tracing cannot find these: once a transfer has arrived and coasts on, more time changes nothing nearby. Yet a turn later
there is often a cheaper place for its last burn.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from gpu_traj.arcs.placing import placed
from gpu_traj.arcs.routes import Routes
from gpu_traj.arcs.shooting import Shooter

_NODES_PER_TIME = 4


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
    return placed(shooter, longer, shooter.smoothing(longer))
