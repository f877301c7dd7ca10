"""The figures of summary.json."""

from typing import Any

import moocore
import numpy as np
import torch

from gpu_traj.problem import Transfer
from gpu_traj.problem.schema import Box
from gpu_traj.scoring.solutions import Solutions


def trade_points(transfer: Transfer, solutions: Solutions) -> np.ndarray:
    """[rows, 2]: days and m/s."""
    return torch.stack([solutions.flight_days(transfer), solutions.delta_v_m_s(transfer)], 1).cpu().numpy()


def hypervolume(points: np.ndarray, box: Box) -> float:
    """The share of the box that the points dominate."""
    low, high = np.array([box.flight_days, box.delta_v_m_s]).T
    within_box = ((points - low) / np.maximum(high - low, 1e-300)).clip(0, 1)
    return float(moocore.hypervolume(within_box, ref=[1, 1])) if len(points) else 0.0


def describe(
    transfer: Transfer, solutions: Solutions, tolerance: float, box: Box | None, tries: int | None = None
) -> dict[str, Any]:
    """Counts, and the statistics of the rows whose error is below `tolerance`."""
    points = trade_points(transfer, solutions[solutions.within(tolerance)])
    count = len(solutions) if tries is None else tries
    figures: dict[str, Any] = {
        "count": count,
        "within_tolerance": len(points),
        "rate": len(points) / count if count else None,
    }
    for name, values in zip(("flight_days", "delta_v_m_s"), points.T, strict=True):
        keys = ("min", "max", "mean", "std")
        figures[name] = {key: float(getattr(values, key)()) if len(values) else None for key in keys}
    return figures | {"hypervolume": hypervolume(points, box) if box else None}


def key_figures(stage: dict[str, Any]) -> dict[str, float]:
    """The numbers of a stage that go to TensorBoard."""
    front = stage["front"]
    figures = {
        "alpha": stage["alpha"],
        "front_members": front["count"],
        "fewest_days": front["flight_days"]["min"],
        "least_delta_v": front["delta_v_m_s"]["min"],
        "hypervolume": front["hypervolume"],
        "samples_feasible": stage["samples"]["rate"],
        "model_feasible": stage["model_raw"]["rate"],
    }
    return {f"stages/{name}": value for name, value in figures.items() if value is not None}
