#!/usr/bin/env python3
"""The same as `gpu-traj run`."""

import sys

from gpu_traj.cli import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))
