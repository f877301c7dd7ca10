"""The departure and the target as functions of alpha."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_traj.errors import InputError
from gpu_traj.orbits.blending import between, continued
from gpu_traj.orbits.dro_crossing import distant_retrograde
from gpu_traj.orbits.orbit import ClosedOrbit, Corrector
from gpu_traj.problem.ballistic import OrbitError
from gpu_traj.problem.record import KEYS, Known, StateAndPeriod
from gpu_traj.problem.schema import End, Orbit, ProblemFile

log = logging.getLogger(__name__)

# A typed state that moves further than this, or than this share of the orbit's size, has found some other orbit.
_LARGEST_MOVE, _LARGEST_RELATIVE_MOVE = 0.02, 0.1
_LARGEST_PERIOD_CHANGE = 0.05


def line(start: Any, end: Any, alpha: float) -> Any:
    """Interpolates, and gives each end exactly."""
    return end if alpha == 1 else start + alpha * (end - start)


class Ends:
    """Closes each orbit once. `system` gives the numbers of [system] at an alpha."""

    def __init__(
        self, definition: ProblemFile, system: Callable[[float], dict[str, float]], corrector: Corrector, known: Known
    ) -> None:
        self.known, self._stored = known, set(known)
        self._definition, self._system, self._corrector = definition, system, corrector
        self._closed: dict[tuple[Orbit, float], ClosedOrbit] = {}

    def at(self, alpha: float) -> tuple[StateAndPeriod, ...]:
        """Gives the departure and the target."""
        if alpha not in self.known:
            self.known[alpha] = tuple(self._end(key, alpha) for key in KEYS)
        return self.known[alpha]

    def _end(self, key: str, alpha: float) -> StateAndPeriod:
        start: Orbit = getattr(self._definition, key)
        end: Orbit | None = getattr(self._definition.end or End(), key)
        for name, orbit in ((key, start), (f"end.{key}", end or start)):
            others = orbit.given().keys() - {"state", "period", "dro_crossing", "phase"}
            if not (orbit.state or orbit.dro_crossing) or others:
                raise InputError(
                    f"{name}: give state (with period for an orbit), dro_crossing, or catalogue with a choice"
                )
        try:
            state, period = self._blended(key, start, end, alpha)
        except OrbitError as error:
            raise InputError(f"the {key} orbit does not close: {error}. Check its state and period, and mu") from None
        return tuple(float(x) for x in state), period

    def _blended(self, key: str, start: Orbit, end: Orbit | None, alpha: float) -> tuple[np.ndarray, float | None]:
        last, mu = end or start, self._system(alpha)["mu"]
        if start.dro_crossing and last.dro_crossing:
            crossing = line(start.dro_crossing, last.dro_crossing, alpha)
            if not 0 < crossing < 1:
                raise InputError(f"{key}.dro_crossing = {crossing:g} should be between 0 and 1")
            return distant_retrograde(crossing, mu)
        if not (start.period or start.dro_crossing or last.period or last.dro_crossing):
            return line(np.array(start.state), np.array(last.state), alpha), None
        if not ((start.period or start.dro_crossing) and (last.period or last.dro_crossing)):
            raise InputError(f"{key} and end.{key} should both have a period, or neither")

        orbit = self._closed_orbit(start, key, 0.0)
        if end is None or alpha == 0:
            orbit = continued(self._corrector, orbit, mu)
        else:
            final = self._closed_orbit(end, f"end.{key}", 1.0)
            try:
                orbit = final if alpha == 1 else between(self._corrector, orbit, final, alpha, mu)
            except OrbitError as error:
                raise InputError(
                    f"no periodic orbit lies between {key} and end.{key} ({error}). They should be of one family"
                ) from None
        return orbit.state, orbit.period

    def _closed_orbit(self, typed: Orbit, key: str, alpha: float) -> ClosedOrbit:
        system = self._system(alpha)
        mu = system["mu"]
        if (typed, mu) not in self._closed:
            if alpha in self._stored:  # other alphas start from the stored orbit, and so stay on its branch
                state, period = self.known[alpha][KEYS.index(key.removeprefix("end."))]
                closed = self._corrector.traced(np.array(state), period or 0.0, mu)
            elif typed.dro_crossing:
                closed = self._corrector.traced(*distant_retrograde(typed.dro_crossing, mu), mu)
            else:
                closed = _corrected(self._corrector, typed, key, system)
            self._closed[typed, mu] = closed
        return self._closed[typed, mu]


def _corrected(corrector: Corrector, typed: Orbit, key: str, system: dict[str, float]) -> ClosedOrbit:
    guess = corrector.traced(np.array(typed.state), typed.period or 0.0, system["mu"])
    orbit = corrector.close(guess)
    move, change = float(np.linalg.norm(orbit.state - guess.state)), orbit.period - guess.period
    size = float(np.linalg.norm(np.ptp(orbit.nodes, axis=0)))
    if size < max(min(move, _LARGEST_MOVE), 1e-9):
        raise OrbitError("it shrinks to an equilibrium point, which is a state without a period")
    if move > min(_LARGEST_MOVE, _LARGEST_RELATIVE_MOVE * size) or abs(change) > _LARGEST_PERIOD_CHANGE * guess.period:
        raise OrbitError(f"the nearest periodic orbit is {move:.2g} away and has period {orbit.period:.6g}")
    if orbit is not guess:
        km, km_s = np.linalg.norm((orbit.state - guess.state).reshape(2, 3), axis=1) * system["distance_km"]
        log.warning(
            "%s: closing the orbit moved its state by %.1e (%.4g km, %.3g m/s) and its period by %+.1e.",
            *(key, move, km, 1000 * km_s / system["time_s"], change),
        )
    return orbit
