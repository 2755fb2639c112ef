"""One driver on a simulated cluster, with the real scheduler, methods, journal and store.

    python benchmarks/simulated_cluster.py runs [CORES [SECONDS]]     whole runs of about 20 s
    python benchmarks/simulated_cluster.py points [CORES [SECONDS]]   evaluations of about 1 s

The clock runs while the driver works, and jumps while it waits. Ray's cost for a task, for a report
and for a look at the tasks in flight is first measured on a real Ray, and then charged. Nodes have
50 cores. Each minute one in a hundred is lost, and comes back a minute later. Use an idle core.
"""

import heapq
import pickle
import random
import resource
import sys
import tempfile
import time
from collections import deque
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from itertools import count
from pathlib import Path
from unittest import mock

import numpy as np

import rpvm
from rpvm.cluster.local_ray import local_ray
from rpvm.cluster.ray_workers import on_ray, window_for
from rpvm.evaluate.calls_task import CallsTask
from rpvm.evaluate.workers import Context, Finished, Lost, Needs, Workers, Yielded
from rpvm.files.folder import Folder
from rpvm.journal.journal import Journal
from rpvm.model.call import Answer
from rpvm.schedule.cheap_runs import missing_groups
from rpvm.schedule.costs import Costs
from rpvm.schedule.progress import Progress
from rpvm.schedule.run_driver import RunDriver
from rpvm.schedule.run_groups import RunGroup
from rpvm.schedule.slow_runs import RunContext
from rpvm.schedule.study_journal import StudyJournal
from rpvm.schedule.whole_runs import Pulse, RunsTask
from rpvm.storage.naming import manifest_of
from rpvm.storage.store import Store

NODE_CORES, RUN_SECONDS, RUN_EVALUATIONS, POINTS_A_RUN = 50, 20.0, 4000, 512


@dataclass(frozen=True, eq=False)
class Chatter:
    reports: int
    needs = Needs()

    def run(self, context):
        yield from (report for report in range(self.reports))


def ray_costs(payload):
    """The driver's processor seconds for a task, for a report, and in a look for each task."""

    def each(tasks, reports):
        began, ended = time.process_time(), 0
        for _ in range(tasks):
            workers.submit(Chatter(reports))
        while ended < tasks:
            time.sleep(0.1)  # A busy driver finds much news at once.
            ended += sum(isinstance(event, Finished) for event in workers.poll())
        return (time.process_time() - began) / tasks

    with local_ray(2), on_ray(payload, None, None) as workers:
        each(20, 0)
        task, report = each(400, 0), each(200, 20) / 20
        unplaceable = Chatter(0)
        object.__setattr__(unplaceable, "needs", Needs(cpus=99))
        for _ in range(3000):
            workers.submit(unplaceable)
        began = time.thread_time()
        for _ in range(5):
            workers.poll()
        return (
            task,
            report,
            (time.thread_time() - began) / 5 / 3000 / 2,
        )  # An empty poll looks twice.


class Clock:
    def __init__(self):
        self.offset = -time.perf_counter()

    def __call__(self):
        return time.perf_counter() + self.offset

    @contextmanager
    def stopped(self):
        now = self()
        yield now
        self.offset = now - time.perf_counter()


class Cluster(Workers):
    name = "a simulation"

    def __init__(self, cores, plan, clock, costs):
        self._plan, self._clock, self._chance = plan, clock, random.Random(0)
        self._task_cost, self._report_cost, self._look_cost = costs
        self._nodes = {node: set() for node in range(cores // NODE_CORES)}
        self._free = [node for node in self._nodes for _ in range(NODE_CORES)]
        self._backlog, self._coming, self._order, self._news = deque(), [], count(), []
        self._placed, self._in_flight, self._now = {}, 0, 0.0
        self.useful = self.offered = self.idle = self.tasks = self.lost = 0
        self._every = 60 * 100 / len(self._nodes)
        self._at(self._every, self._lose_node)
        self._rows = cache(self._rows_of_a_pack)

    def slots(self, needs):
        return NODE_CORES * len(self._nodes)

    def window(self, needs):
        return window_for(self.slots(needs), may_grow=True)

    def submit(self, task):
        pickle.dumps(task)
        self._clock.offset += self._task_cost
        with self._clock.stopped() as now:
            self._pass_to(now)
            self._backlog.append(task)
            self._in_flight, self.tasks = self._in_flight + 1, self.tasks + 1
            self._start_tasks()

    def poll(self):
        self._clock.offset += self._look_cost * self._in_flight
        with self._clock.stopped() as now:
            self._pass_to(now)
            while not self._news:
                self._pass_to(self._coming[0][0])
        self.idle += self._now - now
        news, self._news = self._news, []
        reports = sum(kind is Yielded for kind, *_ in news)
        self._clock.offset += self._now - now + self._report_cost * reports
        self._in_flight -= len(news) - reports
        return [kind(task, *map(pickle.loads, sent)) for kind, task, *sent in news]

    def _at(self, moment, action, *arguments):
        heapq.heappush(self._coming, (moment, next(self._order), action, arguments))

    def _pass_to(self, end):
        while True:
            moment = min(self._coming[0][0], end)
            self.offered += (moment - self._now) * self.slots(None)
            self._now = moment
            if self._coming[0][0] > end:
                return
            *_, action, arguments = heapq.heappop(self._coming)
            action(*arguments)

    def _start_tasks(self):
        while self._backlog and self._free:
            task, node = self._backlog.popleft(), self._free.pop()
            self._nodes[node].add(task)
            self._placed[task] = node
            work = self._points if isinstance(task, CallsTask) else self._runs
            self._go_on(task, work(task))

    def _go_on(self, task, reports, value=None, useful=0.0):
        if task not in self._placed:
            return None
        if value is not None:
            self._news.append((Yielded, task, pickle.dumps(value)))
            self.useful += useful
        for seconds, *report in reports:
            return self._at(self._now + seconds, self._go_on, task, reports, *report)
        self._nodes[node := self._placed.pop(task)].remove(task)
        self._free.append(node)
        self._news.append((Finished, task))
        return self._start_tasks()

    def _points(self, task):
        answers, seconds = [], 0.0
        for job in task.jobs:
            taken = self._chance.uniform(0.7, 1.3)
            answers.append(Answer(np.array([kinked(job.call.points[0])]), seconds=taken, host="n"))
            seconds += taken
            if seconds > task.report_seconds or job is task.jobs[-1]:
                yield seconds, answers, seconds
                answers, seconds = [], 0.0

    def _runs(self, task):
        done, useful, silent, interval = [], 0.0, 0.0, max(task.report_seconds, 1.0)
        for order in task.groups:
            each = RUN_SECONDS * self._chance.uniform(0.7, 1.3)
            left = whole = each * len(order.repeats)
            while silent + left > interval:
                left -= interval - silent
                share = (1 - left / whole) * len(order.repeats)
                yield (
                    interval,
                    done or Pulse(int(share * RUN_EVALUATIONS), 1.0, whole - left),
                    useful,
                )
                done, useful, silent = [], 0.0, 0.0
            rows = self._rows(len(order.repeats))
            done.append([replace(rows, repeats=order.repeats, seconds=each)])
            useful, silent = useful + whole, silent + left
        yield silent, done, useful

    def _rows_of_a_pack(self, size):
        task = RunsTask([RunGroup(0, ((0, 0),), np.arange(size))], Needs())
        *_, last = task.run(Context(self._plan.payload, None))
        return last[0][0]

    def _lose_node(self):
        node = self._chance.choice(list(self._nodes))
        for task in self._nodes.pop(node):
            del self._placed[task]
            self._news.append((Lost, task))
        self._free, self.lost = [other for other in self._free if other != node], self.lost + 1
        self._at(self._now + 60, self._add_node, node)
        self._at(self._now + self._every, self._lose_node)

    def _add_node(self, node):
        self._nodes[node] = set()
        self._free += [node] * NODE_CORES
        self._start_tasks()


def kinked(x):
    return np.abs(x - 1).sum() + np.abs(np.diff(x)).max() - np.cos(5 * x).sum()


def simulate(grain, cores=None, seconds=None):
    slow = grain == "points"
    cores, seconds = (
        int(cores or (2000 if slow else 10_000)),
        int(seconds or (600 if slow else 1800)),
    )
    solver = {"batch": 64, "max_evals": POINTS_A_RUN} if slow else {"max_evals": RUN_EVALUATIONS}
    repeats = int(cores * seconds / (POINTS_A_RUN if slow else RUN_SECONDS))
    problem = {"objective": kinked, "bounds": [(-5, 5)] * 8, "journal": slow}
    plan = rpvm.Study(problems=problem, solvers=solver, repeats=repeats)._outline.plan()
    charged = ray_costs(plan.payload)
    print("Ray's ms for a task, a report, and a look at 1,000 tasks:", end=" ")
    print(f"{1e3 * charged[0]:.2f}, {1e3 * charged[1]:.2f}, {1e6 * charged[2]:.1f}")
    clock, missing = Clock(), np.ones((1, repeats), dtype=bool)
    with tempfile.TemporaryDirectory() as out, mock.patch.multiple(time, monotonic=clock):
        store, manifest, progress = Store(Folder(out)), manifest_of(plan, ""), Progress(True)
        costs = Costs(plan, {0: 1.0 if slow else RUN_SECONDS / RUN_EVALUATIONS})
        journal = StudyJournal(plan, store, Journal(store.folder, in_study=True), ~missing, {})
        progress.labels, progress.note = ["kinked"], lambda text: None
        driver = RunDriver(
            RunContext(plan, costs, journal, progress), missing_groups(plan, missing)
        )
        cluster = Cluster(cores, plan, clock, charged)
        driver.drive(cluster, lambda rows: store.append(rows, manifest), store.write_activity)
        taken, size = clock(), sum(file.stat().st_size for file in Path(out).rglob("*.parquet"))
        stored = sum(len(store.read(part, ["repeat"])) for part in store.parts())
    assert stored == driver.made == repeats
    print(
        f"{cores:,} cores, {repeats:,} runs in {cluster.tasks:,} tasks and {taken:,.0f} s, with "
        f"{cluster.lost} nodes lost: {cluster.useful / cluster.offered:.1%} busy. The driver works "
        f"{1 - cluster.idle / taken:.0%} of the time, writes {size / 1e6:,.0f} MB, and peaks at "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB."
    )


if __name__ == "__main__":
    simulate(*sys.argv[1:])
