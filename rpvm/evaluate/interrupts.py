"""Ctrl-C and SIGTERM: they stop a run, but never the driver's bookkeeping."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, TypeVar

_STOPPING = (signal.SIGINT, signal.SIGTERM)
_INSISTING_SECONDS = 2.0
_raised: list[BaseException] = []
T = TypeVar("T")


def raise_if_swallowed() -> None:
    """A user's bare `except:` catches an interruption, and the value that follows is false."""
    if _raised and in_main_thread():
        raise _raised[0]


def in_main_thread() -> bool:
    """Signals reach no other."""
    return threading.current_thread() is threading.main_thread()


def open_to_signals(call: Callable[..., T], *args: Any, **options: Any) -> T:
    """For a call that waits in compiled code, where signals are not handled."""
    outcome: Future[T] = Future()

    def make() -> None:
        try:
            outcome.set_result(call(*args, **options))
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=make, daemon=True).start()  # An executor's would delay the exit.
    return outcome.result()


@contextmanager
def _handled(numbers: tuple[signal.Signals, ...], handle: Callable[[], None]) -> Iterator[None]:
    if not in_main_thread():
        yield
        return
    before = {number: signal.signal(number, lambda *_: handle()) for number in numbers}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, signal.SIG_DFL if previous is None else previous)


@contextmanager
def raising(
    numbers: tuple[signal.Signals, ...], make: Callable[[], BaseException]
) -> Iterator[None]:
    ours: list[BaseException] = []

    def handle() -> None:
        ours.append(error := make())
        _raised.append(error)
        raise error

    try:
        with _handled(numbers, handle):
            yield
    finally:
        _raised[:] = [error for error in _raised if error not in ours]
    if ours:
        raise ours[0]


@contextmanager
def interruptible() -> Iterator[None]:
    """SIGTERM raises KeyboardInterrupt, as Ctrl-C does."""
    with raising(_STOPPING, KeyboardInterrupt):
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """A signal waits until the block has ended. Another, some seconds later, does not."""
    received: list[float] = []

    def handle() -> None:
        received.append(time.monotonic())
        if received[-1] - received[0] > _INSISTING_SECONDS:
            raise KeyboardInterrupt

    with _handled(_STOPPING, handle):
        yield
    if received:
        raise KeyboardInterrupt
