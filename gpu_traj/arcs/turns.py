"""How many turns a transfer can make, and whether they are stable ones."""

import math
from dataclasses import replace

import torch

from gpu_traj.arcs.shooting import LONG, Shooter

_MANY_RADIANS = 100.0  # about sixteen turns
_STABLE = 0.1  # the most that an error may grow on a tame coast, as an exponent for each radian


def is_tame(shooter: Shooter) -> bool:
    """Whether a coast from either end makes many turns in the time allowed, and is stable all the while.

    Such a transfer is a slow spiral between stable orbits, which single shooting finds and holds best.
    """
    transfer, state = shooter.transfer, shooter.parts.state
    starts = shooter.coasts
    times = torch.full_like(starts[:, 0], transfer.max_shooting_time)
    radians = times * times.new_tensor(shooter.paces)
    if not (radians > _MANY_RADIANS).all():
        return False
    pointlike = replace(shooter, transfer=replace(transfer, primary_radius=0.0, secondary_radius=0.0))
    stm = pointlike.fly(starts, times, replace(LONG, tolerance=1e-8), stm=True).sensitivity[:, state, state]
    return bool((stm.abs().amax((1, 2)).log() < _STABLE * radians).all())


def turns(shooter: Shooter) -> float:
    """Roughly the most turns that a transfer makes at its tighter end, before time is up or it could have escaped."""
    transfer, side = shooter.transfer, int(shooter.paces[1] > shooter.paces[0])
    position, pace = (transfer.departure, transfer.target)[side][:3], shooter.paces[side]
    pulls = {
        mass: mass / math.dist(position, (x, 0, 0)) ** 3
        for mass, x in ((1 - transfer.mu, -transfer.mu), (transfer.mu, 1 - transfer.mu))
    }
    speed = (max(pulls, key=pulls.__getitem__) * pace) ** (1 / 3)  # on the circle of that pace
    return pace * min(transfer.max_shooting_time, speed / transfer.thrust) / (2 * math.pi)
