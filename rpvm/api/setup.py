"""What `minimize` and `Optimizer` share: from their arguments to a loop, and on to a result."""

import secrets
import tempfile
import time
import warnings
from collections import UserDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from rpvm.api.watchers import read_callback
from rpvm.arrays import Floats
from rpvm.errors import InputError, unknown
from rpvm.files.kept_folders import JOURNAL_PLACE, KeptFolders
from rpvm.fitting.request import read_request
from rpvm.goal.constraints import Rules, read_constraints
from rpvm.goal.goal import Goal, read_goal
from rpvm.goal.loss import Loss
from rpvm.goal.objective import BLOCK_SIZE, Objective, blas_limited
from rpvm.goal.observed import Observed
from rpvm.goal.requirements import binding, missed
from rpvm.methods import METHODS, find_method
from rpvm.methods.options import (
    Count,
    LimitOptions,
    LossName,
    Options,
    Positive,
    PositiveCount,
    Seconds,
)
from rpvm.methods.peers.own import own_method, takes
from rpvm.methods.protocol import Agreement, Limits, Method
from rpvm.methods.stops import FROM_OUTSIDE, Stop
from rpvm.model.box import Box, doubt_about
from rpvm.model.call import Answer
from rpvm.model.seeding import global_generators_kept
from rpvm.model.space import read_space, space_of
from rpvm.model.variables import Variables
from rpvm.run.loop import Loop
from rpvm.run.spec import RunSpec, check_method
from rpvm.run.starts import Starts, best_starts
from rpvm.sampling.marginals import apart_from_drawing
from rpvm.usercode.command import Command, prepared

if TYPE_CHECKING:
    from rpvm.api.fit_stage import FitStage

SCIPYS_NAMES = {"maxfev": "max_evals", "maxfun": "max_evals", "disp": "progress", "rng": "seed"}
_COUNTS = ("nfev", "njev", "nit", "nfail", "rounds")
_NOISE = (
    " But fun is noisy, and its value here is the luckiest draw. "
    "Give noisy=True to search by means."
)
_CUT_SHORT = " The run ended before it took a mean, so fun is the luckiest draw."
_ADVICE = {
    **{name: f"Here it is called {ours}." for name, ours in SCIPYS_NAMES.items()},
    "maxiter": "Limit a run with max_evals.",
    "tol": "To stop at a value that is good enough, give f_target.",
    "options": "Give options as keywords: minimize(fun, x0, **options).",
}


class _Default(str):
    """Tells an argument that was left out from the same text given."""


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


class Keywords(LimitOptions):
    vectorized: bool = False
    progress: bool = False
    constraint_tol: Positive = Rules.tolerance
    block_size: PositiveCount = BLOCK_SIZE
    blas_threads: PositiveCount | None = None
    on_error: Literal["raise", "skip"] = "raise"
    eval_timeout: Seconds | None = None
    max_time: Seconds | None = None
    loss: LossName | None = None
    noisy: bool = False
    scratch: bool = False
    retries: Count = 0
    max_concurrent: PositiveCount | None = None
    resamples: PositiveCount | None = None
    likelihood: bool = False


K = TypeVar("K", bound=Keywords)


def with_observed(keywords: K, given: Any) -> tuple[K, Observed | None]:
    """Observations bring their loss."""
    if given is None:
        return keywords, None
    from rpvm.userdata.observations import read_observed  # Loads pandas.

    observed = read_observed(given, keywords.loss, Path.cwd())
    return keywords.model_copy(update={"loss": observed.loss}), observed


class Setup:
    """One run, from the arguments by their names."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        given = _with_own_solvers_keywords(dict(given))
        keywords, observed = with_observed(Keywords.read_among(given), given["observed"])
        self.keywords, self.deadline = keywords, time.time() + (keywords.max_time or np.inf)
        method = _read_method(given["method"])
        options = _read_options(method, given["options"], given.keys() - {"self", "options"})
        has_jac = callable(given["jac"]) or given["jac"] is True
        traits = bool(keywords.loss), has_jac, observed, keywords.likelihood
        self.goal = goal = read_goal(given["goal"], given["require"], *traits)
        asked = given["uncertainty"], keywords.resamples
        self.request = read_request(*asked, keywords.loss, goal, in_study=False)
        x0, box, found = _read_start(given, keywords.loss, goal)
        if doubt := doubt_about(given["x0"], given["bounds"]):
            warnings.warn(doubt, OptimizeWarning, stacklevel=3)
        self.objective = read_objective(given, keywords, box.variables, goal, goal.needed)
        if (written := self.objective.variables) and written is not box.variables:
            x0, box = space_of(written)
        self.variables = box.variables
        check_method(method, box)
        self.constraints = read_constraints(given["constraints"], len(box.lower))
        callback = None if given["callback"] is None else read_callback(given["callback"])
        limits, skips = Limits(keywords.max_evals, keywords.f_target), keywords.on_error == "skip"
        rules = Rules(self.constraints, keywords.vectorized, keywords.constraint_tol)
        calling = bool(self.objective.jac), skips, keywords.loss, keywords.noisy
        spec = RunSpec(method, options, x0, box, [], limits, rules, *calling, goal=goal)
        self.earlier: tuple[Starts, dict[bytes, Answer]] | None = None
        """What `start_from` has, which holds if the function is still the same."""
        if found:
            with self._constraints_called():
                starts = best_starts(
                    found.points._replace(holds=~found.points.holds), x0, box, rules, 1
                )
            if not starts.points:
                raise InputError("start_from has no point with a value")
            spec, self.earlier = (
                replace(starts.applied(spec, 0), known=None),
                (starts, found.answers),
            )
        seed, self.journal = read_seed(given["seed"]), None
        if given["journal"] is not None:
            from rpvm.api.journaled import RunJournal  # Loads PyArrow.

            notes = {"observations": observed and observed.key} if self.request else None
            setting = self._setting(method, options, spec.x0, box)
            self.journal = RunJournal(given["journal"], setting, seed, notes)
            seed = self.journal.seed
        self.seed = secrets.randbits(32) if seed is None else seed
        self.folders = kept_folders(self.journal) if self.objective.is_program else None
        self._observers = [partial(self._call_back, callback)] if callback else []
        self.begin(replace(spec, seeds=[self.seed]))
        self.fit: FitStage | None = None
        if self.request:
            from rpvm.api import fit_stage

            self.fit = fit_stage.FitStage(self)

    def begin(self, spec: RunSpec) -> None:
        with self._constraints_called():
            self.spec, self.loop = spec, Loop(spec, self.folders)
        self.loop.observers += self._observers

    @contextmanager
    def _constraints_called(self) -> Iterator[None]:
        with ExitStack() as stack:
            if self.constraints:
                stack.enter_context(global_generators_kept())
                stack.enter_context(blas_limited(self.keywords.blas_threads))
            yield

    def left(self) -> float:
        """By the wall clock, which other processes share."""
        return self.deadline - time.time()

    def _setting(
        self, method: Method, options: Options, x0: Floats | None, box: Box
    ) -> dict[str, Any]:
        """What a journal must agree on. Limits may differ: they end a run, and do not steer it."""
        chosen = {k: v for k, v in options.changed().items() if k != method.horizon}
        observed, goal = self.goal.observed, replace(self.goal, observed=None)
        return {
            "method": method.name,
            "options": chosen,
            "x0": None if x0 is None else x0.tolist(),
            "bounds": np.column_stack([box.lower, box.upper]).tolist(),
            "jac": bool(self.objective.jac),
            "count of constraints": len(self.constraints),
            "block_size": self.objective.width,
            "loss": "that of observed" if observed else self.keywords.loss,
            "noisy": self.keywords.noisy or None,
            "integrality": None if box.integral is None else box.integral.tolist(),
            "variables": box.variables and [one.described for one in box.variables.members],
            "goal": goal.key if goal else None,
        }

    def _call_back(self, callback: Callable[[OptimizeResult], Any]) -> None:
        try:
            answer = callback(self.state())
        except StopIteration:
            answer = True
        if answer is True or answer is np.True_:
            self.loop.end(Stop.CALLBACK)

    def state(self) -> OptimizeResult:
        state = self.loop.state
        best = float(self.goal.from_search_scale(state.best_f[0]))
        fields: dict[str, Any] = {
            "x": self.spec.box.true(self.spec.box.whole(state.best_x[0].copy())),
            "fun": self.goal.sign * best if best < np.inf else np.nan,
            "maxcv": float(state.maxcv[0]),
            **{name: int(getattr(state, name)[0]) for name in _COUNTS},
        }
        if self.variables:
            fields["params"] = self.variables.params(fields["x"])
        return OptimizeResult(**fields)

    def result(self) -> OptimizeResult:
        return self.fit.result(self.search_result()) if self.fit else self.search_result()

    def search_result(self) -> OptimizeResult:
        outcome = self.loop.state.outcome()
        stop = Stop(outcome.stop[0]) if self.loop.done else Stop.RUNNING
        history = np.recarray(len(outcome.history_fun), [("nfev", np.int64), ("fun", float)])
        # Under constraints, a later best point may be a little higher, and miss by less.
        history.fun = self.goal.sign * np.maximum.accumulate(outcome.history_fun[::-1])[::-1]
        history.nfev = outcome.history_nfev
        fields: dict[str, Any] = {
            "message": self.goal.worded(stop.message),
            "success": stop.success,
            "status": int(stop),
        }
        if stop == Stop.NO_VALUE and (gap := self.loop.state.nan_residuals.message(0)):
            fields["message"] = gap
        elif (failure := self.loop.state.failures.get(0)) and stop in (Stop.FAILING, Stop.NO_VALUE):
            counts = f"{outcome.nfail[0]:,} of {outcome.nfev[0]:,}"
            if stop == Stop.NO_VALUE and outcome.nfail[0] == outcome.nfev[0]:
                fields["message"] = "No point had a value."
            fields["message"] += f" {counts} failed, the last with:\n{failure.report}"
        if self.keywords.noisy:
            fields["fun_se"] = float(outcome.fun_se[0])
            fields["message"] += _CUT_SHORT * bool(stop in FROM_OUTSIDE and outcome.fun[0] < np.inf)
        elif self.loop.state.noise_seen[0]:
            fields["message"] += _NOISE
        elif stop in (Stop.CONVERGED, Stop.BUDGET) and self.loop.state.agreements:
            evidence = _evidence(self.loop.state.agreements[0], stop, int(outcome.nfev[0]))
            fields["message"] += self.goal.worded(evidence)
        fields.update(self.state().items())
        best = outcome.at_best.get(0)
        # SciPy cannot print a result that holds an empty dict.
        fields["outputs"] = dict(best.outputs) if best and best.outputs else UserDict()
        if self.goal.requirements:
            self._add_requirements(fields, best.outputs if best else {}, stop)
        if self.keywords.loss:
            fields["parts"] = best and best.parts
        if folders := self.folders:
            fields["folder"] = folders.location(best.folder) if best and best.folder else None
            fields["failed_folders"] = folders.failures()
            fields["message"] += _where_kept(fields["folder"], fields["failed_folders"])
        return OptimizeResult(**fields | {"seed": self.seed, "history": history})

    def _add_requirements(
        self, fields: dict[str, Any], outputs: dict[str, Any], stop: Stop
    ) -> None:
        state, tolerance = self.loop.state, self.keywords.constraint_tol
        met = bool(state.feasible[0] and state.best_f[0] < np.inf)
        each = self.goal.standings(fields["fun"], outputs, np.inf if met else tolerance)
        fields["requirements"] = {one.name: one.described for one in each}
        if met:
            fields["message"] += f" All requirements are met. {binding(each)}"
        elif state.best_f[0] < np.inf and (misses := missed(each)):
            own = f"No point that was tried meets all requirements. The nearest misses {misses}."
            more = " Check that they can be met, or raise max_evals."
            fields["message"] = (
                own + more if stop == Stop.INFEASIBLE else f"{fields['message']} {own}"
            )


def kept_folders(journal: Any, kind: type[KeptFolders] = KeptFolders) -> KeptFolders:
    """Beside the journal, if there is one."""
    from rpvm.files.folder import Folder  # Loads PyArrow.

    if journal:
        return kind(journal.folder, JOURNAL_PLACE)
    return kind(Folder(tempfile.mkdtemp(prefix="rpvm-folders-")), "")


def _evidence(agreement: Agreement, stop: Stop, nfev: int) -> str:
    """A minimum that few starts find hints at others that none has found."""
    _, agreeing, starts = agreement
    if starts > nfev / 2:  # With few possible points, they have merely met known ones.
        return ""
    if starts < 2:
        return " No second start has checked this minimum." * stop.success
    doubt = " A lower minimum may exist." * (agreeing < 3 and stop.success)
    return f" {agreeing} of {starts} independent starts ended at this value.{doubt}"


def _where_kept(best: str | None, failed: list[str]) -> str:
    places = [f" The best point's files are in {best}."] * bool(best)
    return "".join(places + [f" Those of a failed evaluation are in {one}." for one in failed[:1]])


def _with_own_solvers_keywords(given: dict[str, Any]) -> dict[str, Any]:
    """These were once options like any other, and an own solver that names one still gets it."""
    for name in _LATER_KEYWORDS if callable(given["method"]) else ():
        if given.get(name) is not None and given[name] is not RAISE:
            gets, alone = takes(given["method"], name)
            given["options"] = given["options"] | ({name: given[name]} if gets else {})
            given[name] = None if alone else given[name]
    usual = "skip" if isinstance(given["fun"], Command) else "raise"
    return given | {"on_error": usual} if given["on_error"] is RAISE else given


def _read_start(
    given: Mapping[str, Any], loss: Loss | None, goal: Goal
) -> tuple[Floats | None, Box, Any]:
    """With what `start_from` has, if it is given. That can stand for x0."""
    space = [given[name] for name in ("x0", "bounds", "integrality", "variables")]
    space[3] = apart_from_drawing(space[3])[0]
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
    name, refusal = strays[0], f"method {method.name!r} has no option {strays[0]!r}."
    if name in _ADVICE:
        raise InputError(f"{refusal} {_ADVICE[name]}")
    if owners := [repr(m.name) for m in METHODS.values() if name in m.options.model_fields]:
        raise InputError(f"{refusal} It belongs to {' and '.join(owners)}.")
    raise InputError(unknown("option", name, [*fields, *keywords]))


def read_objective(
    given: Mapping[str, Any],
    keywords: Keywords,
    variables: Variables | None,
    goal: Goal,
    needed: list[str],
) -> Objective:
    """`needed` names the outputs that a program's `read` must have."""
    fun, args, jac = given["fun"], given["args"], given["jac"]
    if isinstance(fun, Command):
        if jac or keywords.vectorized or not (isinstance(args, Mapping) or args == ()):
            raise InputError("a Command takes neither jac nor vectorized, and its args by name")
        listed = {name: [value] for name, value in dict(args).items()}
        ready = prepared(fun, Path.cwd(), variables, listed, bool(keywords.loss), needed)
        written = {name: values[0] for name, values in ready.args.items()}
        return Objective(
            ready.program,
            (),
            written,
            loss=keywords.loss,
            variables=ready.variables,
            data=ready.data,
            goal=goal,
        )
    if not callable(fun):
        raise InputError(f"fun must be a function of x, not {fun!r:.80}")
    if isinstance(jac, bool | np.bool_):
        jac = bool(jac) or None
    elif isinstance(jac, str) and jac in ("2-point", "3-point", "cs"):
        jac = None  # Each method takes its own differences.
    elif not (jac is None or callable(jac)):
        raise InputError(f"jac must be a function, True or None, not {jac!r:.80}")
    args = args if isinstance(args, tuple) else (args,)
    calling = keywords.vectorized, jac, keywords.block_size, keywords.blas_threads
    data: dict[str, str] | None = {} if keywords.scratch else None
    return Objective(
        fun, args, {}, *calling, loss=keywords.loss, variables=variables, data=data, goal=goal
    )


def read_seed(seed: Any) -> int | None:
    if seed is None:
        return None
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        return int.from_bytes(seed.bytes(4))
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(
            f"seed must be a whole number from 0 on, a Generator or None, not {seed!r}"
        )
    return int(seed)
