"""What looks at a single run after each iteration: the user's callback and the progress bar."""

import inspect
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from rpvm.errors import InputError
from rpvm.solver.gate import Gate

Watcher = Callable[[Gate], None]
Snapshot = Callable[[], OptimizeResult]

_REDRAW_SECONDS = 0.1


class Halt(BaseException):
    """Ends a run from its callback. It is no `Exception`, since foreign solvers catch those."""

    def __init__(self, error: Exception | None = None) -> None:
        self.error = error


def read_callback(callback: Any) -> Callable[[OptimizeResult], Any]:
    """Tell SciPy's forms apart as it does, by the signature."""
    forms = "callback(intermediate_result), callback(xk) or callback(xk, state)"
    if not callable(callback):
        raise InputError(f"callback must be a function, {forms}, not {callback!r:.80}")
    try:
        signature = inspect.signature(callback)
    except (TypeError, ValueError):  # Some built-in functions have none.
        return lambda state: callback(state.x)
    if _accepts(signature, intermediate_result=0) and "intermediate_result" in signature.parameters:
        return lambda state: callback(intermediate_result=state)
    if _accepts(signature, 0):
        return lambda state: callback(state.x)
    if _accepts(signature, 0, 0):
        return lambda state: callback(state.x, state)
    raise InputError(f"callback takes {signature}, but must be {forms}")


def _accepts(signature: inspect.Signature, *args: int, **kwargs: int) -> bool:
    try:
        signature.bind(*args, **kwargs)
    except TypeError:
        return False
    return True


def calling_back(callback: Callable[[OptimizeResult], Any], snapshot: Snapshot) -> Watcher:
    callers_errstate = np.geterr()

    def watch(gate: Gate) -> None:
        state = snapshot()
        try:
            with np.errstate(**callers_errstate):
                answer = callback(state)
        except StopIteration:
            raise Halt from None
        except Exception as error:
            raise Halt(error) from None
        if answer is True or answer is np.True_:
            raise Halt

    return watch


@contextmanager
def progress_bar(snapshot: Snapshot, max_evals: int | None) -> Iterator[Watcher]:
    """A bar on standard error. Without max_evals it has no end to show, and pulses."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    columns = BarColumn(), "{task.description}", TimeElapsedColumn()
    bar = Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
    task, drawn_at = bar.add_task("", total=max_evals), 0.0

    def draw() -> None:
        state = snapshot()
        text = f"{state.nfev:,} evaluations, f = {state.fun:.10g}"
        missed = f", maxcv = {state.maxcv:.2g}" if state.maxcv > 0 else ""
        bar.update(task, completed=state.nfev, description=text + missed)

    def watch(gate: Gate) -> None:
        nonlocal drawn_at
        if time.monotonic() - drawn_at > _REDRAW_SECONDS:
            drawn_at = time.monotonic()
            draw()

    with bar:
        try:
            yield watch
        finally:
            draw()
