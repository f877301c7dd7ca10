"""Periodic orbits by differential correction."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import root_scalar

from gpu_traj.problem.ballistic import OrbitError, drift, drift_with_stm, rates, secondary

_SEGMENTS = 8
_ALREADY_CLOSED = 1e-10
_ROUGHLY_CLOSED = 1e-2
_PHASES = 32 * _SEGMENTS
_OFF_AXIS = [1, 3, 5]  # y, vx and vz vanish where a symmetric orbit crosses the x-z plane


@dataclass(frozen=True)
class ClosedOrbit:
    mu: float
    state: np.ndarray  # barycentric
    period: float
    nodes: np.ndarray  # [_SEGMENTS, 6] from the secondary, evenly spaced in time


def traced(state: np.ndarray, period: float, mu: float) -> ClosedOrbit:
    return ClosedOrbit(mu, state, period, _points(state, period, mu, _SEGMENTS))


def _points(state: np.ndarray, period: float, mu: float, count: int) -> np.ndarray:
    """Half a period is flown each way, which halves the growth of an unstable orbit's error."""
    start, times = state - secondary(mu), np.arange(count // 2 + 1) * (period / count)
    ahead = drift(start, times[-1], mu, t_eval=times).y.T
    behind = drift(start, -times[-1], mu, t_eval=-times).y.T
    return np.concatenate([ahead[:-1], behind[:0:-1]])


def close(guess: ClosedOrbit) -> ClosedOrbit:
    """The periodic orbit near a guess, by multiple shooting that moves the first state least.

    Symmetry and planarity that the guess has exactly are kept. A poor guess gets a rough try first, which refuses a
    hopeless one sooner. Its result is not used: a stored run's orbits are closed again on opening, and must not move.
    """
    ends = np.array([drift(node, guess.period / _SEGMENTS, guess.mu).y[:, -1] for node in guess.nodes])
    if np.linalg.norm(ends - np.roll(guess.nodes, -1, axis=0)) > _ROUGHLY_CLOSED:
        _shot(guess, rough=True)
    return _shot(guess, rough=False)


def _shot(guess: ClosedOrbit, rough: bool) -> ClosedOrbit:
    mu, nodes, period = guess.mu, guess.nodes.copy(), guess.period
    freedom = np.ones(nodes.shape)
    freedom[0] = 0.02
    if not nodes[0, _OFF_AXIS].any():
        freedom[0, _OFF_AXIS] = 0.0
    if not nodes[0, [2, 5]].any():
        freedom[:, [2, 5]] = 0.0
    weights = np.append(freedom, 0.1)
    following = np.roll(np.eye(nodes.size), 6, axis=1)

    previous = np.inf
    for iteration in range(25):
        ends, stms = drift_with_stm(nodes, period / _SEGMENTS, mu, rough)
        gaps = (ends - np.roll(nodes, -1, axis=0)).ravel()
        gap = float(np.linalg.norm(gaps))
        if iteration == 0 and gap < _ALREADY_CLOSED:
            return guess
        if gap < (_ROUGHLY_CLOSED if rough else 1e-14) or _ALREADY_CLOSED > gap > 0.1 * previous:
            return ClosedOrbit(mu, nodes[0] + secondary(mu), period, nodes)
        previous = gap

        slopes = np.column_stack([-following, rates(ends, mu).ravel() / _SEGMENTS])
        for k, stm in enumerate(stms):
            slopes[6 * k : 6 * k + 6, 6 * k : 6 * k + 6] += stm
        # The Jacobi integral makes one equation redundant at the solution; the damping absorbs that.
        u, singular, vt = np.linalg.svd(slopes * weights, full_matrices=False)
        step = -weights * (vt.T @ (singular / (singular**2 + (0.01 * gap) ** 2 + 1e-16) * (u.T @ gaps)))
        step *= min(1.0, 0.1 / np.abs(step).max())
        nodes += step[:-1].reshape(nodes.shape)
        period += float(step[-1])
        if not 0.5 * guess.period < period < 2.0 * guess.period:
            break
    raise OrbitError(f"differential correction left a gap of {gap:.1e}")


def continued(orbit: ClosedOrbit, mu: float) -> ClosedOrbit:
    """The orbit that this one becomes as the mass ratio changes."""
    steps = int(np.ceil(abs(np.log(mu / orbit.mu)) / 0.1))
    for next_mu in [*np.geomspace(orbit.mu, mu, steps + 1)[1:-1], mu][:steps]:
        orbit = close(ClosedOrbit(next_mu, orbit.nodes[0] + secondary(next_mu), orbit.period, orbit.nodes))
    return orbit


def between(start: ClosedOrbit, end: ClosedOrbit, alpha: float, mu: float) -> ClosedOrbit:
    """The periodic orbit nearest to a blend of two others.

    Their states may lie at different phases. Like phases are blended, and the state then moves its share
    of the way round.
    """
    points = _points(end.state, end.period, end.mu, _PHASES)
    starts = (np.arange(_PHASES)[:, None] + np.arange(0, _PHASES, _PHASES // _SEGMENTS)) % _PHASES
    like_start = int(np.linalg.norm(points[starts] - start.nodes, axis=(1, 2)).argmin())
    nodes = start.nodes + alpha * (points[starts[like_start]] - start.nodes)
    orbit = close(ClosedOrbit(mu, nodes[0] + secondary(mu), start.period + alpha * (end.period - start.period), nodes))
    lead = 0.5 - (like_start / _PHASES + 0.5) % 1  # of the end's state, in periods, the shorter way round
    if not lead:
        return orbit
    return traced(drift(orbit.nodes[0], alpha * lead * orbit.period, mu).y[:, -1] + secondary(mu), orbit.period, mu)


def distant_retrograde(crossing: float, mu: float) -> tuple[np.ndarray, float]:
    """The far-side state and period of the DRO that cuts the x-axis `crossing` short of the secondary."""

    def axis(_: float, state: np.ndarray) -> float:
        return float(state[1])

    event: Any = axis
    event.terminal, event.direction = True, -1

    def far_side(speed: float) -> tuple[np.ndarray, float]:
        arc = drift(np.array([-crossing, 0.0, 0.0, 0.0, speed, 0.0]), 3 * np.pi, mu, events=event)
        if not arc.t_events[0].size:
            raise OrbitError("no distant retrograde orbit crosses there")
        return arc.y_events[0][0], float(arc.t_events[0][0])

    # This tends to the speed of a circle round the secondary close in, and of an ellipse round the primary far out.
    guess = crossing + np.hypot(np.sqrt((1 + crossing) / (1 - crossing)) - 1, np.sqrt(mu / crossing))
    found = root_scalar(lambda speed: far_side(speed)[0][3], x0=guess, x1=1.001 * guess, xtol=1e-13 * guess)
    state, half_period = far_side(found.root)
    if abs(state[3]) > 1e-11 or state[0] < 0:
        raise OrbitError("no distant retrograde orbit crosses there")
    state[_OFF_AXIS] = 0.0
    return state + secondary(mu), 2 * half_period
