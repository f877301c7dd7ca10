"""Threads that are started once and sleep between jobs, so that a job of a millisecond is worth sharing."""

from __future__ import annotations  # threading.Lock is a function before Python 3.13

import os
import threading
from collections.abc import Callable
from queue import SimpleQueue


class _Call:
    """One call for help. Each helper that answers it holds a lock of its own for as long as it works."""

    def __init__(self, work: Callable[[], object]) -> None:
        self.work: Callable[[], object] | None = work  # None once it is too late to answer
        self.outcomes: SimpleQueue[BaseException | None] = SimpleQueue()

    def answer(self, working: threading.Lock) -> None:
        with working:
            if work := self.work:
                try:
                    work()
                except BaseException as error:
                    self.outcomes.put(error)
                else:
                    self.outcomes.put(None)


class _Pool:
    def __init__(self) -> None:
        self.empty()

    def empty(self) -> None:
        self.calls: SimpleQueue[tuple[_Call, threading.Lock]] = SimpleQueue()
        self.size = 0

    def grow(self, size: int) -> None:
        while self.size < size:
            threading.Thread(target=self._serve, name=f"gpu-traj-{self.size}", daemon=True).start()
            self.size += 1

    def _serve(self) -> None:
        while True:
            _Call.answer(*self.calls.get())


_pool = _Pool()
os.register_at_fork(after_in_child=_pool.empty)  # a child has none of its parent's threads


def run_together(work: Callable[[], object], cancel: Callable[[], object], threads: int, caller_works: bool) -> None:
    """Calls `work` on up to `threads` threads at once. It must take pieces from a shared queue until none is left.

    A helper that is late, because another program has its core, is not waited for. If the caller does not work, it
    can answer Ctrl-C: `cancel` is then called, and must make `work` return soon. No helper works after this returns.
    """
    call, locks = _Call(work), [threading.Lock() for _ in range(threads - caller_works)]
    _pool.grow(len(locks))
    try:
        for lock in locks:
            _pool.calls.put((call, lock))
        if caller_works:
            work()
        elif error := call.outcomes.get():
            raise error
        _dismiss(call, locks)
    except BaseException:
        cancel()
        _dismiss(call, locks)
        raise
    while not call.outcomes.empty():
        if error := call.outcomes.get():
            raise error


def _dismiss(call: _Call, locks: list[threading.Lock]) -> None:
    call.work = None
    for lock in locks:
        with lock:
            pass
