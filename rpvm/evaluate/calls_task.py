"""Calls of a model as a task, for runs whose loops stay in the driver."""

import math
import signal
import socket
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from rpvm.evaluate.interrupts import raise_if_swallowed
from rpvm.evaluate.isolation import answered, borrowed, loaded, was_dropped
from rpvm.evaluate.time_limit import RunTimeout, time_limit
from rpvm.evaluate.workers import Context, Needs
from rpvm.goal.objective import Objective
from rpvm.model.call import Answer, Call
from rpvm.model.failure import Failure, describe
from rpvm.model.seeding import global_generators_kept

_SHUTDOWN_SECONDS = 2.0
_TERMINATED = -signal.SIGTERM, 128 + signal.SIGTERM


class Job(NamedTuple):
    instance: int
    call: Call
    isolated: bool
    timeout: float | None
    left: float
    """The seconds that remain of its run's time."""


@dataclass(frozen=True, eq=False)
class CallsTask:
    """A task. It yields lists of answers, in the order of its jobs."""

    jobs: list[Job]
    needs: Needs
    report_seconds: float

    def run(self, context: Context) -> Iterator[list[Answer]]:
        jobs, began, host = deque(self.jobs), time.monotonic(), socket.gethostname()
        while jobs:
            first, answers, seconds = jobs[0], [], 0.0
            with _answering(context, first) as answer:
                while jobs and jobs[0].instance == first.instance and seconds < self.report_seconds:
                    job = jobs.popleft()
                    waited = time.monotonic() - began if job is not self.jobs[0] else 0.0
                    answers.append(answer(job._replace(left=job.left - waited))._replace(host=host))
                    raise_if_swallowed()
                    seconds += math.inf if was_dropped(answers[-1]) else answers[-1].seconds
            if any(map(_was_terminated, answers)):
                time.sleep(_SHUTDOWN_SECONDS)  # If the node is shutting down, so are we.
            yield answers


def _was_terminated(answer: Answer) -> bool:
    """Whether SIGTERM came from outside. A time limit of ours sends the same signal."""
    failure = answer.failure
    return bool(
        failure and failure.kind in ("error", "crashed") and failure.exit_code in _TERMINATED
    )


@contextmanager
def _answering(context: Context, first: Job) -> Iterator[Callable[[Job], Answer]]:
    if first.isolated:
        with borrowed(context.payload, context.quiet) as process:
            yield lambda job: process.answer(job.instance, job.call, job.timeout, job.left)
    else:
        with global_generators_kept(), loaded(context.payload, first.instance) as objective:
            yield partial(_in_time, context, objective)


def _in_time(context: Context, objective: Objective, job: Job) -> Answer:
    left = None if job.left == math.inf else max(job.left, 1e-3)
    try:
        with time_limit(left, context.crash_log):
            return answered(context.payload, objective, job.call)
    except RunTimeout as error:
        frames = describe(error).rpartition("\n")[0]
        return Answer.failed(job.call, Failure("cut off", frames), job.left)
