"""A limit on the time of work in this process. An isolated call is ended from outside instead."""

import _thread
import faulthandler
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

import psutil

from rpvm.evaluate.interrupts import in_main_thread, raising

GRACE_SECONDS = 2.0
_TICK_SECONDS = 0.011


class RunTimeout(BaseException):
    """A run passed its time limit. It is no Exception, so that `except Exception` lets it by."""


@contextmanager
def time_limit(
    seconds: float | None, log: int | None = None, whole: float | None = None
) -> Iterator[None]:
    """When the time is up, end the processes that the block started and raise RunTimeout.

    A worker gives its crash `log`, and ends if the block still goes on. `whole` is the limit to
    name, if these seconds are what is left of it.
    """
    began = _process_clock() if seconds else 0.0

    def ring() -> RunTimeout:
        _kill_children(since=began)
        return RunTimeout(f"the run took longer than its timeout of {whole or seconds:g} s")

    with ExitStack() as stack:
        if seconds and log is not None:  # A thread in C, so it fires in compiled code too.
            faulthandler.dump_traceback_later(seconds + GRACE_SECONDS, exit=True, file=log)
            stack.callback(faulthandler.cancel_dump_traceback_later)
        if seconds and in_main_thread():
            _set_alarm(stack, seconds, ring)
        yield


def _set_alarm(stack: ExitStack, seconds: float, ring: Callable[[], RunTimeout]) -> None:
    if sys.platform == "win32":  # This interrupts Python's code alone, and no wait.
        stack.enter_context(raising((signal.SIGBREAK,), ring))
        timer = threading.Timer(seconds, _thread.interrupt_main, [signal.SIGBREAK])
        stack.callback(timer.cancel)
        timer.start()
    else:
        stack.enter_context(raising((signal.SIGALRM,), ring))
        stack.callback(signal.setitimer, signal.ITIMER_REAL, 0)
        signal.setitimer(signal.ITIMER_REAL, seconds)


def _process_clock() -> float:
    """The time on the clock of processes' starts. Linux rounds its zero to a second."""
    if sys.platform == "linux":
        return psutil.boot_time() + time.clock_gettime(time.CLOCK_BOOTTIME)
    return time.time()


def _kill_children(since: float) -> None:
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if process.create_time() > since - _TICK_SECONDS:
                process.kill()
