"""The CSV layout that every file of solutions shares."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

import torch

from gpu_traj.engine.contract import Status, narrowed, spatial
from gpu_traj.inputs.costates import COSTATE_NAMES
from gpu_traj.inputs.text import read_text
from gpu_traj.limits import LARGEST_TABLE_BYTES
from gpu_traj.pipeline.storage import DamagedError, atomic
from gpu_traj.problem import Transfer
from gpu_traj.scoring.solutions import Solutions

_FIGURES = ["shooting_time", "coast_time", "error", "objective", "delta_v_m_s", "flight_days"]
COLUMNS = ["alpha", *COSTATE_NAMES, *_FIGURES, "switches", "hamiltonian", "status", "final_mass"]
_WORDS = [status.name.lower() for status in Status]


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Python prints a float with the fewest digits that read back exactly."""
    with atomic(path) as file:
        file.write(f"{','.join(header)}\n".encode())
        file.writelines(f"{','.join(map(str, row))}\n".encode() for row in rows)


def solution_rows(transfer: Transfer, solutions: Solutions) -> Iterable[list[object]]:
    for start in range(0, len(solutions), 50_000):
        part = solutions[start : start + 50_000]
        figures = [part.shooting_time, part.coast_time, part.error, part.objective, part.delta_v_m_s(transfer)]
        numbers = torch.cat([spatial(part.costates), torch.stack([*figures, part.flight_days(transfer)], 1)], 1)
        columns = (numbers, part.switches, part.hamiltonian(transfer), part.status, part.mass)
        for values, switches, hamiltonian, status, mass in zip(*(column.tolist() for column in columns), strict=True):
            yield [transfer.alpha, *values, switches, hamiltonian, _WORDS[status], mass]


def write_solutions(path: Path, parts: Iterable[tuple[Transfer, Solutions]]) -> None:
    write_csv(path, COLUMNS, (row for transfer, solutions in parts for row in solution_rows(transfer, solutions)))


def read_numbers(path: Path, names: Sequence[str]) -> torch.Tensor:
    """[rows, names] from a file that `write_csv` wrote. A status word becomes its number."""
    try:
        header, *rows = csv.reader(io.StringIO(read_text(path, LARGEST_TABLE_BYTES)))
        places = [header.index(name) for name in names]
        values = [[_WORDS.index(row[i]) if row[i] in _WORDS else float(row[i]) for i in places] for row in rows if row]
    except (ValueError, IndexError, csv.Error) as error:
        raise DamagedError(f"{path} is not as the run wrote it: {error}") from None
    return torch.tensor(values, dtype=torch.float64).reshape(-1, len(names))


def read_solutions(path: Path, width: int, device: torch.device) -> dict[float, Solutions]:
    """By alpha, in the file's order."""
    names = [
        "alpha",
        *COSTATE_NAMES,
        "shooting_time",
        "coast_time",
        "error",
        "objective",
        "final_mass",
        "switches",
        "status",
    ]
    table = read_numbers(path, names).to(device)
    times_and_scores = table[:, 7:12].T
    solutions = Solutions(narrowed(table[:, 1:7], width), *times_and_scores, table[:, 12].long(), table[:, 13].long())
    return {alpha: solutions[table[:, 0] == alpha] for alpha in dict.fromkeys(table[:, 0].tolist())}
