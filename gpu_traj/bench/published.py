"""The published transfers that `bench --solve` and the tests use."""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal


@dataclass(frozen=True)
class Case:
    name: str
    problem: dict[str, Any]  # as `load` takes it
    credit: str
    goal: Literal["kg", "days"]
    to_beat: float
    published: float | None = None


def cases() -> dict[str, Case]:
    tables = tomllib.loads((Path(__file__).parent / "published.toml").read_text(encoding="utf-8"))
    return {
        name: Case(name, {"name": name} | {k: v for k, v in table.items() if k != "case"}, **table["case"])
        for name, table in tables.items()
    }
