"""Closed orbits as a run stores them, so that a better corrector cannot change an old run."""

from typing import Annotated, Any

from pydantic import Field

from gpu_traj.inputs.document import Section, validated

KEYS = ("departure", "target")

StateAndPeriod = tuple[tuple[float, ...], float | None]
Known = dict[float, tuple[StateAndPeriod, ...]]  # the departure and the target, by alpha


class _Orbit(Section):
    state: Annotated[tuple[float, ...], Field(min_length=6, max_length=6)]
    period: Annotated[float, Field(gt=0)] | None = None


class _Entry(Section):
    alpha: float
    departure: _Orbit
    target: _Orbit


class _Record(Section):
    orbits: list[_Entry]


def record_of(known: Known) -> list[dict[str, Any]]:
    """Lists the orbits by rising alpha, as plain lists and dictionaries."""
    return [
        {"alpha": alpha}
        | {key: {"state": list(state), "period": period} for key, (state, period) in zip(KEYS, ends, strict=True)}
        for alpha, ends in sorted(known.items())
    ]


def read_record(orbits: Any, source: str) -> Known:
    """Checks what `record_of` gave, after its time in a file."""
    return {
        entry.alpha: tuple((end.state, end.period) for end in (entry.departure, entry.target))
        for entry in validated(_Record, {"orbits": orbits}, source).orbits
    }
