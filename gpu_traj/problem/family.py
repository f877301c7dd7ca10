"""A problem as a function of the homotopy parameter."""

import math
from typing import Any, Self

from gpu_traj.errors import InputError
from gpu_traj.limits import LONGEST_TIME
from gpu_traj.orbits.closing import KERNEL
from gpu_traj.orbits.orbit import Corrector
from gpu_traj.orbits.version_1 import VERSION_1
from gpu_traj.problem.ends import Ends, line
from gpu_traj.problem.figures import BODIES, lowest_km
from gpu_traj.problem.record import Known, read_record, record_of
from gpu_traj.problem.schema import Alternatives, End, ProblemFile, Search
from gpu_traj.problem.transfer import SECONDS_PER_DAY, Transfer

STANDARD_GRAVITY = 9.80665


class Problem:
    """A family of transfers. Every number runs linearly from the file's value at alpha = 0 to `[end]`'s at 1."""

    def __init__(
        self, definition: ProblemFile, source: str, corrector: Corrector = KERNEL, known: Known | None = None
    ) -> None:
        self.definition = definition
        self._source = source
        self._transfers: dict[float, Transfer] = {}
        self._ends = Ends(definition, self.system_at, corrector, known or {})
        self.at(0.0)
        self.at(1.0 if self.has_homotopy else 0.0)

    @classmethod
    def stored(cls, definition: ProblemFile, source: str, orbits: Any) -> Self:
        """Reopens a problem with the very orbits that `closed_orbits` gave. Those of other alphas are closed anew."""
        return cls(definition, source, known=read_record(orbits, source))

    @classmethod
    def of_version_1(cls, definition: ProblemFile, source: str) -> Self:
        """Reopens the problem of a run of format version 1, whose orbits are not stored but closed again."""
        return cls(definition, source, VERSION_1)

    def closed_orbits(self) -> list[dict[str, Any]]:
        """Gives both orbits at every alpha that was asked for or stored, in a form that JSON holds exactly."""
        return record_of(self._ends.known)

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
        system = self.system_at(alpha)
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

        radii = [lowest_km(body, system) / distance_km for body in BODIES]
        if system.get("min_altitude_km") and not any(radii):
            raise InputError("system.min_altitude_km needs secondary_radius_km, primary_radius_km or a named system")
        (departure, departure_period), (target, target_period) = self._ends.at(alpha)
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

    def system_at(self, alpha: float) -> dict[str, float]:
        """Gives the numbers of [system] at an alpha."""
        return _blend(self.definition.system, (self.definition.end or End()).system, alpha)


def _blend(start: Alternatives, end: Alternatives | None, alpha: float) -> dict[str, float]:
    """A table's numbers at alpha. Of two ways to give one number, each contributes its share."""
    first, last = start.given(), start.changed_by(end).given()
    keys = (first.keys() | last.keys()) - {"name"}
    return {key: line(first.get(key, 0.0), last.get(key, 0.0), alpha) for key in keys}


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
