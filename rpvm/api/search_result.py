"""From the state of one run to SciPy's `OptimizeResult`, with a message on how it ended."""

from collections import UserDict
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from rpvm.files.kept_folders import KeptFolders
from rpvm.goal.requirements import Standing, binding, missed
from rpvm.methods.protocol import Agreement
from rpvm.methods.stops import FROM_OUTSIDE, Stop
from rpvm.run.loop import Loop
from rpvm.run.state import State

_COUNTS = ("nfev", "njev", "nit", "nfail", "rounds")
_NOISE = (
    " But fun is noisy, and its value here is the luckiest draw. "
    "Give noisy=True to search by means."
)
_NO_MEAN = " The run ended before it took a mean, so fun is the luckiest draw."


def best_so_far(state: State) -> OptimizeResult:
    """The fields that a callback gets."""
    box, goal = state.spec.box, state.spec.goal
    best = float(goal.from_search_scale(state.best_f[0]))
    fields: dict[str, Any] = {
        "x": box.true(box.whole(state.best_x[0].copy())),
        "fun": goal.sign * best if best < np.inf else np.nan,
        "maxcv": float(state.maxcv[0]),
        **{name: int(getattr(state, name)[0]) for name in _COUNTS},
    }
    if box.variables:
        fields["params"] = box.variables.params(fields["x"])
    return OptimizeResult(**fields)


def search_result(loop: Loop) -> OptimizeResult:
    """A program's `folder` is only a name here, which `locate_folders` turns into a path."""
    state, spec, outcome = loop.state, loop.state.spec, loop.state.outcome()
    stop = Stop(outcome.stop[0]) if loop.done else Stop.RUNNING
    message = _why_it_ended(state, stop) + _how_sure(state, stop)
    fields: dict[str, Any] = {"message": message, "success": stop.success, "status": int(stop)}
    if spec.noisy:
        fields["fun_se"] = float(outcome.fun_se[0])
    fields.update(best_so_far(state).items())
    best = outcome.at_best.get(0)
    # SciPy cannot print a result that holds an empty dict.
    fields["outputs"] = dict(best.outputs) if best and best.outputs else UserDict()
    if spec.goal.requirements:
        tolerance = np.inf if _is_feasible(state) else spec.rules.tolerance
        each = spec.goal.standings(fields["fun"], fields["outputs"], tolerance)
        fields["requirements"] = {one.name: one.described for one in each}
        fields["message"] = _with_requirements(message, each, state, stop)
    if spec.loss:
        fields["parts"] = best and best.parts
    if state.at_best.folders:
        fields["folder"] = best and best.folder
    history = np.recarray(len(outcome.history_fun), [("nfev", np.int64), ("fun", float)])
    # Under constraints, a later best point may be a little higher, and miss by less.
    history.fun = spec.goal.sign * np.maximum.accumulate(outcome.history_fun[::-1])[::-1]
    history.nfev = outcome.history_nfev
    return OptimizeResult(**fields | {"seed": spec.seeds[0], "history": history})


def locate_folders(result: OptimizeResult, folders: KeptFolders) -> None:
    result["folder"] = folders.location(result.folder) if folders.exists(result.folder) else None
    result["failed_folders"] = folders.failures()
    if result.folder:
        result["message"] += f" The best point's files are in {result.folder}."
    if result.failed_folders:
        result["message"] += f" Those of a failed evaluation are in {result.failed_folders[0]}."


def _why_it_ended(state: State, stop: Stop) -> str:
    if stop == Stop.NO_VALUE and (gap := state.nan_residuals.message(0)):
        return gap
    message, failure = state.spec.goal.worded(stop.message), state.failures.get(0)
    if not failure or stop not in (Stop.FAILING, Stop.NO_VALUE):
        return message
    nfail, nfev = state.nfail[0], state.nfev[0]
    if stop == Stop.NO_VALUE and nfail == nfev:
        message = "No point had a value."
    return f"{message} {nfail:,} of {nfev:,} failed, the last with:\n{failure.report}"


def _how_sure(state: State, stop: Stop) -> str:
    if state.spec.noisy:
        return _NO_MEAN if stop in FROM_OUTSIDE and state.best_f[0] < np.inf else ""
    if state.noise_seen[0]:
        return _NOISE
    if stop in (Stop.CONVERGED, Stop.BUDGET) and state.agreements:
        return state.spec.goal.worded(_evidence(state.agreements[0], stop, int(state.nfev[0])))
    return ""


def _evidence(agreement: Agreement, stop: Stop, nfev: int) -> str:
    """A minimum that few starts find hints at others that none has found."""
    _, agreeing, starts = agreement
    if starts > nfev / 2:  # With few possible points, they have merely met known ones.
        return ""
    if starts < 2:
        return " No second start has checked this minimum." * stop.success
    doubt = " A lower minimum may exist." * (agreeing < 3 and stop.success)
    return f" {agreeing} of {starts} independent starts ended at this value.{doubt}"


def _is_feasible(state: State) -> bool:
    return bool(state.feasible[0] and state.best_f[0] < np.inf)


def _with_requirements(message: str, each: list[Standing], state: State, stop: Stop) -> str:
    if _is_feasible(state):
        return f"{message} All requirements are met. {binding(each)}"
    if not (state.best_f[0] < np.inf and (misses := missed(each))):
        return message
    unmet = f"No point that was tried meets all requirements. The nearest misses {misses}."
    if stop == Stop.INFEASIBLE:
        return f"{unmet} Check that they can be met, or raise max_evals."
    return f"{message} {unmet}"
