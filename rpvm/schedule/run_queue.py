"""The runs that need the same resources, from their tasks to their rows."""

import time
from collections import deque
from dataclasses import replace

from rpvm.evaluate.calls_task import CallsTask
from rpvm.evaluate.crashes import Blame, their_frames
from rpvm.evaluate.workers import Died, Event, Task, Yielded
from rpvm.model.failure import Failure
from rpvm.schedule.cheap_runs import CheapRuns
from rpvm.schedule.driver import Queue
from rpvm.schedule.routing import Routing
from rpvm.schedule.run_groups import RunGroup, dead_rows, timeout_text
from rpvm.schedule.slow_runs import RunContext, SlowRuns
from rpvm.schedule.whole_runs import Pulse, RunsTask, TooSlow
from rpvm.storage.rows import INFEASIBLE, OK, Rows

_PACE_LOOKS = 60


class RunQueue(Queue):
    def __init__(self, shared: RunContext, groups: list[RunGroup]) -> None:
        self._plan, self._costs = plan, costs = shared.plan, shared.costs
        self.instances = sorted({group.instance for group in groups})
        self.cheap = CheapRuns(plan.workload, groups, costs)
        self.slow = SlowRuns(shared)
        self.routing = Routing(shared, self.cheap, self.slow)
        self._blame = Blame()
        self._delivered: dict[RunsTask, int] = {}
        """For each task of whole runs in flight, how many of its groups have come back."""
        self._pulses: dict[RunsTask, Pulse] = {}
        self._pace: deque[tuple[float, float]] = deque(maxlen=_PACE_LOOKS)
        self._finished: list[Rows] = []
        self.anything_works = False

    @property
    def unfinished(self) -> bool:
        return bool(self.cheap or self.slow)

    @property
    def tasks(self) -> int:
        return len(self._delivered) + self.slow.evaluator.tasks

    @property
    def awaits_news(self) -> bool:
        """A call whose run has ended without it is not waited for: it may never return."""
        return bool(self._delivered or (self.slow.evaluator.awaits_news and self.unfinished))

    def advance(self) -> None:
        self.slow.advance()
        self.routing.reconsider()

    def take(self, slots: int, may_begin: bool) -> Task | None:
        if points := self.slow.take(slots, may_begin):
            return points
        if not (self.cheap and may_begin):
            return None
        self._delivered[runs := self.cheap.take(slots)] = 0
        return runs

    def take_rows(self) -> list[Rows]:
        rows, self._finished, self.slow.finished = self._finished + self.slow.finished, [], []
        return rows

    def handle(self, event: Event) -> None:
        task = event.task
        if isinstance(task, CallsTask):
            self.slow.handle(event)
            return
        self._pulses.pop(task, None)
        if isinstance(event, Yielded):
            if isinstance(event.value, Pulse):
                self._pulses[task] = event.value
                return
            for news in event.value:
                self._receive(task.groups[self._delivered[task]], news)
                self._delivered[task] += 1
            return
        delivered = self._delivered.pop(task)
        if isinstance(event, Died):
            self._finished += self._after_death(task, delivered, event)
        else:
            for group in task.groups[delivered:]:
                self.cheap.put_back(group, task.isolated)

    def _receive(self, group: RunGroup, news: list[Rows] | TooSlow) -> None:
        if isinstance(news, TooSlow):
            self._costs.point_seconds[group.instance] = news.point_seconds
            self.routing.treat_as_slow({group.instance}, group)
            return
        self._finished += news
        # Until something works, packs stay small, so that little is spent in vain.
        self.anything_works = self.anything_works or any(
            status in (OK, INFEASIBLE) for piece in news for status in piece.status.tolist()
        )
        if self.anything_works:
            self._costs.learn(group, news[-1].seconds)

    def under_way(self) -> list[tuple[int, float]]:
        """The evaluations and the best value of each run or pack that has begun."""
        packs = [(pulse.evaluations, pulse.best) for pulse in self._pulses.values()]
        return self.slow.under_way() + packs

    def seconds_left(self) -> float:
        return self.cheap.seconds() + self.slow.work_left()[1]

    def wall_seconds_left(self, slots: int) -> float:
        """Unlike `seconds_left`, this counts the tasks in flight."""
        in_flight = [self._seconds_left_of(task) for task in self._delivered]
        cheap = max((self.cheap.seconds() + sum(in_flight)) / slots, *in_flight, 0.0)
        # Runs may ask for too few points at once to fill the workers, so measure how many are busy.
        now, worked = time.monotonic(), self.slow.worked_seconds
        if worked > (self._pace[-1][1] if self._pace else 0):
            self._pace.append((now, worked))
        busy = float(slots)
        if len(self._pace) > 1 and not self._delivered:
            busy = min(busy, (worked - self._pace[0][1]) / (now - self._pace[0][0]))
        return cheap + self.slow.work_left()[1] / busy

    def seconds_to_news(self) -> float:
        calls = map(
            self._costs.call_seconds, self.routing.slow if self.slow.evaluator.tasks else ()
        )
        return max(calls, default=0.0) + sum(map(self._seconds_left_of, self._delivered))

    def _seconds_left_of(self, task: RunsTask) -> float:
        groups, pulse = task.groups[self._delivered[task] :], self._pulses.get(task)
        if not (pulse and pulse.evaluations):
            return sum(map(self._costs.seconds, groups))
        done = pulse.evaluations / len(groups[0].repeats)
        in_hand = pulse.seconds * self._costs.evaluations_left(groups[0], done) / done
        return in_hand + sum(map(self._costs.seconds, groups[1:]))

    def _after_death(self, task: RunsTask, delivered: int, death: Died) -> list[Rows]:
        """Put the task's open groups back, but for a run that is to blame: it gets a row."""
        note, _, details = death.last_entry.partition("\n")
        logged = note.isdecimal() and delivered <= int(note) < len(task.groups)
        suspect = int(note) if logged else delivered
        rows = []
        for index in reversed(range(delivered, len(task.groups))):
            group = task.groups[index]
            # The objective was called in isolation, so this was the solver, or chance.
            if index == suspect and task.isolated and death.started:
                rows += self._judge(group, details if logged else death.last_entry)
            else:
                self.cheap.put_back(group, task.isolated or index == suspect or not logged)
        return rows

    def _judge(self, group: RunGroup, details: str) -> list[Rows]:
        run = group.longest_cell, int(group.repeats[0])
        timed_out = details.startswith("Timeout (")
        if not self._blame.proven(run, details):
            self.cheap.put_back(group, isolated=True)
            return []
        if shorter := group.cells[:-1]:  # These may end before the fatal point.
            self.cheap.put_back(replace(group, cells=shorter), isolated=True)
        verdict = "The run killed its worker. To see what it prints, use --workers 0."
        if timed_out:
            verdict = timeout_text(self._plan.workload.instances[group.instance])
        text = f"{their_frames(details)}\n{verdict}".strip()
        failure = Failure("timeout" if timed_out else "crashed", text)
        return [dead_rows(self._plan.payload, self._plan.workload, group, failure)]
