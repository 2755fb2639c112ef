"""What `minimize` and `Optimizer` share: making a run from their arguments."""

import secrets
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from rpvm.api.arguments import Keywords, kept_folders, read_keywords, read_objective, read_seed
from rpvm.api.search_result import best_so_far, locate_folders, search_result
from rpvm.api.watchers import read_callback
from rpvm.arrays import Floats
from rpvm.errors import InputError
from rpvm.files.kept_folders import KeptFolders
from rpvm.fitting.request import read_request
from rpvm.goal.constraints import Rules, read_constraints
from rpvm.goal.goal import Goal, read_goal
from rpvm.goal.loss import Loss
from rpvm.goal.objective import blas_limited
from rpvm.keys.advice import unknown_key
from rpvm.keys.tables import CALL
from rpvm.methods import find_method, methods_with
from rpvm.methods.options import Options
from rpvm.methods.peers.own import own_method, takes
from rpvm.methods.protocol import Limits, Method
from rpvm.methods.stops import Stop
from rpvm.model.box import Box, doubt_about
from rpvm.model.call import Answer
from rpvm.model.seeding import global_generators_kept
from rpvm.model.space import read_space, space_of
from rpvm.run.loop import Loop
from rpvm.run.spec import RunSpec, check_method
from rpvm.run.starts import Starts, best_starts
from rpvm.sampling.marginals import without_sampling_keys
from rpvm.usercode.command import Command

SCIPYS_NAMES = {"maxfev": "max_evals", "maxfun": "max_evals", "disp": "progress", "rng": "seed"}
_NO_OPTIONS = {"self", "fun", "options"}


class _Default(str):
    """A default value that can be told from the same text given by the caller."""


RAISE = _Default("raise")
_LATER_KEYWORDS = (
    "journal",
    "on_error",
    "eval_timeout",
    "max_time",
    "loss",
    "noisy",
    "integrality",
    "variables",
    "scratch",
    "retries",
    "max_concurrent",
    "start_from",
    "goal",
    "require",
    "observed",
    "uncertainty",
    "resamples",
    "likelihood",
)


class Setup:
    """One run, made from a dict of the arguments."""

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        given = _with_own_solvers_keywords(dict(arguments))
        if given["on_error"] is RAISE and isinstance(given["fun"], Command):
            given["on_error"] = "skip"
        keywords, observed = read_keywords(Keywords, given)
        self.keywords, self.deadline = keywords, time.time() + (keywords.max_time or np.inf)
        method, loss = _read_method(given["method"]), keywords.loss
        options = _read_options(method, given["options"], given.keys() - _NO_OPTIONS)
        has_jac = callable(given["jac"]) or given["jac"] is True
        goal = read_goal(
            given["goal"], given["require"], bool(loss), has_jac, observed, keywords.likelihood
        )
        request = read_request(given["uncertainty"], keywords.resamples, loss, goal, in_study=False)
        x0, box, earlier = _read_start(given, loss, goal)
        if doubt := doubt_about(given["x0"], given["bounds"]):
            warnings.warn(doubt, OptimizeWarning, stacklevel=3)
        self.objective = read_objective(given, keywords, box.variables, goal, goal.needed)
        if (rounded := self.objective.variables) and rounded is not box.variables:
            x0, box = space_of(rounded)  # A program's formats have rounded them.
        check_method(method, box)
        constraints = read_constraints(given["constraints"], len(box.lower))
        callback = None if given["callback"] is None else read_callback(given["callback"])
        self._observers = [partial(self._call_back, callback)] if callback else []
        self.spec = RunSpec(
            method,
            options,
            x0,
            box,
            seeds=[],
            limits=Limits(keywords.max_evals, keywords.f_target),
            rules=Rules(constraints, keywords.vectorized, keywords.constraint_tol),
            has_gradient=bool(self.objective.jac),
            skips=keywords.on_error == "skip",
            loss=loss,
            noisy=keywords.noisy,
            goal=goal,
        )
        self.earlier = self._start_from(earlier) if earlier else None
        """The starts and answers of `start_from`, which are valid if the function is the same."""
        seed, self.journal = read_seed(given["seed"]), None
        if given["journal"] is not None:
            from rpvm.api.journaled import RunJournal  # Loads PyArrow.

            notes = {"observations": observed and observed.key} if request else None
            self.journal = RunJournal(given["journal"], self._setting(box), seed, notes)
            seed = self.journal.seed
        self.seed = secrets.randbits(32) if seed is None else seed
        is_program = self.objective.is_program
        self.folders = kept_folders(self.journal, KeptFolders) if is_program else None
        self.begin(replace(self.spec, seeds=[self.seed]))
        self.fit = None
        if request:
            from rpvm.api.fit_stage import FitStage  # Few runs need all that this loads.

            self.fit = FitStage(request, self.left)

    def _start_from(self, earlier: Any) -> tuple[Starts, dict[bytes, Answer]]:
        """Move the start to the best earlier point. The values are used only once checked."""
        spec, points = self.spec, earlier.points._replace(holds=~earlier.points.holds)
        with self._constraints_called():
            starts = best_starts(points, spec.x0, spec.box, spec.rules, 1)
        if not starts.points:
            raise InputError("start_from has no point with a value")
        self.spec = replace(starts.applied(spec, 0), known=None)
        return starts, earlier.answers

    def begin(self, spec: RunSpec) -> None:
        self.spec = spec
        with self._constraints_called():
            self.loop = Loop(spec, self.folders)
        self.loop.observers += self._observers

    @contextmanager
    def _constraints_called(self) -> Iterator[None]:
        with ExitStack() as stack:
            if self.spec.rules.constraints:
                stack.enter_context(global_generators_kept())
                stack.enter_context(blas_limited(self.keywords.blas_threads))
            yield

    def left(self) -> float:
        """The seconds that remain of `max_time`, by the wall clock, which other processes share."""
        return self.deadline - time.time()

    def _setting(self, box: Box) -> dict[str, Any]:
        """What a journal must agree on. Limits may differ: they end a run, and do not steer it."""
        spec, goal = self.spec, replace(self.spec.goal, observed=None)
        return {
            "method": spec.method.name,
            "options": {
                k: v for k, v in spec.options.changed().items() if k != spec.method.horizon
            },
            "x0": None if spec.x0 is None else spec.x0.tolist(),
            "bounds": np.column_stack([box.lower, box.upper]).tolist(),
            "jac": spec.has_gradient,
            "count of constraints": len(spec.rules.constraints),
            "block_size": self.objective.width,
            "loss": "that of observed" if spec.goal.observed else spec.loss,
            "noisy": spec.noisy or None,
            "integrality": None if box.integral is None else box.integral.tolist(),
            "variables": box.variables and [one.described for one in box.variables.members],
            "goal": goal.key if goal else None,
        }

    def _call_back(self, callback: Callable[[OptimizeResult], Any]) -> None:
        try:
            answer = callback(best_so_far(self.loop.state))
        except StopIteration:
            answer = True
        if answer is True or answer is np.True_:
            self.loop.end(Stop.CALLBACK)

    def result(self) -> OptimizeResult:
        result = self.fit.result(self.loop) if self.fit else search_result(self.loop)
        if self.folders:
            locate_folders(result, self.folders)
        return result


def _with_own_solvers_keywords(given: dict[str, Any]) -> dict[str, Any]:
    """In earlier releases these keywords were options, so a solver that takes one still gets it."""
    for name in _LATER_KEYWORDS if callable(given["method"]) else ():
        if given.get(name) is not None and given[name] is not RAISE:
            accepts, by_name = takes(given["method"], name)
            if accepts:
                given["options"] = given["options"] | {name: given[name]}
            if by_name:
                given[name] = None
    return given


def _read_start(
    given: Mapping[str, Any], loss: Loss | None, goal: Goal
) -> tuple[Floats | None, Box, Any]:
    """The start, the box, and the results of `start_from`, which can take the place of x0."""
    space = [given[name] for name in ("x0", "bounds", "integrality", "variables")]
    space[3] = without_sampling_keys(space[3])[0]
    if given["start_from"] is None:
        return *read_space(*space), None
    from rpvm.userdata.earlier import for_one_run  # Loads pandas.

    if space[0] is None and space[3] is None:
        found = for_one_run(given["start_from"], None, None, loss, goal)
        return *read_space(np.zeros(found.points.x.shape[1]), *space[1:]), found
    x0, box = read_space(*space)
    return x0, box, for_one_run(given["start_from"], box.variables, len(box.lower), loss, goal)


def _read_method(method: Any) -> Method:
    if callable(method):
        return own_method(getattr(method, "__name__", "solver"), method)
    return find_method("adaptive" if method is None else method)


def _read_options(method: Method, options: Mapping[str, Any], keywords: set[str]) -> Options:
    fields = method.options.model_fields
    strays = [name for name in options if name not in fields]
    if not strays or method.options.model_config["extra"] == "allow":
        return method.options.read(options)
    name, known = strays[0], [*fields, *keywords]
    reference = f"help(rpvm.{'minimize' if 'workers' in keywords else 'Optimizer'})"
    raise InputError(unknown_key(name, CALL, known, "option", methods_with(name), reference))
