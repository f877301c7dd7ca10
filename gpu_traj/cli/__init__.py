"""The `gpu-traj` command. Nothing heavy is imported until the arguments have been read."""

import logging
import os
import sys
from collections.abc import Sequence

from gpu_traj.cli import commands
from gpu_traj.cli.arguments import parser
from gpu_traj.cli.failures import explained
from gpu_traj.cli.interrupts import ending_on_signals
from gpu_traj.errors import GpuTrajError


class _StandardError(logging.Handler):
    """Looks up sys.stderr for each line, so that progress bars can keep themselves below the lines."""

    def emit(self, record: logging.LogRecord) -> None:
        rank = os.environ.get("RANK", "0")
        warning = "Warning: " if rank == "0" else f"Warning from rank {rank}: "
        _say(warning * (record.levelno >= logging.WARNING) + record.getMessage())


def main(argv: Sequence[str] | None = None) -> int:
    arguments = vars(parser().parse_args(argv))
    command, log, handler = arguments.pop("command"), logging.getLogger("gpu_traj"), _StandardError()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO if os.environ.get("RANK", "0") == "0" else logging.WARNING)
    try:
        with ending_on_signals(
            "Interrupted." + " Repeat the command to resume." * (command in ("solve", "front", "run", "extend"))
        ):
            getattr(commands, command)(**arguments)
    except GpuTrajError as error:
        _say(f"gpu-traj: {error}")
        return error.exit_code
    except OSError as error:
        _say(f"gpu-traj: {error}")
        return GpuTrajError.exit_code
    except Exception as error:
        if not (message := explained(error)):
            raise
        _say(f"gpu-traj: {message}")
        return GpuTrajError.exit_code
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    return 0


def _say(text: str) -> None:
    """Users' text may hold anything, so control characters are not passed to the terminal."""
    print("".join(c if c.isprintable() or c == "\n" else "?" for c in text), file=sys.stderr, flush=True)
