"""report.html: one file that needs no network."""

import base64
import json
from pathlib import Path

from jinja2 import Environment

from gpu_traj.formats.names import PICTURE, REPORT
from gpu_traj.formats.storage import atomic
from gpu_traj.report import figures
from gpu_traj.report.canvas import as_png
from gpu_traj.report.tables import cost_line, stage_table
from gpu_traj.report.transfers import plot
from gpu_traj.results.run import Run


def write_report(run: Run) -> dict[str, bytes]:
    """Writes report.html and front.png, and returns the pictures by name."""
    front = run.transfers()
    rows = {len(front) - 1: "cheapest", len(front) // 2: "middle", 0: "fastest"} if len(front) else {}
    drawn = {
        f"transfer/{name}": plot(run.pick(transfer=int(front.transfer[row]))) for row, name in sorted(rows.items())
    }
    whole = {
        "front": figures.fronts,
        "hamiltonian": figures.hamiltonian,
        "chains": figures.chains,
        "costates": figures.clouds,
    }
    pictures = {
        name: as_png(figure)
        for name, figure in ({key: draw(run) for key, draw in whole.items()} | drawn).items()
        if figure
    }

    header, table = stage_table(run)
    page = Environment(autoescape=True).from_string((Path(__file__).parent / "page.html").read_text(encoding="utf-8"))
    text = page.render(
        name=run.problem.name,
        alpha=f"{run.alphas[-1]:g}",
        stopped=run.summary["stopped"],
        cost=cost_line(run),
        header=header,
        table=table,
        pictures={name: base64.b64encode(png).decode() for name, png in pictures.items()},
        inputs=json.dumps(
            {key: run.summary[key] for key in ("problem", "seed", "kappa1", "settings", "versions")}, indent=1
        ),
    )
    for name, content in ((REPORT, text.encode(errors="replace")), (PICTURE, pictures["front"])):
        with atomic(run.folder / name) as file:
            file.write(content)
    return pictures
