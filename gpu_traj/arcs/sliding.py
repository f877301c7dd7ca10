"""Taking a Newton step on routes.

Passing a place a little sooner or later is the commonest change, and on a curved path the least linear one. So the
part of a step that lies along the flight is flown and not added.
"""

from dataclasses import replace

import torch
from torch import Tensor

from gpu_traj.algebra import dot
from gpu_traj.arcs.routes import Move, Routes
from gpu_traj.arcs.shooting import Shooter
from gpu_traj.engine.contract import Integrator

_LONGEST_SLIDE = 1.0


def slid(shooter: Shooter, routes: Routes, step: Move, integrator: Integrator, smoothing: Tensor | None) -> Routes:
    """Take a step by which the nodes keep their times, and fly to their new places."""
    if shooter.is_tame or step.shares.shape[1]:  # there are no inner nodes, or the spans have taken that part
        return routes.moved(step)
    rate = shooter.fly(routes.nodes, torch.zeros_like(routes.nodes[..., 0]), integrator, smoothing).rate
    delay = dot(shooter.clock(routes.nodes, rate), step.nodes[..., routes.parts.state])[..., 0]
    delay[:, 0], delay[:, -1] = step.phases.unbind(1)  # so that the costates at a free end turn with its orbit
    is_flown = torch.nn.functional.pad(routes.shares > 0, (0, 1), value=True)
    delay = (delay * is_flown).nan_to_num(0.0).clamp(-_LONGEST_SLIDE, _LONGEST_SLIDE)
    moved = routes.moved(step)
    ahead = shooter.fly(moved.nodes - rate * delay[..., None], delay.clamp(min=0), integrator, smoothing).y
    return replace(moved, nodes=shooter.fly(ahead, (-delay).clamp(min=0), integrator, smoothing, backward=True).y)
