"""What `solve` does in a folder that has been claimed for it: the front at one alpha, with no chains and no model."""

from pathlib import Path
from typing import Any

from gpu_traj.arcs.advice import nothing_found
from gpu_traj.formats.names import FRONT
from gpu_traj.formats.solutions_file import write_solutions
from gpu_traj.formats.transfers_file import write_transfers
from gpu_traj.pipeline.atlas import Atlas
from gpu_traj.pipeline.context import Context
from gpu_traj.pipeline.metrics import describe, describe_transfers, key_figures, summary_of
from gpu_traj.pipeline.tabulating import table_of
from gpu_traj.scoring.solutions import CONVERGED


def solve_into(context: Context, folder: Path) -> dict[str, Any]:
    """Writes the data and returns the summary."""
    atlas, alpha = Atlas(context), context.alphas[0]
    if atlas.is_tame:
        atlas.chart_tame(alpha)
    if not atlas.has_transfers(alpha):  # nor has one that is not tame yet
        atlas.chart()
    answer, transfer, box = atlas.answers[alpha], context.problem.at(alpha), context.box(alpha)
    if not len(answer.routes):
        raise nothing_found(transfer, atlas.solvers[alpha])
    table, front = table_of(atlas.shooter(alpha), answer), atlas.one_piece(alpha)
    write_transfers(folder, table)
    write_solutions(folder / FRONT, [(transfer, front)])

    absent = describe(transfer, context.nothing, CONVERGED, None)
    figures: dict[str, Any] = {"alpha": alpha} | dict.fromkeys(
        ("attempts", "samples", "model_raw", "model_corrected"), absent
    )
    figures |= {
        "front": describe(transfer, front, CONVERGED, box),
        "transfers": describe_transfers(table, answer.finds, box),
    }
    context.checkpoints.monitor.scalars(0, key_figures(figures))
    return summary_of(context, [figures], None)
