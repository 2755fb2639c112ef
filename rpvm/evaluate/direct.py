"""Evaluating batches in this process, with as little as can be around each call."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rpvm.arrays import Floats
from rpvm.goal.objective import Objective
from rpvm.methods.protocol import cache_points
from rpvm.model.call import Answer
from rpvm.model.failure import Failure
from rpvm.model.seeding import Seeding
from rpvm.run.batch import Batch

_FLOAT = np.dtype(float)


class Direct:
    """Fills a batch. A failure ends its run. `after_call` may raise, to discard a call's value."""

    def __init__(
        self, objective: Objective, seeding: Seeding, after_call: Callable[[], Any] = bool
    ) -> None:
        self._objective, self._seeding, self._after_call = objective, seeding, after_call
        self._formula, self._width = objective.is_formula, objective.width
        self._shares = bool(objective.shared_points)
        self._gives_more = objective.jac is True or bool(objective.loss or objective.variables)
        self._gives_more |= objective.data is not None or bool(objective.goal)
        fun: Any = objective.fun
        args, kwargs = objective.args, objective.kwargs
        self._fun: Callable[[Floats], Any] = (
            (lambda x: fun(x, *args, **kwargs)) if args or kwargs else fun
        )

    def __call__(self, batch: Batch) -> None:
        plain = not (batch.gradient or batch.details or batch.state.judge or self._gives_more)
        if plain and self._formula:
            self._together(batch, self._fun, cache_points(batch.state.n))
            return
        if plain and self._shares and not self._seeding.active and self._try_together(batch):
            return
        counts, seeding = batch.counts, self._seeding
        if type(counts) is list and plain and not seeding.active:  # One run, and the usual case.
            if self._unseeded(batch, 0, counts[0]):
                self._call_by_call(batch, 0)
            return
        for row, count in enumerate(counts if type(counts) is list else counts.tolist()):
            quick = plain and not (seeding.active or self._gives_more)
            if count and (not quick or self._unseeded(batch, row, count)):
                self._call_by_call(batch, row)

    def _call_by_call(self, batch: Batch, row: int) -> None:
        made = math.ceil(batch.done[row] / self._width)
        for call in batch.call(row).split(self._width)[made:]:
            answer = self._seeding(self._objective, call)
            self._after_call()
            self._gives_more |= answer.extras is not None
            if not batch.put(row, call, answer):
                return

    def _unseeded(self, batch: Batch, row: int, count: int) -> bool:
        """A quick `_call_by_call`, until a call fails, draws random numbers or gives a dict.

        Returns whether calls are left.
        """
        objective, fun, width = self._objective, self._fun, self._width
        position, after_call = self._seeding.position, self._after_call
        points, values = batch.state.spec.box.whole(batch.points[row]), batch.values[row]
        before, done, failure, columns = position(), 0, None, objective.vectorized
        place: int | slice
        if columns:
            points = points.T
        try:
            while done < count:
                if columns:
                    end = done + width if done + width < count else count
                    place = slice(done, end)
                    value = fun(points[:, place].copy())
                    usual = type(value) is np.ndarray and value.dtype is _FLOAT
                    if not (usual and value.shape == (end - done,)):
                        if isinstance(value, Mapping):
                            break
                        value = objective.checked(value, (len(points), end - done))
                else:
                    place, end, value = done, done + 1, fun(points[done].copy())
                    if not isinstance(value, float):
                        if isinstance(value, Mapping):
                            break
                        value = objective.checked(value, ())[0]
                after_call()
                values[place] = value
                if position() != before:
                    break
                done = end
            else:
                return False
        except (Exception, SystemExit) as error:
            failure = objective.failure(error)
        finally:
            batch.done[row] = done
        return self._put_last(batch, row, failure or value, position() != before)

    def _put_last(self, batch: Batch, row: int, given: Any, drew: bool) -> bool:
        """The call at which `_unseeded` has stopped, with its failure or what it returned."""
        objective, done, values = self._objective, int(batch.done[row]), batch.values[row]
        call = batch.call(row).split(self._width)[done // self._width]
        answer = Answer(values[done : done + len(call.points)].copy())
        if isinstance(given, Failure):
            answer = Answer.failed(call, given)
        elif isinstance(given, Mapping):
            self._gives_more = True
            answer = objective.given(given, call)
        if drew:
            values[done:] = np.inf
            answer = self._seeding.again(objective, call, answer)
        self._after_call()
        return batch.put(row, call, answer)

    def _try_together(self, batch: Batch) -> bool:
        """A shared call that fails or draws is made again, run by run."""

        def checked(columns: Floats) -> Floats:
            values = self._objective.checked(self._fun(columns.copy()), columns.shape)
            self._after_call()
            return values

        most = min(cache_points(batch.state.n), self._objective.shared_points)
        before = self._seeding.position()
        try:
            self._together(batch, checked, most)
            if self._seeding.position() == before:
                return True
        except (Exception, SystemExit):
            pass
        batch.values.fill(np.inf)
        batch.done = [0] * len(batch.runs) if batch.state.size == 1 else 0 * batch.counts
        return False

    def _together(self, batch: Batch, fun: Callable[[Floats], Floats], most: int) -> None:
        points, values = batch.state.spec.box.whole(batch.points), batch.values
        runs, size, n = points.shape
        if (batch.counts[0] if runs == 1 else batch.counts.min()) == size <= most:
            step = most // size
            for first in range(0, runs, step):
                columns = points[first : first + step].transpose(2, 0, 1).reshape(n, -1)
                values[first : first + step] = fun(columns).reshape(-1, size)
        else:
            wanted = np.arange(size) < np.reshape(batch.counts, (-1, 1))
            columns = points[wanted].T
            starts = range(0, columns.shape[1], most)
            values[wanted] = np.concatenate([fun(columns[:, i : i + most]) for i in starts])
        batch.done = batch.counts
