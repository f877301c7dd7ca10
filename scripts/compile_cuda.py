#!/usr/bin/env python3
"""Compiles every variant of the kernel to a cubin, which needs no GPU, and tabulates what ptxas reports.

Its arguments are the architectures, by default sm_80 and sm_90.
"""

import re
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from gpu_traj.engine.fused.job import VARIANTS, Variant
from gpu_traj.engine.fused.nvrtc import compile_variant, compiler_version

ARCHITECTURES = ["sm_80", "sm_90"]


def row(architectures: list[str], variant: Variant) -> str:
    cells = [variant.method, "planar" if variant.dimensions == 2 else "spatial", variant.task]
    for architecture in architectures:
        log = compile_variant(variant, architecture).log
        patterns = (r"Used (\d+) registers", r"(\d+) bytes spill stores", r"(\d+) bytes cumulative stack")
        cells += [f"{sum(map(int, re.findall(pattern, log))):,}" for pattern in patterns]
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    chosen = sys.argv[1:] or ARCHITECTURES
    figures = [f"{architecture} {name}" for architecture in chosen for name in ("registers", "spills", "stack")]
    print(f"{compiler_version()}\n")
    print(f"| {' | '.join(['Method', 'Space', 'Task', *figures])} |\n{'|---' * (3 + len(figures))}|")
    with ThreadPoolExecutor(2) as pool:
        print(*pool.map(partial(row, chosen), VARIANTS), sep="\n")
