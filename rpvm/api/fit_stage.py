"""What follows the search of `minimize` or `Optimizer`, if that is a fit."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import OptimizeResult

from rpvm.api.fit_result import fit_result
from rpvm.evaluate.evaluator import Terms
from rpvm.evaluate.open_fit import OpenFit
from rpvm.fitting.analysis import Analysis
from rpvm.fitting.fit import Fit
from rpvm.fitting.problem import FitProblem
from rpvm.fitting.request import NONE
from rpvm.goal.goal import Goal
from rpvm.journal.replay import Replay
from rpvm.methods.stops import FROM_OUTSIDE, Stop
from rpvm.model.call import Answer
from rpvm.model.returned import FUN, Extras, given_outputs

if TYPE_CHECKING:
    from rpvm.api.setup import Setup

_CUT_SHORT = {
    Stop.INTERRUPTED: "the run was interrupted.",
    Stop.TIME: "the run has spent max_time. Raise it.",
    Stop.CALLBACK: "the callback has stopped the run.",
    Stop.RUNNING: "the run has not ended.",
    Stop.INFEASIBLE: "no point meets the constraints.",
}


class FitStage:
    def __init__(self, setup: "Setup") -> None:
        self._setup = setup
        self._opened: OpenFit | None = None

    def _analysis(self, found: OptimizeResult) -> Analysis:
        setup, spec = self._setup, self._setup.spec
        assert setup.request
        problem = FitProblem(spec.box, spec.rules, spec.goal, found.x)
        return Analysis(problem, setup.request, spec.loss, setup.seed, spec.noisy)

    def open(self, terms: Terms, replay: Replay | None) -> OpenFit | None:
        """None if there is nothing to evaluate."""
        setup, found = self._setup, self._setup.search_result()
        ended_badly = found.status in (*FROM_OUTSIDE, Stop.INFEASIBLE) or not np.isfinite(found.fun)
        if ended_badly or not setup.request or setup.request.kind == NONE:
            return None
        lengths = setup.loop.state.lengths
        whole = not lengths or (lengths.ineq, lengths.eq) == setup.goal.counts
        work = self._analysis(found).work(_answer_at_best(found, setup.goal) if whole else None)
        self._opened = OpenFit(work, terms, setup.left, replay, setup.seed)
        return self._opened

    def result(self, found: OptimizeResult) -> OptimizeResult:
        if not np.isfinite(found.fun):
            return found
        setup, fields, stop = self._setup, dict(found), Stop(found.status)
        if opened := self._opened:
            fields["nfev"] += opened.answered
            fields["nfail"] += opened.failures
            if opened.result:
                return fit_result(fields | self._moved(found, *opened.result), opened.result.fit)
            if stop not in FROM_OUTSIDE:
                ended = Stop.TIME if setup.left() <= 0 else Stop.FAILING
                stop = ended if opened.finished else Stop.RUNNING
            fields |= {"success": False, "status": int(stop), "message": stop.message}
        reason = _CUT_SHORT.get(stop, "the search did not end well.")
        fit = self._analysis(found).without_intervals(_answer_at_best(found, setup.goal), reason)
        return fit_result(fields, fit) if fit else found

    def _moved(self, found: OptimizeResult, fit: Fit, answer: Answer) -> dict[str, Any]:
        """The fields that change if the analysis has found a better point."""
        if np.array_equal(x := np.array(fit.x), found.x):
            return {}
        outputs = given_outputs(answer.extras.outputs[0]) if answer.extras else {}
        fields = {"x": x, "fun": fit.fun, "outputs": outputs or found.outputs}
        fields |= {"parts": answer.parts[0]} if answer.parts is not None else {}
        if variables := self._setup.variables:
            fields["params"] = variables.params(x)
        if "requirements" in found:
            each = self._setup.goal.standings(fit.fun, outputs, np.inf)
            fields["requirements"] = {one.name: one.described for one in each}
        return fields


def _answer_at_best(found: OptimizeResult, goal: Goal) -> Answer:
    """Without the model's own constraints."""
    none, parts = np.empty((1, 0)), found.get("parts")
    outputs = ({FUN: None} if goal.observed else {}) | dict(found.outputs)
    parts = None if parts is None else parts[None]
    return Answer(np.array([found.fun]), parts=parts, extras=Extras(none, none, [outputs]))
