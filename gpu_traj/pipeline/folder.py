"""Claiming a run folder: one process at a time, and one problem, seed and set of settings for ever."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from gpu_traj.errors import InputError
from gpu_traj.formats.names import BASELINE, BETWEEN, IDENTITY, SAMPLES, SUMMARY, with_remedy
from gpu_traj.formats.storage import PARTIAL, read_json, write_json, writing

__all__ = ["BASELINE", "BETWEEN", "SAMPLES", "claimed"]  # the example scripts take the three names from here

_LOCK = ".lock"


@contextmanager
def claimed(folder: Path, identity: dict[str, Any]) -> Iterator[None]:
    identity = json.loads(json.dumps(identity))
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        _check(folder, identity)  # before the lock, so that a folder that is refused is not touched at all
        lock = FileLock(folder / _LOCK)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(f"{folder} is in use by another process; wait for it, or choose another --out") from None
    try:
        _check(folder, identity)
        if not (folder / IDENTITY).exists():
            write_json(folder / IDENTITY, identity)
        yield
    finally:
        lock.release()


def _check(folder: Path, identity: dict[str, Any]) -> None:
    if (folder / SUMMARY).exists():
        with with_remedy(folder):
            read_json(folder / SUMMARY)  # refuses a newer format
    if (folder / IDENTITY).exists():
        differences = list(_differences(read_json(folder / IDENTITY), identity, ""))
        if differences:
            listed = "; ".join(differences[:6]) + (f"; and {len(differences) - 6} more" if len(differences) > 6 else "")
            raise InputError(f"{folder} holds another run: {listed}. Choose another --out")
    elif others := sorted(path.name for path in folder.iterdir() if path.name not in (_LOCK, IDENTITY + PARTIAL)):
        raise InputError(f"{folder} is not a run folder and is not empty (it holds {others[0]}); choose another --out")


def _differences(stored: Any, wanted: Any, key: str) -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(wanted, dict):
        for name in stored | wanted:
            yield from _differences(stored.get(name), wanted.get(name), f"{key}.{name}".lstrip("."))
    elif stored != wanted:
        there, here = ("not given" if value is None else f"{value!r:.70}" for value in (stored, wanted))
        yield f"{key} is {there} there and {here} here"
