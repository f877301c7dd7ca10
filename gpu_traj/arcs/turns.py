"""How many turns a transfer can make, and whether they are stable ones."""

from dataclasses import replace

import torch

from gpu_traj.arcs.shooting import LONG, Shooter, growth_rate

_SAMPLES = 64
_MANY_RADIANS = 100.0  # about sixteen turns
_STABLE = 0.1  # the most that an error may grow on a tame coast, as an exponent for each radian


def is_tame(shooter: Shooter) -> bool:
    """Whether a coast from either end makes many turns in the time allowed, and is stable all the while.

    Such a transfer is a slow spiral between stable orbits, which single shooting finds and holds best.
    """
    transfer, parts = shooter.transfer, shooter.parts
    free = replace(shooter, transfer=replace(transfer, primary_radius=0.0, secondary_radius=0.0))
    starts = torch.zeros(2, parts.size, dtype=torch.float64, device=shooter.device)
    for side in (0, 1):
        starts[side, parts.state] = shooter.end_state(side, starts[:1, 0] * 0)[0][0]
    starts[:, parts.mass], starts[:, -1] = 1.0, -1.0
    integrator = replace(LONG, tolerance=1e-8, max_step=1.0)
    times = (torch.linspace(0, 1, _SAMPLES).to(starts) * transfer.max_shooting_time).expand(2, -1)
    positions = free.fly(starts[:, None], times, integrator).y[..., parts.position]
    radians = growth_rate(transfer.mu, positions).median(1).values * transfer.max_shooting_time
    if not (radians > _MANY_RADIANS).all():
        return False
    stm = free.fly(starts, times[:, -1], integrator, stm=True).sensitivity[:, parts.state, parts.state]
    return bool((stm.abs().amax((1, 2)).log() < _STABLE * radians).all())
