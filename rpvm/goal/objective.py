"""Calling a user's function: on copies, with its results checked."""

import inspect
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import chdir, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from rpvm.arrays import Floats
from rpvm.errors import InputError
from rpvm.goal.goal import Goal
from rpvm.goal.loss import Loss, loss_of
from rpvm.model.call import Answer, Call
from rpvm.model.failure import ONE_ARGUMENT, Failure
from rpvm.model.program import Program
from rpvm.model.residuals import MASKED, Residuals, as_fun, read_residuals
from rpvm.model.returned import FUN, Extras, real_numbers, unpacked
from rpvm.model.scratch import copy_in, files_made_in
from rpvm.model.variables import Variables
from rpvm.model.written import last_words

BLOCK_SIZE = 50
GIVE_LOSS = ". For residuals or pieces, give loss"


@dataclass(frozen=True)
class Objective:
    """A function with its calling convention. It turns a `Call` into an `Answer`."""

    fun: Callable[..., Any] | Program
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = field(default_factory=dict)
    vectorized: bool = False
    jac: Callable[..., Any] | bool | None = None
    block_size: int = BLOCK_SIZE
    threads: int | None = 1
    shared_points: int = 0
    """If runs may share a vectorized call: the most points in one such call."""
    loss: Loss | None = None
    variables: Variables | None = None
    data: dict[str, str] | None = None
    """If each call has a folder of its own: for each name there, the file to copy."""
    goal: Goal = field(default_factory=Goal)

    @property
    def is_formula(self) -> bool:
        """Whether it is a built-in problem, which takes any batch, and neither fails nor draws."""
        ours = getattr(self.fun, "batch_invariant", False) is True
        return (
            ours
            and self.jac is not True
            and not (self.loss or self.variables or self.goal or self.data is not None)
        )

    @property
    def is_program(self) -> bool:
        return isinstance(self.fun, Program)

    @property
    def files(self) -> list[str]:
        """The files that a call needs, relative to the working folder."""
        outside = self.fun.outside if isinstance(self.fun, Program) else ()
        return [*filter(None, (self.data or {}).values()), *sorted(outside)]

    @property
    def width(self) -> int:
        """The most points of one run in a call."""
        return self.block_size if self.vectorized else 1

    def __call__(self, call: Call) -> Answer:
        return self._answer(call) if self.data is None else in_own_folder(call, self._answer)

    def _answer(self, call: Call) -> Answer:
        began = time.perf_counter()
        try:
            if call.folder and self.data is not None:
                copy_in(self.data, call.folder)
            if isinstance(self.fun, Program):
                values = self._argument(call.points[0]) | self.kwargs
                answer = self.read(self.fun.run(values, call.folder, call.seed % 2**31), call)
            elif call.folder:
                with chdir(call.folder):
                    answer = self._evaluate(call)
            else:
                answer = self._evaluate(call)
        except (Exception, SystemExit) as error:
            answer = Answer.failed(call, self.failure(error))
        return answer._replace(seconds=time.perf_counter() - began)

    def failure(self, error: BaseException) -> Failure:
        """With a note if the model expects its variables in another form, as for curve_fit."""
        if self._expects_another_form(error):
            form = "array, as in def model(x), where x[0] is the first"
            if self.variables:
                name = self.variables.names[0]
                form = f'dict, as in def model(p), where p["{name}"] is the value itself'
            error.add_note(f"{ONE_ARGUMENT} {form}. Any further arguments come from args.")
        return Failure.of(error)

    def _expects_another_form(self, error: BaseException) -> bool:
        if not callable(self.fun):
            return False
        if isinstance(error, TypeError) and not _accepts(self.fun, self.args, self.kwargs):
            return True
        if not self.variables:
            return False
        if isinstance(error, AttributeError):  # As in lmfit's p["a"].value and p.valuesdict().
            is_ours = isinstance(error.obj, dict) and [*error.obj] == self.variables.names
            return is_ours or (error.name == "value" and isinstance(error.obj, int | float))
        if not isinstance(error, KeyError | TypeError):
            return False
        return "dict" in str(error) or any(type(key) is int for key in error.args)

    def _argument(self, x: Floats) -> Any:
        return self.variables.params(x) if self.variables else x.copy()

    def _evaluate(self, call: Call) -> Answer:
        assert callable(self.fun)
        x = self._argument(call.points.T if self.vectorized else call.points[0])
        return self.read(self.fun(x, *self.args, **self.kwargs), call)

    def given(self, value: Any, call: Call) -> Answer:
        """The answer to a call for which the function has already returned this."""
        return replace(self, fun=lambda *_, **__: value)(call)

    def read(self, value: Any, call: Call) -> Answer:
        """Make an answer from what the function has returned."""
        points, gradient, extras = call.points, None, None
        if self.jac is True:
            if not isinstance(value, tuple | list) or len(value) != 2:
                raise InputError("with jac=True the objective must return (value, gradient)")
            value, gradient = value
        columns = len(points) if self.vectorized else None
        if self.goal.observed:
            named = (
                value if isinstance(value, Mapping) or hasattr(value, "columns") else {FUN: value}
            )
            extras = unpacked(dict(named), columns, predicts=True)[1]
            return self.goal.chosen(Answer(np.full(len(points), np.nan), extras=extras))
        if not isinstance(value, float | np.ndarray) and isinstance(value, Mapping):
            value, extras = unpacked(as_fun(value) if self.loss else value, columns)
        if self.loss and not (extras and FUN in extras.outputs[0]):
            found = self._residuals(value, columns)
            values, parts = loss_of(self.loss, found.parts), found.parts
            if found.masked:
                extras = extras or Extras.of_outputs([{}] * len(points))
                extras = extras._replace(
                    outputs=[one | {MASKED: found.masked} for one in extras.outputs]
                )
        else:
            found, parts, values = None, None, self.checked(value, points.shape[::-1])
        gradient = self._gradient(gradient, points[0], values[0], found) if call.gradient else None
        answer = Answer(values, gradient, parts=parts, extras=extras)
        return self.goal.chosen(answer) if self.goal else answer

    def _gradient(
        self, given: Any, x: Floats, value: float, residuals: Residuals | None
    ) -> Floats | None:
        if callable(self.jac):
            given = self.jac(self._argument(x), *self.args, **self.kwargs)
        given = self.variables.in_order(given) if self.variables else given
        if residuals is None:
            return real_numbers(given, len(x), "the gradient")
        return residuals.jacobian(given, len(x)) if value < np.inf else None

    def _residuals(self, value: Any, columns: int | None) -> Residuals:
        found = read_residuals(value, columns, f"with loss={self.loss!r}, the objective's value")
        if not found.parts.size:
            raise InputError(f"with loss={self.loss!r}, the objective must give some numbers")
        return found

    def checked(self, value: Any, shape: tuple[int, ...]) -> Floats:
        """What the function returned for an x of this shape, as a value for each point."""
        if self.vectorized:
            subject = f"with vectorized=True and x of shape {shape}, the objective's value"
            return real_numbers(value, shape[1], subject)
        if isinstance(value, float):
            return np.array([value])
        return real_numbers(value, 1, "the objective's value", GIVE_LOSS)


def _accepts(fun: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    try:
        with suppress(ValueError):  # Some built-in functions have no signature.
            inspect.signature(fun, follow_wrapped=False).bind(None, *args, **kwargs)
    except TypeError:
        return False
    return True


def in_own_folder(call: Call, make: Callable[[Call], Answer]) -> Answer:
    """Make a call in a new folder. The answer has its files if it failed or may be the best."""
    if call.folder:
        return make(call)
    with tempfile.TemporaryDirectory(prefix="rpvm-call-", ignore_cleanup_errors=True) as folder:
        answer = make(call._replace(folder=folder))
        if (failure := answer.failure) and not failure.stderr:
            answer = answer._replace(failure=replace(failure, stderr=last_words(folder)))
        value = call.sign * answer.values[0]
        wanted = call.to_beat is not None and (failure or value <= call.to_beat)
        return answer._replace(files=files_made_in(folder)) if wanted else answer


def blas_limited(threads: int | None) -> Any:
    """BLAS's rounding depends on its threads, so they are fixed."""
    return thread_pools().limit(limits=threads, user_api="blas")


def thread_pools() -> Any:
    return _thread_pools(len(sys.modules))


@lru_cache(maxsize=1)
def _thread_pools(modules_loaded: int) -> Any:
    """Finding the libraries takes milliseconds, and only an import can bring a new one."""
    return ThreadpoolController()
