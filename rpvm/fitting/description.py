"""From a point, and what has been measured around it, to the fields of a `Fit`."""

import math
from typing import Any

import numpy as np

from rpvm.arrays import Floats
from rpvm.fitting.fit import HELD, Curve, Fit, Parameter
from rpvm.fitting.problem import FitProblem, Point
from rpvm.fitting.request import NONE, FitRequest
from rpvm.formatting import value_text
from rpvm.goal.loss import Loss
from rpvm.goal.observed import Series
from rpvm.model.residuals import MASKED
from rpvm.model.returned import FUN

_MOST_IN_A_LINE = 5000


def described(problem: FitProblem, centre: Point, request: FitRequest, loss: Loss | None) -> Fit:
    """The fields that need no further evaluation."""
    assert centre.answer
    outputs = centre.answer.outputs()
    predictions = problem.goal.observed.names_of_predictions if problem.goal.observed else []
    fit = Fit(
        uncertainty=request.kind,
        loss=loss,
        x=centre.x.tolist(),
        searched=problem.x.tolist(),
        fun=centre.answer.values.item(),
        misfit=centre.misfit,
        parameters=[*_parameters(problem, centre, request.kind != NONE)],
        outputs={name: one for name, one in outputs.items() if name not in predictions},
        resamples=request.resamples,
    )
    if errors := problem.errors:
        fit.residuals = (problem.weights(centre) * centre.numbers).tolist()
        fit.missing, fit.known_sigma = outputs.get(MASKED, 0), all(g.known for g in errors.groups)
        if loss == "l2" and (fit.known_sigma or len(errors.groups) == 1):
            fit.chi2 = float(centre.numbers @ centre.numbers)
    if observed := problem.goal.observed:
        fit.missing = sum(int((~one.present).sum()) for one in observed.series)
        fit.curves = _curves(problem, centre.numbers, outputs)
    count_parameters(fit, problem, centre, [])
    return fit


def _parameters(problem: FitProblem, centre: Point, with_errors: bool) -> list[Parameter]:
    found = []
    for one, number in zip(problem.variables, centre.x.tolist(), strict=True):
        remarks = [f"at its {side} bound" for side in [one.bound_at(number)] if side]
        verdict = "fixed" if one.lower == one.upper else HELD * (one.whole and with_errors)
        remarks += ["a whole number" if one.integer else "a listed value"] * (verdict == HELD)
        label = "" if one.is_ordered else value_text(one.value(number))
        traits: Any = {"label": label, "log": one.log, "verdict": verdict, "remarks": remarks}
        found.append(Parameter(name=one.name, value=number, **traits))
    return found


def count_parameters(fit: Fit, problem: FitProblem, centre: Point, freedoms: list[float]) -> None:
    """Set dof, sigmas, AIC and BIC. `freedoms` are the groups' degrees of freedom, if known."""
    count = sum(one.lower < one.upper for one in problem.variables)
    if errors := problem.errors:
        fit.dof, fit.sigmas = errors.size - count, {}
        levels = errors.levels(centre.numbers)
        for place, (one, level) in enumerate(zip(errors.groups, levels, strict=True)):
            left = freedoms[place] if freedoms else one.size * fit.dof / errors.size
            if not one.known:
                count += 1
            if not one.known and errors.loss == "l2" and left > 0.01:
                fit.sigmas[one.name] = level * math.sqrt(one.size / left)
        fit.bic = 2 * centre.misfit + count * math.log(errors.size)
    fit.aic = 2 * centre.misfit + 2 * count


def _curves(problem: FitProblem, residuals: Floats, outputs: dict[str, Any]) -> list[Curve]:
    observed, curves, first = problem.goal.observed, [], 0
    assert observed
    for one in observed.series:
        axis = np.flatnonzero(one.present) if one.axis is None else one.axis[one.present]
        for ending, values in one.pieces.items():
            own, first = residuals[first : first + len(values)], first + len(values)
            curves.append(
                Curve(
                    name=one.name + ending,
                    axis_name="entry" if one.axis is None else one.axis_name,
                    dates=one.dates,
                    axis=[*map(float, axis)],
                    observed=values.tolist(),
                    predicted=(values + own * one.divisors).tolist(),
                    sigma=[] if one.sigma is None else one.divisors.tolist(),
                    line=_line(one, ending, outputs),
                )
            )
    return curves


def _line(one: Series, ending: str, outputs: dict[str, Any]) -> list[tuple[float, float]]:
    given = np.array(outputs.get(one.name + ending, outputs.get(FUN + ending, [])), float, ndmin=1)
    if len(given) <= one.present.sum():
        return []
    axis = next(filter(None, map(outputs.get, one.own_axes)), None)
    if not (isinstance(axis, list) and len(axis) == len(given)):
        axis = np.arange(len(given)) if one.axis is None else one.axis[: len(given)]
    points = np.c_[axis, given][np.argsort(axis, kind="stable")]
    points = points[np.isfinite(points).all(axis=1)]
    kept = np.linspace(0, len(points) - 1, min(len(points), _MOST_IN_A_LINE)).round().astype(int)
    return [*map(tuple, points[kept].tolist())]


def add_band(fit: Fit, sides: Floats) -> None:
    """`sides` has the ends of each residual's interval, (2, m)."""
    for one, own in fit.by_curve(sides):
        one.low, one.high = (one.observed + own * (one.sigma or 1.0)).tolist()
