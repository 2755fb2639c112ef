"""What looks at a single run after each iteration: the user's callback and the progress bar."""

import inspect
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

from scipy.optimize import OptimizeResult

from rpvm.errors import InputError

_REDRAW_SECONDS = 0.1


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
    if _accepts(signature, 0, convergence=0) and "convergence" in signature.parameters:
        # As from differential evolution, where it is a share that stays below 1 until the end.
        return lambda state: callback(state.x, convergence=0.0)
    if _accepts(signature, 0):
        return lambda state: callback(state.x)
    if _accepts(signature, 0, 0):
        return lambda state: callback(state.x, state)
    raise InputError(f"callback takes {signature}, but must be {forms}")


def stopping_after(iterations: Any, callback: Any) -> Callable[[OptimizeResult], Any]:
    """A callback for SciPy's `maxiter`, around the user's own."""
    if not isinstance(iterations, Real) or not float(iterations) >= 0:
        raise InputError(f"maxiter must be a number from 0 on, not {iterations!r:.80}")
    theirs = None if callback is None else read_callback(callback)

    def watch(intermediate_result: OptimizeResult) -> Any:
        answer = theirs and theirs(intermediate_result)
        return intermediate_result.nit >= iterations or answer

    return watch


def _accepts(signature: inspect.Signature, *args: int, **kwargs: int) -> bool:
    try:
        signature.bind(*args, **kwargs)
    except TypeError:
        return False
    return True


@contextmanager
def progress_bar(snapshot: Callable[[], Any], max_evals: int | None) -> Iterator[Any]:
    """A bar on standard error. Without max_evals it has no end to show, and pulses."""
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    from rpvm.schedule.progress import error_console

    columns = BarColumn(), "{task.description}", TimeElapsedColumn()
    bar = Progress(*columns, console=error_console(), redirect_stdout=False)
    task, drawn_at = bar.add_task("", total=max_evals), 0.0

    def draw() -> None:
        state = snapshot()
        text = f"{state.nfev:,} evaluations, f = {state.fun:.10g}"
        missed = f", maxcv = {state.maxcv:.2g}" if state.maxcv > 0 else ""
        bar.update(task, completed=state.nfev, description=text + missed)

    def watch() -> None:
        nonlocal drawn_at
        if time.monotonic() - drawn_at > _REDRAW_SECONDS:
            drawn_at = time.monotonic()
            draw()

    with bar:
        try:
            yield watch
        finally:
            draw()
