"""A file in which a worker notes what it is doing, to be read if the worker dies."""

import faulthandler
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import FrameType

from rpvm.cluster.sweeper import MARK

_GRACE_SECONDS = 2.0


class RunTimeout(BaseException):
    """A run passed its time limit. It is no Exception, so that `except Exception` lets it by."""


class Witness:
    """Without a file it serves the user's own process, which it must never kill."""

    def __init__(self, descriptor: int | None) -> None:
        self._descriptor = descriptor

    @contextmanager
    def watching(self, note: str, timeout: float | None) -> Iterator[None]:
        """Note a piece of work. Past `timeout` it gets RunTimeout, or else the process ends."""
        with ExitStack() as stack:
            if self._descriptor is not None:
                os.ftruncate(self._descriptor, 0)
                os.write(self._descriptor, f"{note}\n".encode())
            if timeout and self._descriptor is not None:
                # A thread in C, so it fires even while compiled code holds the interpreter.
                limit = timeout + _GRACE_SECONDS
                faulthandler.dump_traceback_later(limit, exit=True, file=self._descriptor)
                stack.callback(faulthandler.cancel_dump_traceback_later)
            yield


@contextmanager
def alarm(timeout: float | None) -> Iterator[None]:
    """Raise RunTimeout after `timeout` seconds. Signals reach the main thread only."""
    if not timeout or threading.current_thread() is not threading.main_thread():
        yield
        return

    def ring(number: int, frame: FrameType | None) -> None:
        raise RunTimeout(f"the run took longer than its timeout of {timeout:g} s")

    previous = signal.signal(signal.SIGALRM, ring)
    signal.setitimer(signal.ITIMER_REAL, timeout)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


def _file(name: str) -> Path:
    return Path(os.environ.get(MARK) or tempfile.gettempdir()) / f"rpvm-witness-{name}"


@contextmanager
def witnessed(name: str) -> Iterator[Witness]:
    """For a worker: fatal signals write their traceback to the file. A calm end removes it."""
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_APPEND
    descriptor = os.open(_file(name), flags, 0o600)
    faulthandler.enable(descriptor)
    try:
        yield Witness(descriptor)
    finally:
        faulthandler.enable(sys.__stderr__ or 2)
        os.close(descriptor)
        _file(name).unlink(missing_ok=True)


def testimony(name: str) -> str:
    """Read and remove what a dead worker of this node left: its note, then any traceback."""
    try:
        text = _file(name).read_text(errors="replace")
    except FileNotFoundError:
        return ""
    _file(name).unlink(missing_ok=True)
    return text
