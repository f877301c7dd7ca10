"""The `gpu-traj` command. Nothing heavy is imported until the arguments have been read."""

import logging
import os
import signal
import sys
from collections.abc import Sequence
from types import FrameType

from gpu_traj.cli.arguments import parser
from gpu_traj.errors import GpuTrajError


class _StandardError(logging.Handler):
    """Looks up sys.stderr for each line, so that progress bars can keep themselves below the lines."""

    def emit(self, record: logging.LogRecord) -> None:
        _say(("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


def main(argv: Sequence[str] | None = None) -> int:
    arguments = vars(parser().parse_args(argv))
    command, log, handler = arguments.pop("command"), logging.getLogger("gpu_traj"), _StandardError()

    def stop(number: int, _: FrameType | None) -> None:
        # Every file appears atomically, so there is nothing to tidy, and unwinding could wait on a library.
        resume = " Repeat the command to resume." if command in ("run", "extend") else ""
        show_cursor = "\x1b[?25h" if os.isatty(2) else ""
        os.write(2, f"{show_cursor}\nInterrupted.{resume}\n".encode())
        os._exit(128 + number)

    handlers = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO if os.environ.get("RANK", "0") == "0" else logging.ERROR)
    try:
        from gpu_traj.cli import commands

        getattr(commands, command)(**arguments)
    except GpuTrajError as error:
        _say(f"gpu-traj: {error}")
        return error.exit_code
    except (OSError, MemoryError) as error:
        _say(f"gpu-traj: {error or 'out of memory'}")
        return GpuTrajError.exit_code
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        for number, previous in handlers.items():
            signal.signal(number, previous)
    return 0


def _say(text: str) -> None:
    """Users' text may hold anything, so control characters are not passed to the terminal."""
    print("".join(c if c.isprintable() or c == "\n" else "?" for c in text), file=sys.stderr, flush=True)
