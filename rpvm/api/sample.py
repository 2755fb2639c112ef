"""`sample`: a model at the points of a design."""

import math
import os
import secrets
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, Never

import numpy as np
from numpy.typing import ArrayLike

from rpvm.api.arguments import Keywords, kept_folders, read_keywords, read_objective, read_seed
from rpvm.api.journaled import RunJournal
from rpvm.api.placement import Placement, placed, stays_here, terms_of
from rpvm.errors import InputError
from rpvm.evaluate.evaluator import Evaluator
from rpvm.evaluate.open_sample import Health, OpenSample, Piece, Points
from rpvm.files.kept_folders import SampleFolders
from rpvm.goal.constraint_system import misses_at
from rpvm.goal.constraints import Rules, read_constraints
from rpvm.goal.goal import Goal, read_goal, with_any_value
from rpvm.goal.loss import Loss
from rpvm.goal.objective import BLOCK_SIZE, blas_limited
from rpvm.journal.replay import Replay, Reuse
from rpvm.keys.advice import unknown_key
from rpvm.keys.tables import CALL
from rpvm.methods.options import PositiveCount
from rpvm.model.box import Box
from rpvm.model.call import Answer, Call
from rpvm.model.failure import Failure
from rpvm.model.seeding import Seeding
from rpvm.model.space import read_space, space_of
from rpvm.sampling.designs import MOST_POINTS, TABLE, DesignOptions, points_of
from rpvm.sampling.marginals import marginals_of, without_sampling_keys
from rpvm.sampling.scatter import centre_of, on_percents_of_zero, scattered
from rpvm.schedule.progress import Progress, ProgressLine
from rpvm.storage.sample_rows import joined, rows_of
from rpvm.storage.sample_tables import Frame, frame_of
from rpvm.storage.sample_view import SampleView
from rpvm.study.sample_info import INTERRUPTED
from rpvm.study.seeds import sample_seed
from rpvm.usercode.command import Command
from rpvm.userdata.points_table import points_in, read_points, space_of_table

_CALLS_AHEAD, _POINTS_AT_ONCE = 4096, 50_000
_NOT_EVALUATED = Failure(INTERRUPTED, "")


class _UnknownKeyword(InputError, TypeError):
    """Python's own error for this is a TypeError."""


class _SampleKeywords(Keywords):
    repeats: PositiveCount = 1


def sample(
    fun: Callable[..., Any] | Command,
    variables: Any = None,
    *,
    design: str | None = None,
    count: int | Mapping[str, int] | None = None,
    points: Any = None,
    around: Any = None,
    scatter: Any = None,
    repeats: int | None = None,
    seed: int | np.random.Generator | None = None,
    x0: ArrayLike | Mapping[str, Any] | None = None,
    bounds: Any = None,
    integrality: ArrayLike | None = None,
    args: Any = (),
    goal: str | None = None,
    require: Mapping[str, Mapping[str, Any]] | None = None,
    constraints: Any = (),
    constraint_tol: float = 1e-8,
    loss: Loss | None = None,
    observed: Any = None,
    noisy: bool | None = None,
    vectorized: bool = False,
    block_size: int = BLOCK_SIZE,
    workers: int | str | Callable[..., Any] = 1,
    journal: str | os.PathLike[str] | None = None,
    on_error: str | None = None,
    eval_timeout: float | None = None,
    retries: int | None = None,
    max_concurrent: int | None = None,
    scratch: bool | None = None,
    blas_threads: int | None = 1,
    progress: bool = False,
    **unknown: Never,
) -> Frame:
    """Evaluate `fun` at the points of a design, and return a table with a row for each point.

    The keywords that are not listed here have the same meaning as in `minimize`. Since nothing is
    minimised, a model that returns a dict of outputs does not need the key "fun".

    Parameters
    ----------
    variables
        Named variables, as in `minimize`. You can give `bounds` instead. A variable may also have
        one of SciPy's distributions as its `distribution`, such as
        `{"name": "norm", "loc": 10, "scale": 2}` or `scipy.stats.norm(10, 2)`.
    design
        One of "sobol" (the default), "lhs", "random", "grid" and "one_at_a_time".
    count
        The number of points. For "grid" and "one_at_a_time", it is instead the number of values of
        each variable that has bounds, and may be a dict with a number for each variable.
    points
        Your own points, in place of a design. Give a DataFrame, a CSV or Parquet file, or an array
        with a row for each point.
    around, scatter
        These draw the points around a centre. `around` is the centre: a result of `minimize`, a
        dict of values by name, or "start". `scatter` gives the standard deviations by name, such as
        `{"width": "2%", "load": 5}`.
    repeats
        The number of times that each point is evaluated, for a noisy model.
    seed
        The same seed gives the same points. If no seed is given, one is drawn and reported in the
        table's `attrs`.
    journal
        A folder in which each evaluation is saved. A later sample of the same model reuses the
        evaluations that it finds there.
    on_error
        By default, a point at which `fun` raises an exception becomes a row of the table, and the
        exception is passed on only if every point fails. With "raise", the first exception is
        passed on. With "skip", no exception is passed on, and the sample also survives crashes.
    **unknown
        Any other keyword is refused, with a message that says what to write instead.

    Returns
    -------
    pandas.DataFrame
        The rows are in the order of the design. The columns are `point`, `repeat`, `param_NAME` for
        each variable, `fun`, `output_NAME` for each output, `meets_NAME` for each requirement,
        `feasible`, `status` and `error`. After Ctrl-C, the points that were not evaluated have the
        status "interrupted".

    Examples
    --------
    >>> variables = {"a": [0, 1], "b": [1, 2]}
    >>> sample(lambda p: p["a"] * p["b"], variables, design="grid", count=2)["fun"].tolist()
    [0.0, 0.0, 1.0, 2.0]
    """
    return _Sampling(locals()).table()


class _Sampling:
    """One sample, made from a dict of the arguments."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        for key in given["unknown"]:
            known, reference = given.keys() - {"unknown"}, "help(rpvm.sample)"
            raise _UnknownKeyword(unknown_key(key, CALL, known, "keyword", reference=reference))
        self._given = given
        keywords, observed = read_keywords(_SampleKeywords, given)
        self._keywords = keywords
        self._options = options = DesignOptions.read_among(given)
        self._goal = goal = read_goal(
            given["goal"], given["require"], bool(keywords.loss), False, observed
        )
        table = read_points(options.points, Path.cwd()) if options.kind == TABLE else None
        variables, sampling = without_sampling_keys(given["variables"])
        space = given["x0"], given["bounds"], given["integrality"], variables
        if given["x0"] is None and given["bounds"] is None and variables is None:
            if table is None:
                raise InputError("give variables or bounds, from which to take the points")
            space = space_of_table(table)
        x0, box = read_space(*space)
        # Only the table applies the goal, so that the journal can be reused for any goal.
        reading = keywords, box.variables, Goal(observed=observed), goal.needed_by_sample
        self._objective = objective = read_objective({**given, "jac": None}, *reading)
        if objective.variables and objective.variables is not box.variables:
            x0, box = space_of(objective.variables)
        constraints = read_constraints(given["constraints"], len(box.lower))
        rules = Rules(constraints, keywords.vectorized, keywords.constraint_tol)
        self._misses = partial(misses_at, rules, box.variables) if constraints else None
        marginals = marginals_of(x0, box, sampling, {})
        if options.around is not None:
            marginals = scattered(marginals, centre_of(marginals, options.around), options.scatter)
        if held := [one.variable.name for one in marginals if one.percent_of_zero]:
            warnings.warn(on_percents_of_zero(held), stacklevel=3)
        self._journal, seed = self._opened_journal(box), read_seed(given["seed"])
        seed = self._journal.seed if seed is None and self._journal else seed
        self._seed = secrets.randbits(32) if seed is None else seed
        self._x = (
            points_of(options, marginals, self._seed)
            if table is None
            else points_in(table, marginals)
        )
        if len(self._x) * keywords.repeats > MOST_POINTS:
            raise InputError(f"with these repeats, the sample has over {MOST_POINTS:,} rows")
        between = frozenset(m.variable.name for m in marginals if options.scatter and not m.held)
        traits = keywords.constraint_tol, bool(keywords.loss), objective.is_program, between
        self._view = SampleView([m.variable for m in marginals], bool(box.variables), goal, *traits)
        self._health, self._rows, self._pieces = Health(goal), list[Any](), list[Piece]()
        self._made = self._failed = self._unstored = 0

    def _opened_journal(self, box: Box) -> RunJournal | None:
        if self._given["journal"] is None:
            return None
        members = box.variables.members if box.variables else ()
        setting = {
            "method": "sample",
            "variables' names and kinds": [[one.name, one.meaning] for one in members],
            "count of variables": len(box.lower),
            "loss": None if self._goal.observed else self._keywords.loss,
        }
        notes = {"variables": [one.described for one in members] or None}
        return RunJournal(self._given["journal"], setting, None, notes, of_sample=True)

    def table(self) -> Frame:
        keywords, progress = self._keywords, Progress(self._keywords.progress)
        samples: list[OpenSample] = []
        try:
            with ExitStack() as stack:
                stack.enter_context(progress.counting(len(self._x) * keywords.repeats, "point"))
                self._evaluate(samples, self._opened(stack, samples), progress)
        except KeyboardInterrupt:
            self._take(samples)
            if not self._made:
                raise
            warnings.warn(
                "The sample was interrupted, so some of its rows have no values.", stacklevel=3
            )
        self._raise_if_nothing_works()
        table = frame_of(self._view, self._rows_in_order(), self._options.kind)
        table.attrs["seed"] = self._seed
        return table

    def _rows_in_order(self) -> Any:
        """With a row for each point that was not reached."""
        rows = joined([*self._rows, self._stored(self._pieces)])
        places = np.full((len(self._x), self._keywords.repeats), -1)
        places[rows["point"].to_numpy(), rows["repeat"].to_numpy()] = np.arange(len(rows))
        if len(left := np.argwhere(places < 0).tolist()):
            answer = Answer(np.array([np.nan]), failure=_NOT_EVALUATED)
            places[places < 0] = len(rows) + np.arange(len(left))
            rows = joined([rows, rows_of("", self._x, [Piece(i, r, 0, answer) for i, r in left])])
        self._rows = []  # They are large.
        return rows.take(places.ravel())

    def _opened(self, stack: ExitStack, samples: list[OpenSample]) -> Placement:
        """Start the workers, open the journal, and add a sample for each repeat."""
        keywords, objective, workers = self._keywords, self._objective, self._given["workers"]
        stack.enter_context(blas_limited(objective.threads))
        seeding = stack.enter_context(Seeding())
        guarded = keywords.on_error == "skip" or objective.data is not None or keywords.eval_timeout
        terms = terms_of(keywords, workers, bool(guarded))
        placement = stack.enter_context(placed(workers, objective, seeding, terms))

        def make(call: Call) -> Answer:
            return with_any_value(placement.answer(call))

        by_seed = keywords.noisy or keywords.repeats > 1
        replay: Replay | None = None
        if self._journal:
            reuse = Reuse(True, keywords.loss, keywords.eval_timeout, by_seed, goal=objective.goal)
            replay = stack.enter_context(self._journal.held(self._seed, reuse, make))
        folders = kept_folders(self._journal, SampleFolders) if objective.is_program else None
        self._health.gives_up = keywords.on_error != "skip"
        for repeat in range(keywords.repeats):
            points = Points(self._x, objective.width, repeat, sample_seed(self._seed, repeat))
            every = np.ones(len(self._x), dtype=bool)
            samples.append(
                OpenSample(
                    points, every, terms, self._health, replay, folders, distinct=not by_seed
                )
            )
        return placement

    def _evaluate(
        self, samples: list[OpenSample], placement: Placement, progress: Progress
    ) -> None:
        evaluator, workers, nearby = Evaluator[OpenSample](), placement.workers, placement.nearby
        ahead = 1 if stays_here(self._given["workers"]) else _CALLS_AHEAD
        waiting = [*samples]
        while waiting or evaluator.waiting or evaluator.awaits_news:
            # A map works in rounds, so it gets the next one when it is done.
            while (
                waiting and evaluator.waiting < ahead and not (workers.blocks and evaluator.tasks)
            ):
                if not waiting[0].send(evaluator, ahead):
                    if evaluator.waiting or evaluator.awaits_news:
                        break
                    waiting.pop(0)
            if evaluator.next_terms() or evaluator.awaits_news:
                for asker, call, answer in evaluator.collect(workers, nearby):
                    asker.take(call, answer)
                    asker.submit(evaluator)
            self._take(samples)
            progress.update(lambda: ProgressLine(self._made, self._failed, 0, math.nan, []))

    def _take(self, samples: list[OpenSample]) -> None:
        for one in samples:
            pieces, one.pieces = one.pieces, []
            for piece in pieces:
                self._pieces.append(piece)
                self._made += len(piece.answer.values)
                self._unstored += len(piece.answer.values)
                if failure := piece.answer.failure:
                    self._failed += 1
                    if self._given["on_error"] == "raise":
                        raise self._explained(failure, f"rpvm: fun failed at point {piece.first}.")
        if self._unstored >= _POINTS_AT_ONCE:
            self._rows.append(self._stored(self._pieces))
            self._pieces, self._unstored = [], 0

    def _stored(self, pieces: list[Piece]) -> Any:
        return rows_of("", self._x, pieces, self._misses)

    def _raise_if_nothing_works(self) -> None:
        health = self._health
        if health.lacking:
            raise health.lacking.exception()
        if health.gives_up and not health.works and (health.first or health.broken):
            tried = f"rpvm: all {health.failures:,} points that were tried have failed."
            advice = f'{tried} To get a row for every point anyway, give on_error="skip".'
            if not health.first:
                raise InputError(f"fun gave no value. {advice}")
            raise self._explained(health.first, advice)

    def _explained(self, failure: Failure, note: str) -> BaseException:
        error = InputError(failure.report) if failure.can_be_mended else failure.exception()
        error.add_note(note)
        return error
