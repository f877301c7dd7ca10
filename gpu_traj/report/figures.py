"""Pictures of a whole run."""

from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from gpu_traj.homotopy.chains import HISTORY
from gpu_traj.pipeline.metrics import trade_points
from gpu_traj.report.canvas import BLUE, GREY, ORANGE, labelled, new_figure
from gpu_traj.results.run import Run
from gpu_traj.scoring.solutions import FEASIBLE
from gpu_traj.search import act

DAYS, DELTA_V = "flight time (days)", "delta-v (m/s)"
_MOST_POINTS = 6000
_ACT_NAMES = ["thrust angle (rad)", "its rate", "S", "rate of S", "elevation (rad)", "its rate"]


def thinned(rows: np.ndarray) -> np.ndarray:
    return rows[:: len(rows) // _MOST_POINTS + 1]


def fronts(run: Run) -> Figure:
    figure, last = new_figure(12, 4.6), run.alphas[-1]
    axes = figure.subplots(1, 1 + (len(run.alphas) > 1), squeeze=False)[0]
    transfer, samples = run.problem.at(last), run.samples(last)
    labelled(axes[0], DAYS, DELTA_V, f"alpha = {last:g}")
    feasible = thinned(trade_points(transfer, samples[samples.within(FEASIBLE)]))
    axes[0].plot(*feasible.T, ".", color=GREY, markersize=2, alpha=0.4, label="feasible MCMC samples")
    axes[0].plot(*trade_points(transfer, run.front(last)).T, ".", color=ORANGE, markersize=4, label="converged front")
    axes[0].legend(frameon=False, markerscale=2.5)
    if len(run.alphas) > 1:
        colours = ScalarMappable(Normalize(min(run.alphas), max(run.alphas)), colormaps["viridis"])
        for alpha in run.alphas:
            points = trade_points(run.problem.at(alpha), run.front(alpha))
            axes[1].plot(*points.T, ".", color=colours.to_rgba(np.array(alpha)), markersize=3)
        figure.colorbar(colours, ax=labelled(axes[1], DAYS, DELTA_V, "the front at each alpha"), label="alpha")
    return figure


def hamiltonian(run: Run) -> Figure:
    figure, transfer, front = new_figure(12, 3), run.problem.at(run.alphas[-1]), run.front()
    axes = labelled(figure.subplots(), DAYS, "H")
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.plot(front.flight_days(transfer).cpu(), front.hamiltonian(transfer).cpu(), ".", color=BLUE, markersize=3)
    return figure


def chains(run: Run) -> Figure | None:
    history = run.history.numpy()
    if not len(history):
        return None
    figure = new_figure(12, 5)
    for axes, name, values in zip(figure.subplots(2, 3, sharex=True).flat, HISTORY, history[:, 1:].T, strict=True):
        labelled(axes, "iteration" if name in HISTORY[3:] else "", "", name.replace("_", " ")).plot(
            values, color=BLUE, linewidth=1
        )
        for boundary in np.flatnonzero(np.diff(history[:, 0])):
            axes.axvline(boundary + 0.5, color=GREY, linewidth=0.5)
        axes.grid(False, axis="x")
        if name == "error" and (values > 0).any():
            axes.set_yscale("log")
    return figure


def clouds(run: Run) -> Figure | None:
    """The last stage's costates, and below them the same in ACT coordinates, where their structure shows."""
    transfer, sets = run.problem.at(run.alphas[-1]), {"MCMC": run.samples().costates}
    if run.has_model:
        sets["model"] = run.model.draw(transfer, 2000, torch.Generator(run.device).manual_seed(0), "few-step")
    sets = {name: costates for name, costates in sets.items() if len(costates)}
    if not sets:
        return None
    figure, half = new_figure(12, 6.5), run.width // 2
    axes, centre = (
        figure.subplots(2, half + transfer.free_departure),
        act.mean_angle(transfer, next(iter(sets.values()))),
    )
    for name, costates in sets.items():
        style: dict[str, Any] = {
            "color": BLUE if name == "MCMC" else ORANGE,
            "markersize": 2,
            "alpha": 0.4,
            "label": name,
        }
        plain, controls = (
            thinned(rows.cpu().numpy()) for rows in (costates, act.from_costates(transfer, costates, centre))
        )
        for i, letter in enumerate("xyz"[:half]):
            labelled(axes[0, i], f"lambda_r{letter}", f"lambda_v{letter}").plot(
                plain[:, i], plain[:, half + i], ".", **style
            )
            labelled(axes[1, i], *_ACT_NAMES[2 * i : 2 * i + 2]).plot(
                controls[:, 2 * i], controls[:, 2 * i + 1], ".", **style
            )
        if transfer.free_departure:
            for panel, column in zip(axes[:, -1], (act.ANGLE, act.SWITCHING), strict=True):
                labelled(panel, "departure time", _ACT_NAMES[column]).plot(
                    plain[:, -1], controls[:, column], ".", **style
                )
    axes[0, 0].legend(frameon=False, markerscale=5)
    return figure
