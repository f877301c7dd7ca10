"""The adjoint control transformation (ACT): costates as the first moments of the control.

The coordinates are (angle, its rate, S, its rate), followed for six costates by (elevation, its rate).
The angle runs clockwise from the velocity to the thrust, so pi brakes, and the elevation lifts the
thrust out of the plane of the velocity and its horizontal normal. Both rates are relative to that
frame as gravity alone turns it, which keeps the map smooth across S = 0.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from gpu_traj.engine.contract import narrowed, spatial
from gpu_traj.problem import Transfer, ballistic

ANGLE, ANGLE_RATE, SWITCHING, SWITCHING_RATE = range(4)


def to_costates(transfer: Transfer, act: Tensor) -> Tensor:
    angle, angle_rate, S, S_rate, elevation, elevation_rate = torch.nn.functional.pad(act, (0, 6 - act.shape[1])).T[
        ..., None
    ]
    frame, turning, H = _frame(transfer, act.device)
    u, by_angle, by_elevation = _directions(angle, elevation)
    u_rate = (angle_rate * elevation.cos() * by_angle + elevation_rate * by_elevation) @ frame + u @ turning
    primer = S + 1 / transfer.exhaust_speed
    lambda_v = -primer * (u @ frame)
    lambda_v_rate = -(S_rate + _burn(transfer, S)) * (u @ frame) - primer * u_rate
    return narrowed(torch.cat([-lambda_v_rate - lambda_v @ H, lambda_v], 1), act.shape[1])


def from_costates(transfer: Transfer, costates: Tensor, centre: Tensor | float = math.pi) -> Tensor:
    """Convert costates to ACT coordinates, with angles within pi of `centre`."""
    lambda_r, lambda_v = spatial(costates).split(3, 1)
    frame, turning, H = _frame(transfer, costates.device)
    primer = lambda_v.norm(dim=1, keepdim=True)
    thrust = -lambda_v / primer
    u = thrust @ frame.T
    angle = (torch.atan2(-u[:, 1:2], u[:, :1]) - centre + math.pi).remainder(2 * math.pi) + centre - math.pi
    elevation = u[:, 2:].clamp(-1, 1).asin()

    lambda_v_rate = -lambda_r - lambda_v @ H
    growth = -(lambda_v_rate * thrust).sum(1, keepdim=True)
    swing = (-(lambda_v_rate + growth * thrust) / primer - u @ turning) @ frame.T
    _, by_angle, by_elevation = _directions(angle, elevation)
    angle_rate = (swing * by_angle).sum(1, keepdim=True) / elevation.cos()
    S = primer - 1 / transfer.exhaust_speed
    parts = [angle, angle_rate, S, growth - _burn(transfer, S), elevation, (swing * by_elevation).sum(1, keepdim=True)]
    return torch.cat(parts[: costates.shape[1]], 1)


def mean_angle(transfer: Transfer, costates: Tensor) -> Tensor:
    """The `centre` that keeps a population away from the angle's cut."""
    angle = from_costates(transfer, costates)[:, ANGLE]
    return torch.atan2(angle.sin().nansum(), angle.cos().nansum())


def carry(costates: Tensor, source: Transfer, destination: Transfer) -> Tensor:
    """The costates that start the same control in another problem. S is kept in units of 1 / c."""
    act = from_costates(source, costates)
    act[:, SWITCHING : SWITCHING_RATE + 1] *= source.exhaust_speed / destination.exhaust_speed
    return to_costates(destination, act)


def _burn(transfer: Transfer, S: Tensor) -> Tensor:
    """What the mass flow takes from the rate of S."""
    return S.clamp(min=0) * transfer.thrust / transfer.exhaust_speed


def _directions(angle: Tensor, elevation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """In the frame: the thrust, and the unit vectors along which the angle and the elevation move it."""
    cos, sin, level, lift = angle.cos(), angle.sin(), elevation.cos(), elevation.sin()
    return (
        torch.cat([level * cos, -level * sin, lift], 1),
        torch.cat([-sin, -cos, torch.zeros_like(sin)], 1),
        torch.cat([-lift * cos, lift * sin, level], 1),
    )


@lru_cache(maxsize=256)
def _frame(transfer: Transfer, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Rows along the velocity, to its left and above it; the rates of those rows; and H = dg/dv."""
    state = np.array(transfer.departure) - ballistic.secondary(transfer.mu)
    velocity, acceleration = state[3:], ballistic.rates(state, transfer.mu)[3:]
    frame, turning = np.eye(3), np.zeros((3, 3))  # a start with no heading keeps the axes
    if np.hypot(*velocity[:2]) > 1e-6:
        up = np.array([0.0, 0.0, 1.0])
        left, left_rate = np.cross(up, velocity), np.cross(up, acceleration)
        for row, (vector, rate) in enumerate([(velocity, acceleration), (left, left_rate)]):
            frame[row] = vector / np.linalg.norm(vector)
            turning[row] = (rate - frame[row] * (frame[row] @ rate)) / np.linalg.norm(vector)
        frame[2] = np.cross(frame[0], frame[1])
        turning[2] = np.cross(turning[0], frame[1]) + np.cross(frame[0], turning[1])
    H = ballistic.jacobian(state, transfer.mu)[3:, 3:]
    return torch.tensor(frame).to(device), torch.tensor(turning).to(device), torch.tensor(H).to(device)
