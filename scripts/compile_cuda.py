#!/usr/bin/env python3
"""Compiles every variant of the kernel to a cubin, which needs no GPU, and tabulates what ptxas reports."""

import re
from concurrent.futures import ThreadPoolExecutor

from gpu_traj.engine.fused.cuda import compile_variant
from gpu_traj.engine.fused.job import VARIANTS, Variant

ARCHITECTURES = ("sm_80", "sm_90")


def row(variant: Variant) -> str:
    cells = [variant.method, "planar" if variant.dimensions == 2 else "spatial", variant.task]
    for architecture in ARCHITECTURES:
        log = compile_variant(variant, architecture).log
        patterns = (r"Used (\d+) registers", r"(\d+) bytes spill stores", r"(\d+) bytes cumulative stack")
        cells += [f"{sum(map(int, re.findall(pattern, log))):,}" for pattern in patterns]
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    figures = [f"{architecture} {name}" for architecture in ARCHITECTURES for name in ("registers", "spills", "stack")]
    print(f"| {' | '.join(['Method', 'Space', 'Task', *figures])} |\n{'|---' * (3 + len(figures))}|")
    with ThreadPoolExecutor(2) as pool:
        print(*pool.map(row, VARIANTS), sep="\n")
