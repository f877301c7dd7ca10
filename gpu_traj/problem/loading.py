"""From a problem file to a self-contained definition, with names and catalogue files written out."""

import logging
import math
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from gpu_traj.errors import InputError
from gpu_traj.inputs.document import nearest, normalised, read_toml, validated
from gpu_traj.problem import ballistic
from gpu_traj.problem.catalogue import Catalogue, read_catalogue
from gpu_traj.problem.family import Problem
from gpu_traj.problem.schema import End, Orbit, ProblemFile, System
from gpu_traj.problem.systems import SYSTEMS
from gpu_traj.problem.transfer import SECONDS_PER_DAY, Transfer

log = logging.getLogger(__name__)

BUILT_IN = Path(__file__).parent / "builtin"
_DICTIONARY = Path("problem")  # stands for the file in messages, and gives the default name
_SAME_SYSTEM = 0.02  # relative difference in mu; Sun-Earth with and without the Moon differ by 1.7%


def load(problem: str | PathLike[str] | Mapping[str, Any]) -> Problem:
    """Loads a built-in problem by name, a TOML file, or a dictionary with such a file's tables.

    A catalogue's path is relative to the file, or for a dictionary to the working directory.
    """
    if isinstance(problem, Mapping):
        return _loaded(normalised(problem, _DICTIONARY), _DICTIONARY)
    if not isinstance(problem, str | PathLike):
        raise InputError(f"a problem is a name, a path or a dictionary, not {type(problem).__name__}")
    path, names = Path(problem), [file.stem for file in BUILT_IN.glob("*.toml")]
    if not path.is_file() and str(problem) in names:
        path = BUILT_IN / f"{problem}.toml"
    elif not path.exists() and not path.suffix:
        raise InputError(f"{problem}: no such file or built-in problem; did you mean {nearest(str(problem), names)}?")
    return _loaded(read_toml(path), path)


def _loaded(tables: dict[str, Any], path: Path) -> Problem:
    file = validated(ProblemFile, tables, path)
    end = file.end or End()
    is_defined = file.system.given().keys() & {"name", "mu", "distance_km", "time_s"}
    system = _with_constants(file.system if is_defined else _system_of_catalogue(file, path).changed_by(file.system))
    end_system = _with_constants(end.system) if end.system else None
    start_parts = {key: _written_out(getattr(file, key), key, system, path) for key in ("departure", "target")}
    end_parts = {
        key: _written_out(
            _inheriting(getattr(end, key), getattr(file, key)), f"end.{key}", system.changed_by(end_system), path
        )
        for key in ("departure", "target")
        if getattr(end, key) and getattr(end, key).given()
    }
    end = end.model_copy(update={"system": end_system, "departure": None, "target": None} | end_parts)
    has_end = any(end.model_dump(exclude_none=True).values())
    changes = {"name": file.name or path.stem, "system": system, "end": end if has_end else None}
    loaded = Problem(file.model_copy(update=changes | start_parts), str(path))
    for alpha in (0.0, 1.0) if has_end else (0.0,):
        _warn_of_oddities(loaded.at(alpha))
    return loaded


def _warn_of_oddities(transfer: Transfer) -> None:
    """What can be solved, but is seldom meant."""
    place = f"at alpha = {transfer.alpha:g}, " if transfer.alpha else ""
    if math.dist(transfer.departure, transfer.target) < 1e-9:
        log.warning("%sthe departure is on the target already, so the best transfer takes no time and no fuel.", place)
    radii = {"primary": (-1.0, transfer.primary_radius), "secondary": (0.0, transfer.secondary_radius)}
    for key in ("departure", "target"):
        if not (period := getattr(transfer, f"{key}_period")) or not any(radius for _, radius in radii.values()):
            continue
        start = np.array(getattr(transfer, key)) - ballistic.secondary(transfer.mu)
        positions = ballistic.drift(start, period, transfer.mu).y[:3].T
        for body, (x, radius) in radii.items():
            if (lowest := np.linalg.norm(positions - (x, 0.0, 0.0), axis=1).min()) < radius:
                log.warning(
                    "%sthe %s orbit passes %.0f km from the %s's centre, inside its radius with any minimum altitude, "
                    "%.0f km. Transfers keep above that, but the orbit does not.",
                    *(place, key, lowest * transfer.distance_km, body, radius * transfer.distance_km),
                )


def _with_constants(system: System) -> System:
    return System.model_validate(SYSTEMS.get(system.name or "", {}) | system.given())


def _inheriting(end: Orbit, start: Orbit) -> Orbit:
    """`[end.target]` may give only another id, Jacobi constant or period within the same catalogue."""
    has_source = end.state or end.dro_crossing or end.catalogue
    return end if has_source else end.model_copy(update={"catalogue": start.catalogue})


def _catalogue(orbit: Orbit, path: Path) -> Catalogue:
    return read_catalogue(path.parent / Path(str(orbit.catalogue)).expanduser())


def _system_of_catalogue(file: ProblemFile, path: Path) -> System:
    orbit = file.departure if file.departure.catalogue else file.target
    catalogue = _catalogue(orbit, path) if orbit.catalogue else None
    if catalogue is None or not (catalogue.mu and catalogue.distance_km and catalogue.time_s):
        raise InputError(f"{path}: [system] is missing or incomplete; give its name, or mu, distance_km and time_s")
    log.info("[system] gives no name or mu, so mu and the units are those of %s.", catalogue.path.name)
    name = next(
        (name for name, known in SYSTEMS.items() if math.isclose(known["mu"], catalogue.mu, rel_tol=1e-3)), None
    )
    return System(name=name, mu=catalogue.mu, distance_km=catalogue.distance_km, time_s=catalogue.time_s)


def _written_out(orbit: Orbit, key: str, system: System, path: Path) -> Orbit:
    if orbit.period_days and system.time_s:  # the problem's days, as everywhere, and not the catalogue's
        period = orbit.period_days * SECONDS_PER_DAY / system.time_s
        orbit = validated(Orbit, orbit.given() | {"period": period, "period_days": None}, f"{path}: {key}.period_days")
    if orbit.catalogue is None:
        return orbit
    catalogue = _catalogue(orbit, path)
    chosen, description = catalogue.choose(orbit)
    log.info("%s: %s.", key, description)
    if catalogue.mu is None:
        log.warning("%s: %s gives no mass ratio; it is taken to be the problem's.", key, catalogue.path.name)
    elif system.mu and not math.isclose(catalogue.mu, system.mu, rel_tol=_SAME_SYSTEM):
        raise InputError(
            f"{path}: {key}: {catalogue.path.name} is for mu = {catalogue.mu:.6g}, "
            f"another system than the problem's mu = {system.mu:.6g}"
        )
    differences = [
        f"{name} is {theirs:.10g} there and {ours:.10g} here"
        for name in ("mu", "distance_km", "time_s")
        if (theirs := getattr(catalogue, name)) and (ours := getattr(system, name))
        if not math.isclose(theirs, ours, rel_tol=1e-9)
    ]
    if differences:
        log.warning(
            "%s: the units of %s differ from the problem's (%s). The orbit is taken in natural units and closed "
            "for the problem's mu; every km, day and m/s is in the problem's units.",
            key,
            catalogue.path.name,
            "; ".join(differences),
        )
    return chosen.model_copy(update={"phase": orbit.phase})
