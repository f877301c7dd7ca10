"""A problem as a function of the homotopy parameter."""

import logging
import math
from typing import Any

import numpy as np

from gpu_traj.errors import InputError
from gpu_traj.limits import LONGEST_TIME
from gpu_traj.problem.ballistic import OrbitError
from gpu_traj.problem.orbits import ClosedOrbit, between, close, continued, distant_retrograde, traced
from gpu_traj.problem.schema import Alternatives, End, Orbit, ProblemFile, Search
from gpu_traj.problem.transfer import SECONDS_PER_DAY, Transfer

log = logging.getLogger(__name__)

STANDARD_GRAVITY = 9.80665
# A typed state that moves further than this, or than this share of the orbit's size, has found some other orbit.
_LARGEST_MOVE, _LARGEST_RELATIVE_MOVE = 0.02, 0.1
_LARGEST_PERIOD_CHANGE = 0.05


class Problem:
    """A family of transfers. Every number runs linearly from the file's value at alpha = 0 to `[end]`'s at 1."""

    def __init__(self, definition: ProblemFile, source: str) -> None:
        self.definition = definition
        self._source = source
        self._transfers: dict[float, Transfer] = {}
        self._closed: dict[tuple[Orbit, float], ClosedOrbit] = {}
        self.at(0.0)
        self.at(1.0 if self.has_homotopy else 0.0)

    @property
    def name(self) -> str:
        return self.definition.name or "problem"

    @property
    def has_homotopy(self) -> bool:
        return self.definition.end is not None

    @property
    def planar(self) -> bool:
        return self.at(0.0).planar and self.at(1.0).planar

    def at(self, alpha: float) -> Transfer:
        """The transfer at this alpha, with its orbits closed. Outside 0 to 1 the numbers are extrapolated."""
        alpha = float(alpha) + 0.0
        if not math.isfinite(alpha):
            raise InputError(f"alpha should be a finite number, not {alpha}")
        if alpha not in self._transfers:
            try:
                self._transfers[alpha] = self._transfer(alpha)
            except InputError as error:
                raise InputError(f"{self._source}: {f'at alpha = {alpha:g}, ' if alpha else ''}{error}") from None
        return self._transfers[alpha]

    def _transfer(self, alpha: float) -> Transfer:
        file, end = self.definition, self.definition.end or End()
        system = self._system(alpha)
        mu, distance_km, time_s = (_required(system, "system", key) for key in ("mu", "distance_km", "time_s"))
        if mu > 0.5:
            raise InputError(f"system.mu = {mu:g} should be in (0, 0.5]")
        craft = _blend(file.spacecraft, end.spacecraft, alpha)
        mass_kg, dry_mass_kg = _required(craft, "spacecraft", "mass_kg"), craft.get("dry_mass_kg", 0.0)
        if not 0 <= dry_mass_kg < mass_kg:
            raise InputError(
                f"spacecraft.dry_mass_kg = {dry_mass_kg:g} should be from 0 to below mass_kg = {mass_kg:g}"
            )
        speed = 1000.0 * distance_km / time_s
        search = _blend(Search(**file.search.model_dump(exclude={"act"})), end.search, alpha)
        shortest, longest = _flight_times(search, SECONDS_PER_DAY / time_s)

        altitude = system.get("min_altitude_km", 0.0)
        radii_km = [system.get(f"{body}_radius_km", 0.0) for body in ("primary", "secondary")]
        if altitude and not any(radii_km):
            raise InputError("system.min_altitude_km needs secondary_radius_km, primary_radius_km or a named system")
        radii = [(radius + altitude) / distance_km if radius > 0 else 0.0 for radius in radii_km]
        for key in ("departure", "target"):
            _check_outside(getattr(file, key).state if alpha == 0 else None, key, mu, radii, distance_km)
        departure, departure_period = self._orbit("departure", alpha, mu)
        target, target_period = self._orbit("target", alpha, mu)
        _check_outside(departure, "departure", mu, radii, distance_km)
        _check_outside(target, "target", mu, radii, distance_km)
        free_departure = self._is_free("departure", departure_period, default=False)
        free_target = self._is_free("target", target_period, default=target_period is not None)
        return Transfer(
            alpha=alpha,
            mu=mu,
            thrust=_either(craft, "spacecraft", "thrust", "thrust_n", time_s / (mass_kg * speed)),
            exhaust_speed=_either(craft, "spacecraft", "exhaust_speed", "isp_s", STANDARD_GRAVITY / speed),
            dry_mass=dry_mass_kg / mass_kg,
            primary_radius=radii[0],
            secondary_radius=radii[1],
            departure=departure,
            departure_period=departure_period,
            target=target,
            target_period=target_period if free_target else None,
            max_shooting_time=longest,
            distance_km=distance_km,
            time_s=time_s,
            mass_kg=mass_kg,
            min_shooting_time=shortest,
            free_departure=free_departure,
            fixed_target_period=None if free_target else target_period,
        )

    def _is_free(self, key: str, period: float | None, default: bool) -> bool:
        """Whether the transfer may use any point of this end's orbit."""
        start, end = getattr(self.definition, key), getattr(self.definition.end or End(), key)
        is_free = start.phase == "free" if start.phase else default
        if end and end.phase and (end.phase == "free") != is_free:
            raise InputError(f"end.{key}.phase cannot differ from {key}.phase; give it under [{key}] alone")
        if is_free and period is None:
            raise InputError(f'{key}.phase = "free" needs an orbit to move along; give {key}.period too')
        return is_free

    def _system(self, alpha: float) -> dict[str, float]:
        return _blend(self.definition.system, (self.definition.end or End()).system, alpha)

    def _orbit(self, key: str, alpha: float, mu: float) -> tuple[tuple[float, ...], float | None]:
        start: Orbit = getattr(self.definition, key)
        end: Orbit | None = getattr(self.definition.end or End(), key)
        for name, orbit in ((key, start), (f"end.{key}", end or start)):
            others = orbit.given().keys() - {"state", "period", "dro_crossing", "phase"}
            if not (orbit.state or orbit.dro_crossing) or others:
                raise InputError(
                    f"{name}: give state (with period for an orbit), dro_crossing, or catalogue with a choice"
                )
        try:
            state, period = self._blended_orbit(key, start, end, alpha, mu)
        except OrbitError as error:
            raise InputError(f"the {key} orbit does not close: {error}. Check its state and period, and mu") from None
        return tuple(float(x) for x in state), period

    def _blended_orbit(
        self, key: str, start: Orbit, end: Orbit | None, alpha: float, mu: float
    ) -> tuple[np.ndarray, float | None]:
        last = end or start
        if start.dro_crossing and last.dro_crossing:
            crossing = _line(start.dro_crossing, last.dro_crossing, alpha)
            if not 0 < crossing < 1:
                raise InputError(f"{key}.dro_crossing = {crossing:g} should be between 0 and 1")
            orbit = self._closed_orbit(Orbit(dro_crossing=crossing), key, alpha)
            return orbit.state, orbit.period
        if not (start.period or start.dro_crossing or last.period or last.dro_crossing):
            return _line(np.array(start.state), np.array(last.state), alpha), None
        if not ((start.period or start.dro_crossing) and (last.period or last.dro_crossing)):
            raise InputError(f"{key} and end.{key} should both have a period, or neither")

        orbit = self._closed_orbit(start, key, 0.0)
        if end is None or alpha == 0:
            orbit = continued(orbit, mu)
        else:
            final = self._closed_orbit(end, f"end.{key}", 1.0)
            try:
                orbit = final if alpha == 1 else between(orbit, final, alpha, mu)
            except OrbitError as error:
                raise InputError(
                    f"no periodic orbit lies between {key} and end.{key} ({error}). They should be of one family"
                ) from None
        return orbit.state, orbit.period

    def _closed_orbit(self, typed: Orbit, key: str, alpha: float) -> ClosedOrbit:
        system = self._system(alpha)
        mu = system["mu"]
        if (typed, mu) not in self._closed:
            crossing = typed.dro_crossing
            closed = traced(*distant_retrograde(crossing, mu), mu) if crossing else _corrected(typed, key, system)
            self._closed[typed, mu] = closed
        return self._closed[typed, mu]


def _corrected(typed: Orbit, key: str, system: dict[str, float]) -> ClosedOrbit:
    guess = traced(np.array(typed.state), typed.period or 0.0, system["mu"])
    orbit = close(guess)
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


def _line(start: Any, end: Any, alpha: float) -> Any:
    return end if alpha == 1 else start + alpha * (end - start)


def _blend(start: Alternatives, end: Alternatives | None, alpha: float) -> dict[str, float]:
    """A table's numbers at alpha. Of two ways to give one number, each contributes its share."""
    first, last = start.given(), start.changed_by(end).given()
    keys = (first.keys() | last.keys()) - {"name"}
    return {key: _line(first.get(key, 0.0), last.get(key, 0.0), alpha) for key in keys}


def _required(numbers: dict[str, float], table: str, key: str) -> float:
    if key not in numbers:
        raise InputError(f"{table}.{key} is missing")
    if numbers[key] <= 0:
        raise InputError(f"{table}.{key} = {numbers[key]:g} should be greater than 0")
    return numbers[key]


def _either(numbers: dict[str, float], table: str, natural: str, physical: str, factor: float) -> float:
    """In natural units, a quantity that the file may give in those or in physical ones."""
    if natural not in numbers and physical not in numbers:
        raise InputError(f"{table}.{physical} is missing (or {natural}, in natural units)")
    value = numbers.get(natural, 0.0) + factor * numbers.get(physical, 0.0)
    if value <= 0:
        raise InputError(f"{table}.{physical if physical in numbers else natural} should be greater than 0")
    return value


def _flight_times(search: dict[str, float], day: float) -> tuple[float, float]:
    """The shortest and the longest flight allowed, in natural units."""
    if not search.keys() & {"flight_days", "max_flight_days", "max_shooting_time"}:
        raise InputError("search.max_flight_days is missing (or flight_days, or max_shooting_time in natural units)")
    exact = search.get("flight_days", 0.0)
    days = search | {"max_flight_days": search.get("max_flight_days", 0.0) + exact}
    longest = _either(days, "search", "max_shooting_time", "max_flight_days", day)
    shortest = day * max(search.get("min_flight_days", 0.0) + exact, 0.0)
    if longest > LONGEST_TIME:
        raise InputError(f"search: the longest flight is {longest:g} time units, and the limit is {LONGEST_TIME:g}")
    if shortest > longest:
        raise InputError(
            f"search.min_flight_days = {shortest / day:g} is past the longest flight, {longest / day:g} days"
        )
    return shortest, longest


def _check_outside(
    state: tuple[float, ...] | None, key: str, mu: float, radii: list[float], distance_km: float
) -> None:
    for body, x, radius in zip(("primary", "secondary"), (-mu, 1.0 - mu), radii, strict=True):
        if state and (distance := math.dist(state[:3], (x, 0.0, 0.0))) <= max(radius, 1e-9):
            raise InputError(
                f"{key}.state is inside the {body}: {distance * distance_km:.6g} km from its centre, "
                f"where its radius with any minimum altitude is {radius * distance_km:.6g} km"
            )
