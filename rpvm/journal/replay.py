"""A run's use of its journal. A run is a pure function of its specification and its answers, so
it goes on by starting again, and is answered from the journal wherever that knows the point.
"""

import math
import time
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from rpvm.arrays import Floats
from rpvm.goal.goal import Goal, with_any_value
from rpvm.goal.loss import Loss, loss_of
from rpvm.journal.entry import Entry, answer_of, entries_for
from rpvm.journal.steps import RunName, Step, kept_steps
from rpvm.model.call import Answer, Call
from rpvm.run.batch import Batch
from rpvm.run.open_points import NextAnswer

if TYPE_CHECKING:  # It loads PyArrow.
    from rpvm.journal.journal import Journal


class Reuse(NamedTuple):
    """What decides whether an evaluation serves a run."""

    skips: bool
    loss: Loss | None = None
    timeout: float | None = None
    by_seed: bool = False
    """Whether the model is taken to depend on its seed, whatever its calls show."""
    retried: bool = False
    """A run that has failed gets its failed points and its time anew."""
    offered: Mapping[bytes, Answer] = {}
    """By their points, answers that are not in the journal."""
    order: Sequence[Step] = ()
    """For an asynchronous run, the steps of one that differs from it in its limits alone."""
    goal: Goal = Goal()


def asked(answer: Answer, loss: Loss | None, goal: Goal) -> Answer:
    """An answer that the model gave under any loss and goal, with the values of these."""
    if loss and answer.parts is not None:
        answer = answer._replace(values=loss_of(loss, answer.parts))
    return goal.chosen(answer)


class Replay:
    by_point = False
    """Outside a study, a run is served by its own evaluations alone."""

    def __init__(
        self, journal: "Journal | None", name: RunName, reuse: Reuse, say: Callable[[str], None]
    ) -> None:
        self._journal, self.name, self._reuse, self._say = journal, name, reuse, say
        self._own = kept_steps(journal.runs[name], reuse.skips, reuse.retried) if journal else {}
        self._last = max(self._own, default=0)
        self._order = {step.evaluation: step.row for step in reuse.order}
        self._diverged = False
        self._clock_starts = time.time() if reuse.retried else 0.0
        self.count, self.host = 0, ""
        """How many evaluations the run has been given so far, and the host of the last."""
        self.seconds = self.clock = self._last_finished = 0.0
        """Their sum of seconds, and the time during which at least one of them was running."""

    def answers(self, call: Call, is_check: bool) -> list[tuple[Call, Answer]]:
        """The call with its answer, or its points with theirs if it was split. Or nothing.

        A check of the model must reach it, unless this run has made that check before.
        """
        for parts in ([call], call.split(1))[: 1 + (len(call.points) > 1)]:
            found = []
            for part in parts:
                own = self._own_entries(part)
                if not (entries := own or (not is_check and self._others_entries(part))):
                    break
                found.append((part, entries, bool(own)))
            else:
                for _, entries, is_own in found:
                    self._use(entries, new=not is_own)
                return [(part, answer_of(entries)) for part, entries, _ in found]
        return []

    def offered(self, call: Call) -> Answer | None:
        answer = self._reuse.offered.get(call.points.tobytes()) if self._reuse.offered else None
        if not answer or (call.gradient and answer.gradient is None):
            return None
        gradient = answer.gradient if call.gradient else None
        reused = answer.reused or call.before > 0  # The first call may have been made ahead.
        return self.as_asked(answer)._replace(gradient=gradient, reused=reused, made=0.0)

    def as_asked(self, answer: Answer) -> Answer:
        """With the values of this run's loss and goal."""
        return asked(answer, self._reuse.loss, self._reuse.goal)

    def _entry_as_asked(self, entry: Entry) -> Entry:
        if entry.parts is None and not (entry.extras or self._reuse.goal):
            return entry
        answer = self.as_asked(answer_of([entry]))
        parts = None if answer.parts is None else answer.parts[0]
        return entry._replace(fun=answer.values.item(), parts=parts, extras=answer.extras)

    def first_answer(self) -> Answer | None:
        entry = self._own_entry(1)
        return answer_of([entry._replace(gradient=None)]) if entry else None

    def key(self, call: Call) -> Hashable:
        """The same for the calls of any run that one answer will serve. None outside a study."""
        if not (self._journal and (model := self.name.model)):
            return None
        by_seed = self._reuse.by_seed or model in self._journal.drawing
        return model, call.points.tobytes(), call.gradient, call.seed if by_seed else None

    def note(self, call: Call, answer: Answer) -> None:
        self._use(entries_for(call, answer, self._reuse.by_seed), new=True)

    def align(self, batch: Batch) -> None:
        """If the run asks for other points than it once did, count the old ones as spent.

        New entries then follow the old ones, and a later replay finds them there.
        """
        if not self._last or not 0 <= (call := batch.call(0)).before < self._last:
            return
        if False not in self._matches(call.points, call.before):
            return
        starts = range(call.before + 1, self._last)
        end = next((s for s in starts if self._matches(call.points, s) == {True}), self._last)
        if end == self._last:
            self._say_diverged(call.before)
        self._spend(batch, range(call.before + 1, end + 1))

    def in_its_order(self, batch: NextAnswer) -> bool:
        """Give an asynchronous run the answer that came next. Returns whether it has had one."""
        before = batch.state.nfev.item()
        is_own = before < self._last
        entry = self._own_entry(before + 1) if is_own else self._sibling_entry(before + 1)
        if entry and (call := batch.turn_to(entry.x)):
            again = call._replace(gradient=entry.gradient is not None) if is_own else call
            if known := self.answers(again, is_check=is_own):
                batch.put(0, call, known[0][1])
                return True
        if is_own and not batch.state.remaining[0]:
            batch.open.give_up()  # It has ended sooner than it once did.
        elif is_own:
            if not self._diverged:
                self._say_diverged(before)
            self._spend(batch, range(before + 1, before + 2))
        return is_own

    def _sibling_entry(self, number: int) -> Entry | None:
        row = self._order.get(number)
        return self._journal.files.entry(row) if self._journal and row is not None else None

    def _say_diverged(self, before: int) -> None:
        self._diverged = True
        self._say(
            f"the run differs from its journal after {before:,} of {self._last:,} evaluations. "
            "That can happen on another processor, with another version or with another max_evals. "
            "It goes on, counts the journal's evaluations as spent, and keeps their best point."
        )

    def _spend(self, batch: Batch, numbers: range) -> None:
        entries = [*map(self._own_entry, numbers)]
        for entry in filter(None, entries):
            self._use([entry], new=False)
        batch.count_first([entry and (entry.x, answer_of([entry])) for entry in entries])

    def _use(self, entries: list[Entry], new: bool) -> None:
        seconds, last = sum(entry.seconds for entry in entries), entries[-1]
        if last.evaluation:
            self.count, self.host = self.count + len(entries), last.host
            self.seconds += seconds
        if last.finished >= self._clock_starts:
            self.clock += min(seconds, max(0.0, last.finished - self._last_finished))
        self._last_finished = max(self._last_finished, last.finished)
        if new and self._journal:
            self._own.pop(0, None)
            self._add(entries)

    def _add(self, entries: list[Entry]) -> None:
        """Residuals from observations are not the model's, and are worked out anew when read."""
        assert self._journal
        if self._reuse.goal.observed:
            entries = [entry._replace(parts=None) for entry in entries]
        self._journal.add(self.name, entries)

    def _own_entry(self, number: int) -> Entry | None:
        step = self._own.get(number)
        entry = self._journal.entry(self.name.model, step.row) if step and self._journal else None
        return entry and self._entry_as_asked(entry)

    def _own_entries(self, call: Call) -> list[Entry]:
        found = []
        for number, x in enumerate(call.points, call.before + 1):
            own = self._own_entry(number)
            if not (own and own.x.tobytes() == x.tobytes() and own.call_size == len(call.points)):
                return []
            found.append(own)
        return self._serving(call, found)

    def _others_entries(self, call: Call) -> list[Entry]:
        """A value comes before a failure at the same point."""
        if not (journal := self._journal) or not (self.name.model or self.by_point):
            return []
        reuse, model, serving = self._reuse, self.name.model, list[list[Entry]]()
        for row, entries in journal.made_for(model, call):
            entries = [*map(self._entry_as_asked, entries)]
            first, by_seed = entries[0], reuse.by_seed
            if failure := first.failure:
                had_less_time = failure.kind == "timeout" and first.seconds < (
                    reuse.timeout or math.inf
                )
                if had_less_time or not reuse.skips or first.call_size > 1:
                    continue
                # A call that never returned could not tell whether it drew random numbers.
                by_seed |= failure.kind != "error" and journal.may_draw(model)
            valued = any(one.fun < math.inf for one in entries)
            if reuse.retried and row < journal.earlier_rows and not valued:
                continue
            if not (by_seed and first.call_seed != call.seed):
                serving += filter(None, [self._serving(call, entries)])
        serving.sort(key=lambda entries: bool(entries[0].failure))
        return [
            one._replace(evaluation=number, reused=True, refers=True)
            for number, one in enumerate(serving[0] if serving else [], call.before + 1)
        ]

    def _serving(self, call: Call, entries: list[Entry]) -> list[Entry]:
        """A call without a value tells nothing of a gradient."""
        if entries[0].gradient is None:
            return [] if call.gradient and entries[0].fun < math.inf else entries
        return entries if call.gradient else [entries[0]._replace(gradient=None)]

    def _matches(self, points: Floats, before: int) -> set[bool]:
        entries = map(self._own_entry, range(before + 1, before + 1 + len(points)))
        return {e.x.tobytes() == x.tobytes() for e, x in zip(entries, points, strict=True) if e}


class Lookup(Replay):
    """For a sample or a fit's uncertainty: any evaluation at the same point will do."""

    by_point = True

    def __init__(self, journal: "Journal", name: RunName, reuse: Reuse) -> None:
        super().__init__(None, name, reuse, print)
        self._journal = journal

    def _use(self, entries: list[Entry], new: bool) -> None:
        if not entries[0].refers:
            self._add(entries)


class SampleLookup(Lookup):
    """A sample's model needs no "fun"."""

    def _entry_as_asked(self, entry: Entry) -> Entry:
        asked = super()._entry_as_asked(entry)
        return asked._replace(fun=with_any_value(answer_of([asked])).values.item())
