"""A request on its way to the model and back: the only place that counts and keeps the best."""

from typing import Any

import numpy as np

from rpvm.arrays import Floats, Ints
from rpvm.errors import InputError
from rpvm.goal.loss import gradient_of
from rpvm.methods.protocol import NO_DETAIL, ONLY, Request
from rpvm.methods.stops import Stop
from rpvm.model.call import Answer, Call
from rpvm.model.failure import Failure, cut_short
from rpvm.model.residuals import MASKED
from rpvm.run.constrained.judge import details_of
from rpvm.run.ends import BOTTOMLESS
from rpvm.run.lengths import VALUE_ALONE, Lengths
from rpvm.run.state import NeedsOwnLoop, State

_MOST_FAILED_SHARE = 0.95
MANY_FAILURES = 50
_FOLDER_MARGIN = 1e-6
MENDABLE_FAILURES = 3
"""A run ends if this many first evaluations all fail for a cause that lies in the study's keys."""
_NO_VALUE = np.full((1, 1), np.inf)


def nearly_all_failed(nfail: int, nfev: int) -> bool:
    return nfail >= max(MANY_FAILURES, _MOST_FAILED_SHARE * nfev)


def batch_for(state: State, request: Request) -> "Batch":
    runs, points, counts, _, _ = request
    if state.size == len(runs) == 1 and counts is None and points.size:
        return SingleRunBatch(state, request)
    return Batch(state, request)


class Batch:
    """The points of a request that may be evaluated: inside the box, and within the budget."""

    is_check = False
    """Whether the batch tests that the model still works, so that no saved answer may be used."""

    def __init__(self, state: State, request: Request) -> None:
        self._take(state, request)
        wanted = request.points.shape[1] if request.counts is None else request.counts
        self.counts: Any = np.minimum(state.remaining[self.runs], wanted)
        self.done: Any = np.zeros(len(self.runs), dtype=np.int64)
        self.empty = not self.counts.any()

    def _take(self, state: State, request: Request) -> None:
        self.state = state
        self.runs, self._asked, _, self.gradient, detailed = request
        self.points = points = self._asked
        if not state.box.plainly_holds(points):
            self.points = points = state.box.clip(points)
            finite = np.isfinite(points)
            if not finite.all():  # An overflow in a method must not reach the function.
                self.points = np.where(finite, points, state.best_x[self.runs, None])
        if state.box.integral is not None:
            self.points = state.box.allowed(self.points)
        self.details = [NO_DETAIL] * points.shape[1] if detailed else None
        self.values = _NO_VALUE.copy() if points.size == state.n > 0 else _no_values(points)
        if self.gradient:
            self.gradients = np.zeros((len(points), state.n))

    def call(self, row: int) -> Call:
        """All the points of a run. Split them only by count: BLAS rounds by the array's shape."""
        state, run = self.state, self.runs[row]
        box, before, to_beat = state.spec.box, state.nfev.item(run), None
        if state.at_best.folders:
            measuring = state.at_best.draws is not None
            to_beat = state.best_f.item(run) if state.feasible[run] and not measuring else np.inf
            # Under constraints, a point that is a little higher may win by a smaller miss.
            to_beat += _FOLDER_MARGIN * abs(to_beat) if state.judge else 0.0
            to_beat = float(state.spec.goal.from_search_scale(to_beat))
        points = box.true(box.whole(self.points[row, : self.counts[row]]))
        seed = state.call_seeds.item(run) + before
        return Call(points, seed, self.gradient, before, to_beat, "", state.spec.goal.sign)

    def put(self, row: int, call: Call, answer: Answer) -> bool:
        """Take the answer to one of a run's calls. Returns whether the run goes on."""
        state, run = self.state, int(self.runs[row])
        first, count = call.before - state.nfev.item(run), len(call.points)
        place = slice(first, first + count)
        self.done[row] += count
        if (goal := state.spec.goal) or answer.extras:
            answer = goal.checked(call, answer)
            answer = answer if answer.failure else goal.for_search(answer)
        if answer.parts is not None or answer.extras or state.lengths != VALUE_ALONE:
            answer = self._of_full_length(row, call, answer)
        residuals = answer.parts
        answer = answer if residuals is None else self._with_residuals(run, answer)
        self.values[row, place] = answer.values
        if answer.failure or state.outages:
            state.note_outage(run, call, answer)
        if answer.failure:
            state.failures[run], state.failed_calls[run] = answer.failure, call
            return self._count_failure(run, call.before, count)
        if answer.gradient is not None and (variables := state.spec.box.variables):
            answer = answer._replace(gradient=answer.gradient * variables.slopes(call.points[0]))
        details = None
        if judge := state.judge:
            points = self.points[row, place]
            details, winner, best = judge.weigh(points, call, answer)
            if winner is not None:
                state.take_constrained(points[winner], call.before + winner + 1, *best)
            state.at_best.note(run, answer, residuals, winner)
        elif answer.parts is not None or answer.extras or answer.folder:
            winner = state.at_best.lowest(run, answer, state.best_f[run])
            state.at_best.note(run, answer, residuals, winner)
        if self.details:
            self.details[place] = details or details_of(state.spec, answer)
        elif (gradient := answer.gradient) is not None:
            if answer.parts is not None:
                gradient = gradient_of(state.pack.loss, answer.parts[0], gradient)
            self.gradients[row] = gradient[state.spec.box.free]
        return (state.spec.skips or not state.begins_again) and run not in state.nan_residuals.ended

    def _with_residuals(self, run: int, answer: Answer) -> Answer:
        state, observed = self.state, self.state.spec.goal.observed
        if run not in state.nan_residuals.cleared and state.nan_residuals.note(run, answer):
            state.finish(np.array([run]), Stop.NO_VALUE)
        return observed.for_search(answer) if observed and observed.estimates else answer

    def fail(self, row: int, failure: Failure, reason: Stop = Stop.FAILED) -> None:
        self.state.fail(int(self.runs[row]), failure, reason)

    def count_first(self, earlier: list[tuple[Floats, Answer] | None]) -> None:
        """In a pack of one: first count saved evaluations that were at other points, or lost."""
        state, box = self.state, self.state.spec.box
        points = [
            box.coordinates(one[0][None])[0, box.free] if one else state.best_x[0]
            for one in earlier
        ]
        old = batch_for(state, Request(ONLY, np.array(points)[None]))
        for call, one in zip(old.call(0).split(1), earlier, strict=False):
            state.nfail[0] += bool(one and one[1].failure)
            if one and not one[1].failure:
                old.put(0, call, one[1]._replace(gradient=None))
        old.done = old.counts
        old.close()
        self.counts[0] = min(self.counts[0], state.remaining.item())

    def _of_full_length(self, row: int, call: Call, answer: Answer) -> Answer:
        """Make a result with fewer numbers than the others a failure, as from an aborted solver."""
        state, goal, lengths = self.state, self.state.spec.goal, Lengths.of(answer)
        if lengths == state.lengths or not (answer.values < np.inf).any():
            return answer
        earlier = state.lengths or (VALUE_ALONE if (state.best_f < np.inf).any() else lengths)
        if lengths != earlier and state.spec.shared:
            raise NeedsOwnLoop
        masks = bool(answer.extras and MASKED in answer.extras.outputs[0])
        state.masks |= masks
        if sum(lengths) > sum(earlier):
            self._begin_again(row, call, answer, earlier.too_short(lengths, goal))
        elif lengths != earlier and masks:  # The model masks where it is not defined.
            return answer._replace(values=np.nan * answer.values, parts=None, gradient=None)
        elif lengths != earlier:
            return Answer.failed(call, lengths.too_short(earlier, goal))
        elif (own := sum(lengths) - goal.size) < state.spec.length:
            return Answer.failed(call, Failure.of(InputError(cut_short(own, state.spec.length))))
        state.expect(lengths)
        return answer

    def _begin_again(self, row: int, call: Call, answer: Answer, failure: Failure) -> None:
        """This answer shows that all earlier ones were too short, so the run begins again here."""
        state, box = self.state, self.state.spec.box
        place = call.before - state.nfev.item() + (answer.values < np.inf).argmax()
        failed = self.call(row)._replace(points=box.true(box.whole(state.best_x)))
        state.forget(call.before, self.points[row, place])
        state.failures[0], state.failed_calls[0] = failure, failed
        self.values[row] = np.inf
        if not (state.spec.skips or state.masks):
            state.fail(0, failure)

    def _count_failure(self, run: int, before: int, count: int) -> bool:
        state = self.state
        in_a_row = state.pack.failed_in_a_row(run, before) + count
        state.nfail[run] += count
        state.failure_streaks[run] = before + count, in_a_row
        misread = state.failures[run].can_be_mended and in_a_row == before + count
        if not state.spec.skips:
            state.fail(run, state.failures[run])
        elif nearly_all_failed(state.nfail.item(run), before + count) or (
            misread and in_a_row >= MENDABLE_FAILURES
        ):
            state.fail(run, state.failures[run], Stop.FAILING)
        else:
            return True
        return False

    def close(self) -> Any:
        """Count what has been evaluated. Returns the reply to the request."""
        state = self.state
        self._count()
        if self.gradient:
            state.njev[self.runs] += self.done
        if self.details is not None:
            return self.details
        if not self.gradient:
            return self.values
        usable = (self.points == self._asked)[:, 0] & np.isfinite(self.gradients)
        return self.values[:, 0], np.where(usable, self.gradients, 0.0)

    def _count(self) -> None:
        state, runs, values = self.state, self.runs, self.values
        np.fmin(values, np.inf, out=values)  # NaN becomes +inf, which never wins.
        if values.size and not state.judge:
            lowest = values.min(axis=1)
            if state.flat.any():
                _note_variation(state, runs, values)
            better = (lowest < state.best_f[runs]).nonzero()[0]
            if len(better):
                winners, theirs, lowest = runs[better], values[better], lowest[better]
                state.history.note(winners, state.nfev[winners], state.best_f[winners], theirs)
                state.best_x[winners] = self.points[better, theirs.argmin(axis=1)]
                state.best_f[winners] = lowest
                if lowest.min() <= _stopping_value(state):
                    _finish_low(state, winners, lowest)
        state.nfev[runs] += self.done
        state.rounds[runs] -= np.negative(self.done) // state.width
        if state.limits.max_evals is not None:
            remaining = state.remaining[runs]
            if (remaining <= self.done).any():
                state.finish(runs[remaining <= self.done], Stop.BUDGET)
            state.remaining[runs] = np.maximum(remaining - self.done, 0)


class SingleRunBatch(Batch):
    """The batch of a pack of one. It counts in Python's numbers, since arrays are slow for that."""

    def __init__(self, state: State, request: Request) -> None:
        self._take(state, request)
        remaining, size = state.remaining.item(), self.values.size
        self.counts, self.done = [size if size < remaining else remaining], [0]
        self.empty = not remaining

    def _count(self) -> None:
        state, values, done, before = self.state, self.values, self.done[0], self.state.nfev.item()
        where = int(values.argmin()) if values.size > 1 else 0
        lowest = values.item(where)
        if state.flat[0]:
            _note_variation(state, ONLY, values)
        if lowest != lowest:
            where = int(np.fmin(values, np.inf, out=values).argmin())
            lowest = values.item(where)
        if lowest < state.best_f.item() and not state.judge:
            if where:
                state.history.note_row(before, state.best_f.item(), values[0, : where + 1])
            else:
                state.history.note_one(before + 1, lowest)
            state.best_x[0], state.best_f[0] = self.points[0, where], lowest
            if lowest <= _stopping_value(state):
                _finish_low(state, ONLY, state.best_f)
        state.nfev[0] = before + done
        state.rounds[0] = state.rounds.item() - -done // state.width
        if state.limits.max_evals is not None:
            remaining = state.remaining.item() - done
            if remaining > 0:
                state.remaining[0] = remaining
            else:
                state.finish(ONLY, Stop.BUDGET)


class AsynchronousBatch(SingleRunBatch):
    """One answer of an asynchronous run. Every `batch` answers count as one round."""

    def _count(self) -> None:
        super()._count()
        if self.done[0] and (self.state.nfev.item() - 1) % self.state.width:
            self.state.rounds[0] -= 1


class FinalCheck(Batch):
    """An uncounted call at the best point of a run that has ended on failures."""

    is_check = True

    def __init__(self, state: State, run: int) -> None:
        super().__init__(state, Request(np.array([run]), state.best_x[None, None, run]))
        self.counts[0] = 1

    def call(self, row: int) -> Call:
        return super().call(row)._replace(before=-1, to_beat=None)

    def put(self, row: int, call: Call, answer: Answer) -> bool:
        self.done[row] = 1
        if answer.failure:
            self.fail(row, answer.failure, Stop.FAILING)
        return False

    def close(self) -> None:
        return None


def _no_values(points: Floats) -> Floats:
    values = np.empty(points.shape[:2])  # In half the time of `np.full`.
    values.fill(np.inf)
    return values


def _note_variation(state: State, runs: Ints, values: Floats) -> None:
    """A run that has seen two values is not flat. Call it before updating the best values."""
    values = np.column_stack([values, state.best_f[runs]])
    lowest = np.fmin.reduce(values, axis=1, keepdims=True)
    state.flat[runs] &= ~((lowest < values) & (values < np.inf)).any(axis=1)


def _stopping_value(state: State) -> float:
    target = state.target
    return BOTTOMLESS if target is None else max(BOTTOMLESS, target)


def _finish_low(state: State, runs: Ints, lowest: Floats) -> None:
    state.finish(runs[lowest <= BOTTOMLESS], Stop.UNBOUNDED)
    state.finish_at_target(runs, lowest)
