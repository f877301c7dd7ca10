import os
import threading

import pytest

from gpu_traj.pool import run_together


def meeting(threads, caller_works):
    """The threads that met. It fails unless they all work at once."""
    barrier, met = threading.Barrier(threads, timeout=60), set()
    run_together(lambda: (met.add(threading.get_ident()), barrier.wait()), barrier.abort, threads, caller_works)
    return met


@pytest.mark.parametrize("caller_works", [False, True])
def test_the_threads_work_at_once_and_are_kept(caller_works):
    met = meeting(3, caller_works)
    assert len(met) == 3
    assert (threading.get_ident() in met) == caller_works
    alive = {thread.ident for thread in threading.enumerate()}
    assert met | meeting(3, caller_works) <= alive


@pytest.mark.parametrize("caller_works", [False, True])
def test_a_helper_s_error_reaches_the_caller(caller_works):
    caller, barrier = threading.get_ident(), threading.Barrier(2, timeout=60)

    def work():
        barrier.wait()
        if threading.get_ident() != caller:
            raise KeyError("from a helper")

    with pytest.raises(KeyError, match="from a helper"):
        run_together(work, lambda: None, 2, caller_works)


def test_a_forked_child_starts_threads_of_its_own():
    meeting(2, True)
    if not (child := os.fork()):
        try:
            os._exit(len(meeting(2, True)))
        finally:
            os._exit(99)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 2
