"""The history of one transfer."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpu_traj.engine.contract import Integrator
from gpu_traj.engine.dynamics import LAMBDA_V, dynamics_of
from gpu_traj.problem import Transfer
from gpu_traj.scoring.evaluator import Evaluator
from gpu_traj.scoring.solutions import Solutions


@dataclass(frozen=True)
class Trajectory:
    """Natural units in the rotating barycentric frame. The times include every switch, with the new throttle."""

    transfer: Transfer
    solution: Solutions  # one row
    time: Tensor  # [N]
    state: Tensor  # [N, 6]
    mass: Tensor  # [N], of the initial mass
    thrust: Tensor  # [N, 3]
    throttle: Tensor  # [N], 0 or 1
    switching: Tensor  # [N], S
    switch_times: Tensor

    def si(self) -> dict[str, Tensor]:
        """The same in seconds, metres, kilograms and newtons."""
        units = self.transfer
        return {
            "time_s": self.time * units.time_s,
            "position_m": self.state[:, :3] * (1000 * units.distance_km),
            "velocity_m_s": self.state[:, 3:] * units.speed_m_s,
            "mass_kg": self.mass * units.mass_kg,
            "thrust_n": self.thrust * (units.mass_kg * units.speed_m_s / units.time_s),
            "switch_times_s": self.switch_times * units.time_s,
        }


def trace(evaluator: Evaluator, solution: Solutions, points: int = 2000) -> Trajectory:
    """Every point is flown from the departure, so none is interpolated."""
    transfer, end = evaluator.transfer, solution.shooting_time
    integrator = replace(Integrator("dop853", 1e-14), max_steps=4 * evaluator.integrator.max_steps)
    switch_times = evaluator.engine.fly(
        transfer, integrator, solution.costates, end, "none", int(solution.switches) + 4
    ).switch_times[0]
    switch_times = switch_times[switch_times < end - 1e-7]  # many transfers arrive just as a burn ends

    grid = end * torch.linspace(
        0, 1, max(points, math.ceil(min(float(end), 1000) * 40)), dtype=end.dtype, device=end.device
    )
    time = torch.cat([grid, switch_times]).unique()
    flown = evaluator.engine.fly(transfer, integrator, solution.costates.expand(len(time), -1), time)
    dynamics = dynamics_of(transfer, time.device)
    starts_on = (dynamics.starting_thrust(dynamics.start(solution.costates)) > 0).long()[0]
    throttle = ((starts_on + torch.searchsorted(switch_times, time, right=True)) % 2).double()
    direction = -torch.nn.functional.normalize(flown.y[:, LAMBDA_V], dim=1)
    thrust = transfer.thrust * throttle[:, None] * direction + 0.0
    switching = dynamics.switching(flown.y, flown.rate)[0][:, 0]
    return Trajectory(
        transfer, solution, time, flown.y[:, :6], flown.y[:, 6], thrust, throttle, switching, switch_times
    )
