"""`Optimizer`: one run, for those who evaluate the points themselves."""

import os
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from rpvm.api.setup import RAISE, Setup
from rpvm.errors import InputError
from rpvm.evaluate.evaluator import Terms
from rpvm.evaluate.open_fit import OpenFit
from rpvm.evaluate.open_run import Opened, OpenRun
from rpvm.goal.loss import Loss
from rpvm.goal.objective import Objective, blas_limited
from rpvm.journal.replay import Reuse
from rpvm.methods.stops import Stop
from rpvm.model.call import Answer, Call
from rpvm.model.failure import Failure

_UNCHANGED = "Nothing has changed: call it again."


class _NotPicklable(InputError, TypeError):
    """Python's own error for this is a TypeError."""


class Optimizer:
    """An ask-and-tell interface: ask for points, evaluate them anywhere, and tell their values.

    It makes the same run as `minimize`, and takes the same keywords, except those that say how to
    call `fun`. With `jac=True`, tell a pair (value, gradient) for each point. With
    `on_error="skip"`, you may tell an exception in place of a value.

    >>> optimizer = Optimizer([0, 0], seed=0)
    >>> while not optimizer.done:
    ...     optimizer.tell([abs(x - 1).sum() for x in optimizer.ask()])
    """

    def __init__(
        self,
        x0: ArrayLike | Mapping[str, Any] | None = None,
        *,
        method: str | Callable[..., Any] = "adaptive",
        jac: Callable[..., Any] | bool | None = None,
        bounds: Any = None,
        constraints: Any = (),
        seed: int | np.random.Generator | None = None,
        max_evals: int | None = None,
        f_target: float | None = None,
        callback: Callable[..., Any] | None = None,
        constraint_tol: float = 1e-8,
        blas_threads: int | None = 1,
        journal: str | os.PathLike[str] | None = None,
        on_error: str = RAISE,
        max_time: float | None = None,
        loss: Loss | None = None,
        noisy: bool | None = None,
        integrality: ArrayLike | None = None,
        variables: Any = None,
        start_from: Any = None,
        goal: str | None = None,
        require: Mapping[str, Mapping[str, Any]] | None = None,
        observed: Any = None,
        uncertainty: str | None = None,
        resamples: int | None = None,
        likelihood: bool | None = None,
        **options: Any,
    ) -> None:
        # The function is never called. Told values are checked like a function's values.
        self._setup = setup = Setup(locals() | {"fun": float, "args": ()})
        self._asynchronous = setup.spec.method.is_asynchronous(setup.spec.options)
        self._last_asked: list[Call] = []
        self._asked_at: dict[int, float] = {}
        """When each point that waits for a value was first given out, by its number."""
        self._run = OpenRun(setup.loop, Terms(), 1, setup.left)
        self._opened: Opened | OpenFit | None = None
        """What the open points belong to: first the search, and then the analysis of a fit."""
        if kept := setup.journal:
            from rpvm.files.lock import exclusive  # Loads PyArrow.

            reuse = Reuse(setup.spec.skips, setup.spec.loss, goal=setup.spec.goal)
            with exclusive(kept.folder):
                self._run.replay = kept.open(setup.seed, reuse)
        self._advance()

    def __reduce__(self) -> Any:
        raise _NotPicklable(
            "an Optimizer cannot be pickled or copied. Give it journal=FOLDER: a new Optimizer "
            "with the same keywords then goes on where this one stopped."
        )

    @property
    def done(self) -> bool:
        """True once the run has ended."""
        return self._opened is None

    @property
    def result(self) -> OptimizeResult:
        """The result, as `minimize` returns it.

        Until the run has ended, it holds the best point so far, and its `success` is False.
        """
        return self._setup.result()

    def ask(self) -> Any:
        """Return the points to evaluate, as the rows of an array or, with `variables`, as dicts.

        Asking again returns the same points until their values are told. With `asynchronous=True`,
        each point is returned only once: you get as many new points as there is room for beside
        those that still wait for a value, which may be none.
        """
        if self._opened is None:
            raise InputError("the run has ended, and has no more points. See its result.")
        calls, now = self._opened.unsent, time.monotonic()
        self._last_asked = [
            c for c in calls if not (self._asynchronous and c.before in self._asked_at)
        ]
        for call in self._last_asked:
            self._asked_at.setdefault(call.before, now)
        box = self._setup.spec.box
        points = np.reshape([call.points[0] for call in self._last_asked], (-1, len(box.lower)))
        return [*map(box.variables.params, points)] if box.variables else points

    def tell(self, values: Iterable[Any], points: Iterable[Any] | None = None) -> None:
        """Report a value for each point of the last `ask`, in the same order.

        Give NaN for a point that has no value. To report only some points, or to use another order,
        list the points as `points`. Each must be a point that still waits for its value.
        """
        if self._opened is None:
            raise InputError("the run has ended, and takes no more values. See its result.")
        if isinstance(values, Mapping | set):
            raise InputError("tell() takes a list of values, in the order of ask()'s points")
        opened, setup = self._opened, self._setup
        values = list(values) if np.iterable(values) else [values]
        calls = self._last_asked if points is None else self._calls_at(points, opened.unsent)
        if points is None and not calls and (values or not self._asynchronous):
            raise InputError(
                "these values belong to no points: call ask() before each tell(), or give points="
            )
        if len(values) != len(calls):
            raise InputError(
                f"tell() needs a value for each of the {len(calls)} points"
                f"{' of ask()' * (points is None)}, and got {len(values)}. {_UNCHANGED}"
            )
        answers, now = self._checked(calls, values), time.monotonic()
        told = {call.before for call in calls}
        with setup.journal.borrowed(lambda: self.done) if setup.journal else nullcontext():
            opened.unsent = [call for call in opened.unsent if call.before not in told]
            self._last_asked = [call for call in self._last_asked if call.before not in told]
            try:
                for call, answer in zip(calls, answers, strict=True):
                    seconds = (now - self._asked_at.pop(call.before, now)) / len(calls)
                    opened.take(call, answer._replace(seconds=seconds))
                self._advance()
            except BaseException:  # From a constraint, a callback, a user's solver or Ctrl-C.
                if not isinstance(opened, OpenFit):
                    opened.give_up()
                self._opened = None
                setup.loop.end(Stop.FAILED)
                raise

    def _calls_at(self, points: Iterable[Any], calls: list[Call]) -> list[Call]:
        if isinstance(points, Mapping) or not np.iterable(points):
            raise InputError(f"points must be a list, with a point for each value. {_UNCHANGED}")
        variables, untold, found = self._setup.spec.box.variables, list(calls), []
        rows = [call.points[0] for call in calls]
        forms = [variables.params(x) if variables else x.tolist() for x in rows]
        for point in points:
            try:
                place = forms.index(dict(point) if variables else [*map(float, point)])
            except (TypeError, ValueError):
                raise InputError(
                    f"{point!r:.200} is not one of the points that wait for a value. Give a list "
                    f"of points as ask() gave them, with all their digits, each once. {_UNCHANGED}"
                ) from None
            del forms[place]
            found.append(untold.pop(place))
        return found

    def _checked(self, calls: list[Call], values: list[Any]) -> list[Answer]:
        objective, skips = self._setup.objective, self._setup.spec.skips
        skips |= isinstance(self._opened, OpenFit)
        if objective.jac is True:
            none = np.nan, np.zeros(len(self._setup.spec.box.lower))
            values = [none if isinstance(v, float) and v != v else v for v in values]
        answers = [_answer(objective, *pair) for pair in zip(calls, values, strict=True)]
        for answer in answers:
            # A value that is no number is a slip of the caller's, and no failure of the model.
            if answer.failure and (not skips or isinstance(answer.failure.error, InputError)):
                error = answer.failure.exception()
                error.add_note("Nothing has changed: call tell() again, with NaN for no value.")
                raise error
        return answers

    def _advance(self) -> None:
        """Go on to the next points that the journal cannot answer, or to the end."""
        setup = self._setup
        with blas_limited(setup.objective.threads):
            if not isinstance(self._opened, OpenFit):
                self._run.advance()
                self._opened = self._run.opened
            if setup.fit and not self._opened:
                self._asked_at = {}
                self._opened = setup.fit.open(setup.loop, Terms(), setup.journal)
            if isinstance(self._opened, OpenFit):
                self._opened.advance()
                self._opened = None if self._opened.finished else self._opened


def _answer(objective: Objective, call: Call, value: Any) -> Answer:
    if isinstance(value, Exception):
        return Answer.failed(call, Failure.of(value))
    return objective.goal.checked(call, objective.given(value, call))
