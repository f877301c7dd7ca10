#!/usr/bin/env python3
"""The same as `gpu-traj bench`."""

import sys

from gpu_traj.cli import main

if __name__ == "__main__":
    sys.exit(main(["bench", *sys.argv[1:]]))
