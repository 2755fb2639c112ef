"""How `minimize` gets its answers: directly, or through the journal and the workers."""

import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from rpvm.api.placement import executor_of, placed, stays_here, terms_of
from rpvm.api.same_function import differences
from rpvm.api.setup import Setup
from rpvm.evaluate.direct import Direct
from rpvm.evaluate.evaluator import Evaluator
from rpvm.evaluate.idleness import Idleness, can_be_asynchronous
from rpvm.evaluate.open_run import OpenRun
from rpvm.evaluate.workers import Needs
from rpvm.journal.replay import Replay, Reuse
from rpvm.journal.steps import RunName
from rpvm.model.call import Answer, Call
from rpvm.model.seeding import Seeding
from rpvm.run.batch import Batch
from rpvm.text import printable


class Evaluation:
    """`fill` evaluates a batch of the search. `stack` closes the workers and the journal."""

    fill: Callable[[Batch], None]

    def __init__(self, setup: Setup, workers: Any, stack: ExitStack) -> None:
        objective, keywords, spec = setup.objective, setup.keywords, setup.spec
        self._setup = setup
        # Constraints may draw random numbers too, and are not watched for that.
        seeding = stack.enter_context(Seeding(always=bool(spec.rules.constraints)))
        guarded = bool(spec.skips or keywords.scratch or keywords.eval_timeout or keywords.max_time)
        kept = setup.journal or setup.folders or setup.earlier
        direct = stays_here(workers) and not (guarded or kept or keywords.retries)
        if direct:
            self.fill = Direct(objective, seeding)
            if not setup.fit:
                return
        terms = terms_of(keywords, workers, guarded)
        executor = executor_of(workers) if setup.loop.state.pack.asynchronous else None
        self._placement = placement = stack.enter_context(
            placed(workers, objective, seeding, terms, setup.left, executor)
        )
        is_map = placement.workers.blocks or executor
        slots = _pool_size(workers) if is_map else placement.workers.slots(Needs())
        self._slots = min(slots, keywords.max_concurrent or slots)
        _advise_on_batch(setup, self._slots)
        if direct:
            return
        replay = self._replay(stack)  # This may make the run's loop anew.
        run = OpenRun(setup.loop, terms, objective.width, setup.left, replay)
        if can_be_asynchronous(setup.loop.state):
            run.after_batch = partial(_advise_on_rounds, Idleness(), self._slots)
        self.fill = partial(run.fill, Evaluator(), placement.workers, placement.nearby)
        if objective.is_program and spec.skips:
            self.fill = partial(_showing_a_first_failure, self.fill)

    def find_errors(self) -> None:
        """After the search, if the run is a fit."""
        setup = self._setup
        if setup.fit and (
            opened := setup.fit.open(setup.loop, self._placement.terms, setup.journal)
        ):
            opened.complete(self._placement.workers, self._placement.nearby, self._slots)

    def _replay(self, stack: ExitStack) -> Replay | None:
        setup, spec, replay = self._setup, self._setup.spec, None
        offered: dict[bytes, Answer] = {}
        reuse = Reuse(spec.skips, spec.loss, offered=offered, goal=spec.goal)
        if setup.journal:
            began = time.time()
            held = setup.journal.held(setup.seed, reuse, self._placement.answer)
            replay = stack.enter_context(held)
            setup.deadline += time.time() - began  # Checking the function is no part of the run.
        if setup.earlier and not spec.noisy and not setup.objective.vectorized:
            replay = replay or Replay(None, RunName(), reuse, print)
            offered |= self._earlier_answers(replay)
        return replay

    def _earlier_answers(self, replay: Replay) -> dict[bytes, Answer]:
        """The answers of `start_from`, if the run's first call shows that fun is the same."""
        setup, state = self._setup, self._setup.loop.state
        assert setup.earlier
        starts, answers = setup.earlier
        to_beat = np.inf if setup.folders else None
        call = Call(np.array(starts.points), state.call_seeds.item(), to_beat=to_beat)
        # The first answer of an asynchronous run may be that of another point.
        first = None if state.pack.asynchronous else replay.first_answer()
        point, new = call.points.tobytes(), first or self._placement.answer(call)
        if new.failure:
            return {}
        old = answers.get(point)
        if not old or differences(replay.as_asked(old)._replace(gradient=None), new):
            return {point: new}
        setup.begin(starts.applied(setup.spec, 0))
        return answers | {point: new}


def _pool_size(workers: Any) -> int:
    """The size of the pool whose `map` this is, or 0 if that is not known."""
    pool = getattr(workers, "__self__", None)
    return int(getattr(pool, "_max_workers", None) or getattr(pool, "_processes", 0) or 0)


def _showing_a_first_failure(fill: Callable[[Batch], None], batch: Batch) -> None:
    """If a program's output cannot be read, its user should know before many more calls fail."""
    fill(batch)
    failure = batch.state.failures.get(0)
    if failure and not batch.state.nfev[0] and not (batch.values < np.inf).any():
        print(f"rpvm: the first evaluation failed:\n{printable(failure.brief)}", file=sys.stderr)


def _advise_on_batch(setup: Setup, workers: int) -> None:
    batch, wanted = setup.loop.state.width, workers * setup.objective.width
    if batch < workers > 1:
        print(
            f"rpvm: with batch={batch}, some of the {workers} workers will often be idle. "
            f"batch={wanted} would use them all. The result depends on batch.",
            file=sys.stderr,
        )


def _advise_on_rounds(idleness: Idleness, workers: int, seconds: list[float]) -> None:
    if finding := idleness.note(seconds, workers):
        print(
            f"rpvm: {finding} asynchronous=True would keep them busy. "
            "The result then depends on timing.",
            file=sys.stderr,
        )
