"""Ctrl-C and SIGTERM end the process at once. Every file appears atomically, so there is nothing to tidy."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def ending_on_signals(message: str) -> Iterator[None]:
    """A thread does the ending, because Python's handlers wait while the main thread waits for a GPU or a rank."""
    reading, writing = os.pipe()
    os.set_blocking(writing, False)

    def watch() -> None:
        while received := os.read(reading, 1):
            if received[0] in _SIGNALS:
                show_cursor = "\x1b[?25h" if os.isatty(2) else ""
                try:
                    os.write(2, f"{show_cursor}\n{message}\n".encode())
                finally:
                    os._exit(128 + received[0])
        os.close(reading)

    threading.Thread(target=watch, daemon=True).start()
    previous_pipe = signal.set_wakeup_fd(writing)
    handlers = {number: signal.signal(number, lambda *_: None) for number in _SIGNALS}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        signal.set_wakeup_fd(previous_pipe)
        os.close(writing)
