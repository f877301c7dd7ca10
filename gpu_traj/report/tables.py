"""A run's figures as rows of text, for the terminal and the report alike."""

from typing import Any

from gpu_traj.results.run import Run


def shown(value: float | None, layout: str) -> str:
    return "-" if value is None else format(value, layout)


def stage_table(run: Run) -> tuple[list[str], list[list[str]]]:
    header = [
        "alpha",
        "MCMC\nsamples",
        "\nfeasible",
        "model\nfeasible",
        "model\nconverged",
        "front\nmembers",
        "\ndays",
        "\nm/s",
    ]

    def span(figures: dict[str, Any]) -> str:
        return "-" if figures["min"] is None else f"{figures['min']:.4g}-{figures['max']:.4g}"

    return header, [
        [
            f"{stage['alpha']:g}",
            f"{stage['samples']['count']:,}",
            *(shown(stage[kind]["rate"], ".0%") for kind in ("samples", "model_raw", "model_corrected")),
            f"{stage['front']['count']:,}",
            span(stage["front"]["flight_days"]),
            span(stage["front"]["delta_v_m_s"]),
        ]
        for stage in sorted(run.summary["stages"], key=lambda stage: stage["alpha"])
    ]


def cost_line(run: Run) -> str:
    total = run.summary["timings"]["total"]
    line = f"{total['seconds']:,.0f} s for {total['flights'] + total['sensitivity_flights']:,.0f} flights."
    for stage in run.summary["stages"]:
        front, samples = stage["front"], stage["samples"]
        if front["hypervolume"] is not None:
            line += f" Hypervolume at alpha = {stage['alpha']:g}: {front['hypervolume']:.4f} for the converged front"
            line += f", {samples['hypervolume']:.4f} for the feasible samples." if samples["count"] else "."
    return line
