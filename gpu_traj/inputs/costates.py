"""A user's file of initial costates: delimited text or .npy."""

import io
import logging
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gpu_traj.errors import InputError
from gpu_traj.inputs.table import parse_table
from gpu_traj.inputs.text import decode, read_bytes
from gpu_traj.limits import LARGEST_TABLE_BYTES, MOST_ROWS

log = logging.getLogger(__name__)

COSTATE_NAMES = [f"lambda_{kind}{axis}" for kind in "rv" for axis in "xyz"]
DEPARTURE_TIME = "departure_time"
IN_PLANE = [0, 1, 3, 4]


@dataclass(frozen=True)
class CostateFile:
    costates: np.ndarray  # [rows, 6]
    alpha: np.ndarray | None  # [rows], where the file has that column
    departure_time: np.ndarray | None = None  # likewise

    def rows(self, free_departure: bool) -> np.ndarray:
        """Give the costates as a problem takes them: for a free departure, followed by the departure time."""
        time = np.zeros(len(self.costates)) if self.departure_time is None else self.departure_time
        if free_departure:
            return np.column_stack([self.costates, time])
        if time.any():
            log.warning(
                'The column %s is ignored, since the departure is fixed; to use it, give [departure] phase = "free".',
                DEPARTURE_TIME,
            )
        return self.costates


def read_costates(path: Path) -> CostateFile:
    data = read_bytes(path, LARGEST_TABLE_BYTES)
    if data.startswith(b"\x93NUMPY"):
        return CostateFile(_spatial(_array(data, path), path), None)
    table = parse_table(decode(data, path), path, _canonical)
    if not table.rows:
        raise InputError(f"{path}: there is a header but no costates")
    if table.unknown_header:
        raise InputError(
            f"{path}: the headings {', '.join(table.unknown_header)} do not say which costate is which; "
            f"name them {', '.join(COSTATE_NAMES)}, or remove the line"
        )
    if table.header is None:
        return CostateFile(_spatial(np.array(table.columns(list(range(len(table.rows[0][1]))))), path), None)
    header = _by_axis(table.header, path)
    table = replace(table, header=header)
    if "lambda_m" in header and any(value != [-1] for value in table.named("lambda_m")):
        raise InputError(f"{path}: lambda_m should be -1 in every row; divide each row's costates by -lambda_m")
    is_spatial = "lambda_rz" in header or "lambda_vz" in header
    values = np.array(table.named(*(COSTATE_NAMES if is_spatial else [COSTATE_NAMES[i] for i in IN_PLANE])))
    extras = (np.array(table.named(name))[:, 0] if name in header else None for name in ("alpha", DEPARTURE_TIME))
    return CostateFile(_spatial(values, path), *extras)


def _canonical(heading: str) -> str | None:
    match = re.fullmatch(r"(?:lambda|lam|l|\u03bb)(?:(r|v)?([xyz])|(r|v)([0-3])|(m|mass))0?", heading)
    if match is None:
        return {"alpha": "alpha", "departuretime": DEPARTURE_TIME}.get(heading)
    return "lambda_m" if match[5] else f"lambda_{match[1] or match[3] or 'r'}{match[2] or match[4]}"


def _by_axis(header: list[str], path: Path) -> list[str]:
    """Components may be numbered from 1, or from 0."""
    digits = {name[-1] for name in header if re.fullmatch(r"lambda_[rv]\d", name)}
    if {"0", "3"} <= digits:
        raise InputError(f"{path}: the components are numbered from 0 to 3; name them {', '.join(COSTATE_NAMES)}")
    is_from_zero = {"0", "1"} <= digits  # alone, lambda_v0 is more likely the initial length of lambda_v
    axes = str.maketrans("012" if is_from_zero else "123", "xyz")
    return [name.translate(axes) if re.fullmatch(r"lambda_[rv]\d", name) else name for name in header]


def _array(data: bytes, path: Path) -> np.ndarray:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise InputError(f"{path}: not an array of numbers ({error})") from None
    if array.dtype.kind not in "fiu" or array.ndim not in (1, 2) or not 0 < len(array) <= MOST_ROWS:
        raise InputError(f"{path}: expected 1 to {MOST_ROWS:,} rows of real numbers, not {array.dtype} {array.shape}")
    return np.atleast_2d(array).astype(np.float64)


def _spatial(values: np.ndarray, path: Path) -> np.ndarray:
    if values.shape[1] not in (4, 6):
        raise InputError(
            f"{path}: {values.shape[1]} columns and no header. Give 4 (planar) or 6 columns, "
            f"or a header that names {', '.join(COSTATE_NAMES)}"
        )
    full = np.zeros((len(values), 6))
    full[:, IN_PLANE if values.shape[1] == 4 else slice(None)] = values
    return full
