"""The runs of slow models. Their loops are in the driver, and their points share one queue."""

import math
import sys
import time
from collections import defaultdict, deque
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from rpvm.evaluate.calls_task import CallsTask
from rpvm.evaluate.evaluator import Evaluator, task_size
from rpvm.evaluate.idleness import Idleness, can_be_asynchronous
from rpvm.evaluate.open_run import Opened, OpenRun
from rpvm.evaluate.time_limit import RunTimeout, time_limit
from rpvm.evaluate.workers import Event
from rpvm.files.kept_folders import KeptFolders
from rpvm.goal.objective import blas_limited
from rpvm.journal.replay import Replay
from rpvm.methods.stops import Stop
from rpvm.model.call import Answer, Call
from rpvm.model.failure import CUT_OFF, Failure
from rpvm.run.batch import MENDABLE_FAILURES
from rpvm.schedule.costs import Costs
from rpvm.schedule.progress import Progress
from rpvm.schedule.run_groups import RunGroup, rows_of, start_runs
from rpvm.schedule.study_journal import StudyJournal
from rpvm.storage.rows import Rows
from rpvm.study.plan import Plan

_MOST_OPEN = 16
_LEAST_SECONDS = 1.0
"""The time that a solver always gets to take in its last batch."""


@dataclass(eq=False)
class _Series:
    """Runs that differ in their budgets alone. Each reuses the work of the one before."""

    groups: list[RunGroup] = field(default_factory=list)
    """One for each run, the smallest budget first."""
    journaled: int = 0


class _SlowRun(OpenRun):
    replay: Replay

    def __init__(
        self, plan: Plan, series: _Series, replay: Replay, folders: KeptFolders | None
    ) -> None:
        self.series, self.group = series, series.groups[0]
        self._payload, workload = plan.payload, plan.workload
        self.instance = instance = workload.instances[self.group.instance]
        self._own_solver = workload.settings[self.group.longest_setting].has_users_code
        self._solvers_seconds = 0.0
        with self._methods_turn():
            loop = start_runs(workload, self.group, folders)
        super().__init__(
            loop, instance.terms(self.group.instance), instance.width, self._left, replay
        )

    def _left(self) -> float:
        return (self.instance.time_limit or math.inf) - self.replay.clock - self._solvers_seconds

    def advance(self) -> None:
        timed, began = self._own_solver and self.instance.time_limit, time.monotonic()
        seconds = max(self.left(), _LEAST_SECONDS) if timed else None
        try:
            with self._methods_turn(), time_limit(seconds):
                super().advance()
        except RunTimeout:
            self.loop.fail(CUT_OFF, Stop.TIME)
        except (Exception, SystemExit) as error:
            self.loop.fail(Failure.of(error))
        if timed:
            self._solvers_seconds += time.monotonic() - began

    def take(self, opened: Opened, call: Call, answer: Answer | None) -> None:
        if not self.instance.constraints:
            opened.take(call, answer)
            return
        with self._methods_turn():
            try:
                opened.take(call, answer)
            except (Exception, SystemExit) as error:  # Of a constraint, which is called here.
                opened.abandon(Failure.of(error))

    def _methods_turn(self) -> ExitStack:
        with ExitStack() as stack:
            if self._own_solver or self.instance.constraints:
                stack.enter_context(self._payload.opened())
            stack.enter_context(blas_limited(int(self.instance.needs.cpus)))
            return stack.pop_all()


class RunContext(NamedTuple):
    """What all the parts of a driver use."""

    plan: Plan
    costs: Costs
    journal: StudyJournal
    progress: Progress


class SlowRuns:
    def __init__(self, shared: RunContext) -> None:
        self._plan, self._costs, self._journal, self._progress = shared
        self._waiting: deque[_Series] = deque()
        self._open: dict[_SlowRun, None] = {}
        self._due: dict[_SlowRun, None] = {}
        """The runs whose batch is complete."""
        self.evaluator = Evaluator[Opened]()
        self._untried: set[tuple[int, str]] = set()
        self.finished: list[Rows] = []
        self._misread: dict[int, float] = defaultdict(int)
        """For each instance, how many answers it has had, all unreadable. -inf once one was not."""
        self.worked_seconds = 0.0
        self._slots, self._idleness = 1, Idleness()

    def __bool__(self) -> bool:
        return bool(self._waiting or self._open)

    @property
    def all_tried(self) -> bool:
        return not self._untried

    def add(self, groups: list[RunGroup]) -> None:
        workload = self._plan.workload
        all_series: dict[tuple[str, int], _Series] = defaultdict(_Series)
        for group in groups:
            self._untried.add(self._costs.kind(group))
            for pair in group.cells:
                name = self._journal.family(pair[0])
                for repeat in group.repeats.tolist():
                    single = RunGroup(group.instance, (pair,), np.array([repeat]))
                    all_series[name, repeat].groups.append(single)

        def budget(group: RunGroup) -> tuple[float, ...]:
            setting = workload.settings[group.longest_setting]
            limits = workload.limits(instance := workload.instances[group.instance], setting)
            target = -math.inf if limits.f_target is None else instance.goal.sign * limits.f_target
            return limits.max_evals or math.inf, setting.horizon or 0, -target

        for (name, repeat), series in sorted(all_series.items(), key=lambda item: item[0][1]):
            series.groups.sort(key=budget)
            series.journaled = self._journal.counts.get((name, repeat), 0)
            self._waiting.append(series)

    def remove(self, instance: int) -> list[RunGroup]:
        """Give up an instance's runs, to be made in another way."""
        all_series = [run.series for run in self._open] + list(self._waiting)
        for run in [run for run in self._open if run.group.instance == instance]:
            del self._open[run]
            if run.opened:
                run.opened.give_up()
        self._waiting = deque(f for f in self._waiting if f.groups[0].instance != instance)
        self._untried = {kind for kind in self._untried if kind[0] != instance}
        return [group for f in all_series for group in f.groups if group.instance == instance]

    def batch_for(self, slots: int) -> int | None:
        """The `batch` with which the runs would fill the workers, if theirs is too small."""
        workload = self._plan.workload
        all_series = [run.series for run in self._open] + list(self._waiting)
        if not 0 < len(all_series) < slots:
            return None
        settings = [workload.settings[series.groups[0].longest_setting] for series in all_series]
        widths = [s.options.get("batch", slots) if not s.own else slots for s in settings]
        return math.ceil(slots / len(all_series)) if sum(widths) < slots else None

    def under_way(self) -> list[tuple[int, float]]:
        """The evaluations and the best value of each run that is under way."""
        return [(run.replay.count, run.loop.state.lowest()) for run in self._open]

    def work_left(self) -> tuple[float, float]:
        """About how many evaluations, and how many seconds of one core."""
        progress = [(series, 0) for series in self._waiting]
        progress += [(run.series, run.replay.count) for run in self._open]
        left = [(self._evaluations_left(*pair), pair[0].groups[0].instance) for pair in progress]
        seconds = sum(amount * self._costs.point_seconds[instance] for amount, instance in left)
        return sum(amount for amount, _ in left), seconds

    def _evaluations_left(self, series: _Series, done: int) -> float:
        return self._costs.evaluations_left(series.groups[-1], max(done, series.journaled))

    def take(self, slots: int, may_begin: bool) -> CallsTask | None:
        """The next task, if any call is waiting."""
        self._slots = slots
        self.advance()
        while may_begin and self._waiting and self._wants_more(slots):
            self._begin(self._waiting.popleft())
            self.advance()
        if not (terms := self.evaluator.next_terms()):
            return None
        return self.evaluator.take(slots, self._costs.call_seconds(terms.instance))

    def _wants_more(self, slots: int) -> bool:
        """Runs are begun ahead of need, so that the last ones do not go on alone."""
        if not 2 * slots - 1 <= len(self._open) < _MOST_OPEN * slots:
            return len(self._open) < 2 * slots - 1
        if not (terms := self.evaluator.next_terms()):
            return True
        full = task_size(self._costs.call_seconds(terms.instance), sys.maxsize, 0, slots)
        return self.evaluator.waiting < full

    def handle(self, event: Event) -> None:
        for opened, call, answer in self.evaluator.read(event):
            run = cast(_SlowRun, opened.run)
            self._take_answer(run, opened, call, answer)
            if opened is run.opened and run in self._open:
                opened.watch_clock()
                self._queue(run, opened)
                if run.loop.state.pack.asynchronous:  # The next answer is journaled after this one.
                    self.advance()

    def _take_answer(
        self, run: _SlowRun, opened: Opened, call: Call, answer: Answer | None
    ) -> None:
        run.take(opened, call, answer)
        if not answer:
            return
        self.worked_seconds += answer.seconds
        if not answer.failure:
            self._costs.learn_call(run.group.instance, len(call.points), answer.seconds)
        elif run.instance.skips and answer.failure.kind != "cut off":
            where = run.group.instance, int(run.group.repeats[0])
            self._progress.failure(*where, answer.failure, skipped=True)
        self._end_if_misread(run.group.instance, answer.failure)

    def _end_if_misread(self, instance: int, failure: Failure | None) -> None:
        """End all runs of a model whose output cannot be read, so that each need not find out."""
        self._misread[instance] += 1 if failure and failure.can_be_mended else -math.inf
        if failure and self._misread[instance] >= MENDABLE_FAILURES:
            for run in (run for run in self._open if run.group.instance == instance):
                if run.opened and run.loop.state.best_f[0] == math.inf:
                    run.opened.abandon(failure)
                    self._due[run] = None

    def advance(self) -> None:
        """Let the methods go on whose batches are complete."""
        while self._due:
            run = self._due.popitem()[0]
            if run not in self._open:
                continue
            run.advance()
            if run.opened and not run.loop.done:
                self._queue(run, run.opened)
            else:
                self._finish(run)

    def _begin(self, series: _Series) -> None:
        group = series.groups[0]
        self._untried.discard(self._costs.kind(group))
        say = partial(self._progress.about_run, group.instance, int(group.repeats[0]))
        replay = self._journal.replay(group.longest_cell, int(group.repeats[0]), say)
        folders = self._journal.folders(group.longest_cell, int(group.repeats[0]))
        run = _SlowRun(self._plan, series, replay, folders)
        if can_be_asynchronous(run.loop.state):
            run.after_batch = partial(self._note_round, run)
        self._open[run] = self._due[run] = None

    def _note_round(self, run: _SlowRun, seconds: list[float]) -> None:
        """While one run waits, others may have work for its workers."""
        licence = run.terms.licence
        slots = min(self._slots, licence.most) if licence else self._slots
        if finding := self._idleness.note(seconds, slots / max(len(self._open), 1)):
            self._progress.note_once(
                f"{finding} asynchronous = true under [[solvers]] would keep them busy. "
                "The results then depend on timing."
            )

    def _finish(self, run: _SlowRun) -> None:
        del self._open[run]
        state, series, replay = run.loop.state, run.series, run.replay
        kept = state.outcome(), replay.seconds
        rows = rows_of(self._plan.payload, self._plan.workload, run.group, state, [kept])
        self.finished.append(replace(rows[0], host=replay.host))
        self._costs.learn_length(run.group, replay.count)
        series.groups, series.journaled = series.groups[1:], max(series.journaled, replay.count)
        self._journal.close(replay, state.pack.asynchronous)
        if series.groups:
            self._begin(series)

    def _queue(self, run: _SlowRun, opened: Opened) -> None:
        """The run with the most work left goes first."""
        if opened.finished:
            self._due[run] = None
        elif opened.unsent:
            left = self._evaluations_left(run.series, run.replay.count)
            opened.submit(self.evaluator, left * self._costs.point_seconds[run.group.instance])
