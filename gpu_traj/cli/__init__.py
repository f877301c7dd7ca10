"""The `gpu-traj` command. Nothing heavy is imported until the arguments have been read."""

import logging
import os
import sys
from collections.abc import Sequence

from gpu_traj.cli import commands
from gpu_traj.cli.arguments import parser
from gpu_traj.cli.interrupts import ending_on_signals
from gpu_traj.errors import GpuTrajError


class _StandardError(logging.Handler):
    """Looks up sys.stderr for each line, so that progress bars can keep themselves below the lines."""

    def emit(self, record: logging.LogRecord) -> None:
        _say(("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


def main(argv: Sequence[str] | None = None) -> int:
    arguments = vars(parser().parse_args(argv))
    command, log, handler = arguments.pop("command"), logging.getLogger("gpu_traj"), _StandardError()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO if os.environ.get("RANK", "0") == "0" else logging.ERROR)
    try:
        with ending_on_signals("Interrupted." + " Repeat the command to resume." * (command in ("run", "extend"))):
            getattr(commands, command)(**arguments)
    except GpuTrajError as error:
        _say(f"gpu-traj: {error}")
        return error.exit_code
    except OSError as error:
        _say(f"gpu-traj: {error}")
        return GpuTrajError.exit_code
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "memory" not in str(error):  # torch has no one type for it
            raise
        _say(f"gpu-traj: out of memory; use fewer chains or rows. {error}")
        return GpuTrajError.exit_code
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    return 0


def _say(text: str) -> None:
    """Users' text may hold anything, so control characters are not passed to the terminal."""
    print("".join(c if c.isprintable() or c == "\n" else "?" for c in text), file=sys.stderr, flush=True)
