"""The transfer to be solved: its system, spacecraft and orbits, as a function of alpha.

Engines take a `Transfer`, and a `Problem` closes its orbits with an engine. So `transfer` and `ballistic` come before
the engines in the order of imports, and the rest, which comes after them, is imported on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpu_traj.problem.transfer import Transfer

if TYPE_CHECKING:
    from gpu_traj.problem.family import Problem
    from gpu_traj.problem.loading import load

__all__ = ["Problem", "Transfer", "load"]

_HOMES = {"Problem": "family", "load": "loading"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
