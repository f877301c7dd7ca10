#!/usr/bin/env python3
"""Prints pip constraints that hold each requirement of the build and of the package to its oldest allowed release."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())
    for requirement in project["build-system"]["requires"] + project["project"]["dependencies"]:
        print(re.sub(r">=([\d.]+).*", r"==\1", requirement))
