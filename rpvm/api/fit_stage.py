"""What follows the search of `minimize` or `Optimizer`, if that is a fit."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import OptimizeResult

from rpvm.api.fit_result import fit_result
from rpvm.api.search_result import search_result
from rpvm.evaluate.evaluator import Terms
from rpvm.evaluate.open_fit import OpenFit
from rpvm.fitting.analysis import Analysis
from rpvm.fitting.fit import Fit
from rpvm.fitting.problem import FitProblem
from rpvm.fitting.request import NONE, FitRequest
from rpvm.goal.goal import Goal
from rpvm.journal.replay import Reuse
from rpvm.methods.stops import FROM_OUTSIDE, Stop
from rpvm.model.call import Answer
from rpvm.model.returned import FUN
from rpvm.run.loop import Loop
from rpvm.run.spec import RunSpec

if TYPE_CHECKING:  # It loads PyArrow.
    from rpvm.api.journaled import RunJournal

_CUT_SHORT = {
    Stop.INTERRUPTED: "the run was interrupted.",
    Stop.TIME: "the run has spent max_time. Raise it.",
    Stop.CALLBACK: "the callback has stopped the run.",
    Stop.RUNNING: "the run has not ended.",
    Stop.INFEASIBLE: "no point meets the constraints.",
}


class FitStage:
    def __init__(self, request: FitRequest, left: Callable[[], float]) -> None:
        """`left` gives the seconds that remain of the run's time."""
        self._request, self._left = request, left
        self._opened: OpenFit | None = None

    def _analysis(self, spec: RunSpec, found: OptimizeResult) -> Analysis:
        problem = FitProblem(spec.box, spec.rules, spec.goal, found.x)
        return Analysis(problem, self._request, spec.loss, spec.seeds[0], spec.noisy)

    def open(self, loop: Loop, terms: Terms, journal: "RunJournal | None") -> OpenFit | None:
        """Begin to find the errors. Returns None if there is nothing to evaluate."""
        spec, lengths, found = loop.state.spec, loop.state.lengths, search_result(loop)
        ended_badly = found.status in (*FROM_OUTSIDE, Stop.INFEASIBLE) or not np.isfinite(found.fun)
        if ended_badly or self._request.kind == NONE:
            return None
        # The result does not hold the model's own constraints, so those take another call.
        has_constraints = lengths and (lengths.ineq, lengths.eq) != spec.goal.counts
        known = None if has_constraints else _answer_at_best(found, spec.goal)
        lookup = journal.lookup(Reuse(True, spec.loss, goal=spec.goal)) if journal else None
        analysis, kept = self._analysis(spec, found), loop.state.at_best.folders
        keeping = kept.of_fit() if kept else None, analysis.with_to_beat
        work = analysis.work(known)
        self._opened = OpenFit(work, terms, self._left, lookup, spec.seeds[0], *keeping)
        return self._opened

    def result(self, loop: Loop) -> OptimizeResult:
        spec, found = loop.state.spec, search_result(loop)
        if not np.isfinite(found.fun):
            return found
        fields, stop = dict(found), Stop(found.status)
        if opened := self._opened:
            fields["nfev"] += opened.answered
            fields["nfail"] += opened.failures
            if opened.result:
                return fit_result(fields | _moved(spec, found, *opened.result), opened.result.fit)
            if stop not in FROM_OUTSIDE:
                ended = Stop.TIME if self._left() <= 0 else Stop.FAILING
                stop = ended if opened.finished else Stop.RUNNING
            fields |= {"success": False, "status": int(stop), "message": stop.message}
        reason = _CUT_SHORT.get(stop, "the search did not end well.")
        known = _answer_at_best(found, spec.goal)
        fit = self._analysis(spec, found).without_intervals(known, reason)
        return fit_result(fields, fit) if fit else found


def _moved(spec: RunSpec, found: OptimizeResult, fit: Fit, answer: Answer) -> dict[str, Any]:
    """The fields that change if the analysis has found a better point."""
    if np.array_equal(x := np.array(fit.x), found.x):
        return {}
    fields = {"x": x, "fun": fit.fun, "outputs": answer.outputs() or found.outputs}
    if answer.parts is not None:
        fields["parts"] = answer.parts[0]
    if "folder" in found:
        fields["folder"] = answer.folder
    if spec.box.variables:
        fields["params"] = spec.box.variables.params(x)
    if spec.goal.requirements:
        each = spec.goal.standings(fit.fun, answer.outputs(), np.inf)
        fields["requirements"] = {one.name: one.described for one in each}
    return fields


def _answer_at_best(found: OptimizeResult, goal: Goal) -> Answer:
    outputs = ({FUN: None} if goal.observed else {}) | dict(found.outputs)
    parts = None if found.get("parts") is None else found.parts[None]
    return Answer(np.array([found.fun]), parts=parts).with_outputs([outputs])
