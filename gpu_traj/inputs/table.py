"""Delimited text whose delimiter, decimal mark and header position are not known beforehand."""

import csv
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from gpu_traj.errors import InputError
from gpu_traj.inputs.text import number
from gpu_traj.limits import MOST_ROWS

_DELIMITERS = (";", "\t", ",", "|", " ")  # in order of preference, where they fit equally well
_TOP = 200  # lines that decide the delimiter and may hold the header
_FEWEST_NUMBERS = 3  # in a row of data; a title may hold a year or two


@dataclass(frozen=True)
class Table:
    path: Path
    header: list[str] | None  # canonical names
    rows: list[tuple[int, list[str]]]  # line number and cells
    unknown_header: list[str] | None = None  # text right above the data that names no known column

    def columns(self, indices: list[int]) -> list[list[float]]:
        """The numbers in these columns, row by row."""
        marks: dict[str, str] = {}
        found = []
        for line, cells in self.rows:
            values = []
            for index in indices:
                cell = cells[index] if index < len(cells) else ""
                value = number(cell)
                if value is None:
                    name = self.header[index] if self.header else f"column {index + 1}"
                    fault = f"is {cell!r}, which is not a number" if cell else "is empty"
                    raise InputError(f"{self.path}, line {line}: {name} {fault}")
                for mark in ".,":
                    if mark in cell and mark not in marks:
                        marks[mark] = f"{cell!r} on line {line}"
                values.append(value)
            found.append(values)
        if len(marks) == 2:
            raise InputError(f"{self.path}: {marks['.']} and {marks[',']} use different decimal marks; use one")
        return found

    def named(self, *names: str) -> list[list[float]]:
        header = self.header or []
        for name in names:
            if header.count(name) != 1:
                fault = "appears twice" if name in header else "is missing"
                raise InputError(f"{self.path}: the column {name} {fault}")
        return self.columns([header.index(name) for name in names])


def parse_table(text: str, path: Path, canonical: Callable[[str], str | None]) -> Table:
    """`canonical` gives the standard name of a heading (lower case, without units or marks) that it knows."""
    if text.count("\n") > MOST_ROWS + 1000:
        raise InputError(f"{path}: the file has more than the limit of {MOST_ROWS:,} rows")
    lines = [(index, line.strip(" ")) for index, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]

    def names(cells: list[str]) -> list[str | None]:
        return [canonical(re.sub(r"[(\[].*?[)\]]|[\W_]", "", cell.lower())) for cell in cells]

    def known(cells: list[str]) -> int:
        return sum(name is not None for name in names(cells))

    def fit(mark: str) -> int:
        return sum(_numbers(cells) + known(cells) for _, cells in _split(lines[:_TOP], mark, path))

    rows = list(_split(lines, max(_DELIMITERS, key=fit), path))
    first = next((i for i, (_, cells) in enumerate(rows[:_TOP]) if _is_plain_numbers(cells)), _TOP)
    headers = [i for i, (_, cells) in enumerate(rows[:first]) if known(cells) >= 2 and not _is_data(cells)]
    if headers:
        top = max(headers, key=lambda i: (known(rows[i][1]), not _is_comment(rows[i][1])))
        cells = rows[top][1][1:] if rows[top][1][0] in ("#", "%") else rows[top][1]
        header = [name or cell for name, cell in zip(names(cells), cells, strict=True)]
        body = [row for row in rows[top + 1 :] if not _is_comment(row[1]) and row[1] != cells]
        return Table(path, header, _checked(body, len(header), path))

    first = next(
        (i for i, (_, cells) in enumerate(rows) if _is_data(cells) and 2 * _numbers(cells) > len(cells)), len(rows)
    )
    body = [row for row in rows[first:] if not _is_comment(row[1])]
    if not body:
        raise InputError(f"{path}: there are no rows of numbers")
    # A line just above the data, and as wide, is no title: it is a damaged row or a header that we cannot read.
    above = (
        rows[first - 1]
        if first and len(rows[first - 1][1]) == len(body[0][1]) and not _is_comment(rows[first - 1][1])
        else None
    )
    if above and _numbers(above[1]):
        body, above = [above, *body], None
    return Table(path, None, _checked(body, len(body[0][1]), path), above[1] if above else None)


def _split(lines: list[tuple[int, str]], delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    texts = (line.replace("\t", " ").strip() if delimiter == " " else line for _, line in lines)
    reader = csv.reader((text + "\n" for text in texts), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield lines[reader.line_num - 1][0], cells
    except csv.Error as error:
        raise InputError(f"{path}, line {lines[reader.line_num - 1][0]}: {error}") from None


def _numbers(cells: list[str]) -> int:
    return sum(number(cell) is not None for cell in cells)


def _is_comment(cells: list[str]) -> bool:
    """A spreadsheet's #N/A or #DIV/0! in the first column is a bad value, and must not hide its row."""
    return cells[0].startswith(("#", "%")) and not re.fullmatch(
        r"#(N/?[AV]|[A-Z/0]+[!?]|#{3,})", cells[0] if cells[1:] else ""
    )


def _is_plain_numbers(cells: list[str]) -> bool:
    """Such a row is data for certain, so no header can come after it."""
    return _numbers(cells) == len(cells) > _FEWEST_NUMBERS


def _is_data(cells: list[str]) -> bool:
    return _numbers(cells) >= _FEWEST_NUMBERS and not _is_comment(cells)


def _checked(rows: list[tuple[int, list[str]]], width: int, path: Path) -> list[tuple[int, list[str]]]:
    for line, cells in rows:
        if len(cells) > width:
            raise InputError(
                f"{path}, line {line}: {len(cells)} values where {width} were expected. "
                "If numbers have decimal commas, separate the columns with semicolons"
            )
    return rows
