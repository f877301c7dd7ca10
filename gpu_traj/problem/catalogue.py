"""Downloads from JPL's Three-Body Periodic Orbit catalogue: the API's JSON or the web tool's CSV."""

import json
import logging
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpu_traj.errors import InputError
from gpu_traj.inputs.table import parse_table
from gpu_traj.inputs.text import number, read_text
from gpu_traj.limits import LARGEST_TABLE_BYTES
from gpu_traj.problem.schema import Orbit
from gpu_traj.problem.transfer import SECONDS_PER_DAY

log = logging.getLogger(__name__)

_STATE = ("x", "y", "z", "vx", "vy", "vz")
_NOISE = 1e-10  # the catalogue prints a zero as the residual of its own corrector


@dataclass(frozen=True)
class Catalogue:
    path: Path
    columns: dict[str, np.ndarray]
    mu: float | None
    distance_km: float | None
    time_s: float | None

    def choose(self, wanted: Orbit) -> tuple[Orbit, str]:
        """The orbit that a problem file asks for, and a description of it."""
        key = next((key for key in ("id", "jacobi", "period") if key in wanted.given()), None)
        if key is None and len(self.columns["id"]) > 1:
            raise InputError(f"{self.path} holds several orbits; choose one by id, jacobi, period or period_days")
        if key is not None and key not in self.columns:
            raise InputError(f"{self.path} has no {key} column to choose by")
        row = int(np.abs(self.columns[key] - getattr(wanted, key)).argmin()) if key else 0
        ids = self.columns["id"]
        if key == "id" and ids[row] != wanted.id:
            raise InputError(f"{self.path} has no orbit with id {wanted.id}; the nearest id is {ids[row]:.0f}")
        if key is not None:
            self._warn_if_beyond(key, getattr(wanted, key))
        state = [float(self.columns[name][row]) for name in _STATE]
        facts = [f"{name} {self.columns[name][row]:.8g}" for name in ("id", "jacobi", "period") if name in self.columns]
        try:
            orbit = Orbit(state=tuple(0.0 if abs(x) < _NOISE else x for x in state), period=self.columns["period"][row])
        except ValueError:
            raise InputError(f"{self.path}: the orbit with {facts[0]} is not in natural units") from None
        return orbit, f"{self.path.name}, {', '.join(facts)}"

    def _warn_if_beyond(self, key: str, value: float) -> None:
        low, high = self.columns[key].min(), self.columns[key].max()
        if not low - 1e-3 * abs(low) <= value <= high + 1e-3 * abs(high):
            log.warning(
                "%s = %.6g is outside %s, which covers %.6g to %.6g in natural units; the nearest orbit is taken.",
                *(key, value, self.path.name, low, high),
            )


def read_catalogue(path: Path) -> Catalogue:
    text = read_text(path, LARGEST_TABLE_BYTES)
    is_json = text.lstrip().startswith("{") or path.suffix.lower() == ".json"
    columns, system = _from_json(text, path) if is_json else _from_table(text, path)
    for name in (*_STATE, "period"):
        if name not in columns:
            raise InputError(f"{path}: the column {name} is missing; expected a file from JPL's orbit catalogue")
    rows = len(columns["period"])
    if not rows or not all(np.isfinite(column).all() for column in columns.values()) or columns["period"].min() <= 0:
        raise InputError(f"{path}: the catalogue holds no orbits, or values that are not possible")
    if not all(value is None or 0 < value < np.inf for value in system) or (system[0] or 0) > 0.5:
        raise InputError(f"{path}: the mass ratio or a unit is not a possible value")
    mu, distance_km, time_s = system
    columns.setdefault("id", np.arange(rows, dtype=float))
    return Catalogue(path, columns, mu, distance_km, time_s)


def _canonical(heading: str) -> str | None:
    if match := re.fullmatch(r"(v?[xyz])0?", heading):
        return match[1]
    names = {"id": "id", "jacobi": "jacobi", "jacobiconstant": "jacobi", "period": "period", "massratio": "mu"}
    return (names | {"perioddays": "period_days", "periodtu": "period"}).get(heading)


def _from_table(text: str, path: Path) -> tuple[dict[str, np.ndarray], list[float | None]]:
    if re.search(r"\bv?[xyz]0?\s*\(km", text[:5000], re.IGNORECASE):
        raise InputError(f"{path}: the states are in km; download the catalogue in natural units (LU, TU)")
    # JPL's headings become single words, so that they survive in a file whose columns are set apart by spaces.
    text = re.sub(r"(?i)(period) *\((days)\)|(jacobi|stability|mass) (constant|index|ratio)", r"\1\3_\2\4", text)
    table = parse_table(text, path, _canonical)
    if table.header is None:
        raise InputError(f"{path}: no header line names the columns x0, y0, z0, vx0, vy0, vz0 and Period")
    names = [name for name in (*_STATE, "id", "jacobi", "period", "period_days", "mu") if name in table.header]
    columns = dict(zip(names, np.array(table.named(*names)).reshape(-1, len(names)).T, strict=True))
    first = {name: float(column[0]) for name, column in columns.items() if len(column)}
    has_unit = first.get("period") and first.get("period_days")
    return columns, [
        first.get("mu"),
        None,
        first["period_days"] * SECONDS_PER_DAY / first["period"] if has_unit else None,
    ]


def _from_json(text: str, path: Path) -> tuple[dict[str, np.ndarray], list[float | None]]:
    def value(item: Any) -> float:
        found = number(str(item))
        if found is None:
            raise ValueError(f"{item!r} is not a number")
        return found

    try:
        answer = json.loads(text)
        names = [_canonical(name.strip().lower()) for name in answer["fields"]]
        rows = [dict(zip(names, row, strict=True)) for row in answer["data"]]
        columns = {name: np.array([value(row[name]) for row in rows]) for name in names if name}
        system = answer.get("system", {})
        return columns, [value(system[key]) if key in system else None for key in ("mass_ratio", "lunit", "tunit")]
    except KeyError as error:
        raise InputError(f"{path}: {error} is missing; expected an answer of JPL's periodic orbit API") from None
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: not an answer of JPL's periodic orbit API: {error}") from None
