"""The analysis of a fit, from the search's best point to its intervals."""

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from rpvm.fitting.bootstrap import bootstrap
from rpvm.fitting.description import add_band, count_parameters, described
from rpvm.fitting.fit import BETTER_POINT, HELD, NO_MINIMUM, NOT_AT_MINIMUM, Fit
from rpvm.fitting.hessian import measure_hessian
from rpvm.fitting.jacobian import measure_jacobian
from rpvm.fitting.linear import linearised
from rpvm.fitting.noise import ROUGH, measure_noise
from rpvm.fitting.problem import FitProblem, Point, Together, Work
from rpvm.fitting.profiles import BETTER, Side, profile_side
from rpvm.fitting.refit import Refit, Slopes
from rpvm.fitting.request import BOOTSTRAP, LINEAR, NONE, PROFILE, FitRequest
from rpvm.fitting.residual_checks import Doubt, doubts_about
from rpvm.fitting.shape import Shape
from rpvm.fitting.verdicts import Verdicts, withhold_all
from rpvm.formatting import counted, listed, number
from rpvm.goal.error_model import ErrorModel
from rpvm.goal.loss import Loss
from rpvm.model.call import Answer, Call

_POLISHED = 2e-5
_MOST_MOVES = 8
_UNFINISHED = 0.1
"""If a step promises to lower the misfit by more, the point is no minimum."""
_FEWEST_FOR_RESAMPLES = 8
"""Degrees of freedom."""


class Analysed(NamedTuple):
    fit: Fit
    answer: Answer
    """The model's answer at the fit's point."""


class _Withheld(Exception):
    """No interval can be given. Its arguments are a remark for each row, and the reason."""


@dataclass
class Analysis:
    problem: FitProblem
    request: FitRequest
    loss: Loss | None
    seed: int
    noisy: bool = False

    def __post_init__(self) -> None:
        self._centre = Point(np.empty(0), self.problem.x)

    def with_to_beat(self, call: Call) -> Call:
        """Only a point that is better than the present best can become the fit's point."""
        answer, sign = self._centre.answer, self.problem.goal.sign
        return call._replace(to_beat=sign * answer.values.item(), sign=sign) if answer else call

    def work(self, known: Answer | None = None) -> Work[Analysed | None]:
        """None if the best point has no value now."""
        (answer,) = [known] if known else (yield self.problem.x[None])
        self._first = self._centre = self._first_point(answer)
        if not self._centre.valued:
            return None
        self._found_by = ""
        try:
            fit = self._described() if self.request.kind == NONE else (yield from self._measured())
        except _Withheld as reason:
            withhold_all(fit := self._described(), *reason.args)
        assert self._centre.answer
        return Analysed(fit, self._centre.answer)

    def without_intervals(self, known: Answer, reason: str) -> Fit | None:
        """For an analysis that cannot be made, or has been cut short."""
        self._first = self._centre = self._first_point(known)
        if not self._centre.valued:
            return None
        fit = self._described()
        if self.request.kind != NONE:
            withhold_all(fit, "", reason)
        return fit

    def _first_point(self, answer: Answer) -> Point:
        goal = self.problem.goal
        if goal.observed:
            self.problem = replace(self.problem, errors=goal.observed.errors)
        elif self.loss and answer.parts is not None and not goal.likelihood:
            errors = ErrorModel.unknown(self.loss, answer.parts.shape[1])
            self.problem = replace(self.problem, errors=errors)
        return self.problem.point(self.problem.x, answer)

    def _described(self) -> Fit:
        fit = described(self.problem, self._centre, self.request, self.loss)
        if self._first.misfit - self._centre.misfit > BETTER:
            assert self._first.answer
            fit.notes.append(
                f"{self._found_by or 'A last descent'} {BETTER_POINT}: "
                f"{number(fit.fun, 7)} in place of {number(self._first.answer.values.item(), 7)}. "
                "The estimates are those of that point."
            )
        return fit

    def _measured(self) -> Work[Fit]:
        self._check_before_evaluating()
        for _ in range(_MOST_MOVES):
            shape = yield from self._shape()
            if not (yield from self._descend_to_minimum(shape)):
                continue
            self._check_minimum(shape)
            if self.request.kind != PROFILE:
                return (yield from self._concluded(shape, []))
            problem, centre = self.problem, self._centre
            linear = linearised(problem, centre, shape)
            each = product(range(len(centre.at)), (-1, 1))
            sides: list[Side] = yield Together(
                profile_side(problem, centre, shape, linear, *one) for one in each
            )
            better = [(side.better, k // 2) for k, side in enumerate(sides) if side.better]
            if not better:
                return (yield from self._concluded(shape, sides))
            self._centre, place = min(better, key=lambda pair: pair[0].misfit)
            self._found_by = self._found_by or f"The profile of {problem.varied[place].name}"
        raise _Withheld(
            NO_MINIMUM, "better points kept turning up. The fit may have no lowest point."
        )

    def _shape(self) -> Work[Shape]:
        noise = yield from measure_noise(self.problem, self._centre)
        measure = measure_jacobian if self.problem.errors else measure_hessian
        return (yield from measure(self.problem, self._centre, noise))

    def _descend_to_minimum(self, shape: Shape) -> Work[bool]:
        """Returns whether the minimum was so near that `shape` still describes it."""
        centre, slopes = self._centre, Slopes(shape.slopes, shape.hessian, fresh=True)
        refit = Refit(self.problem, shape, ~shape.held, _POLISHED)
        if shape.blocked or shape.blurred or shape.held.all():
            return True
        if not self.request.by_default:
            self._centre = (yield from refit.descend(centre, slopes)).point
            return centre.misfit - self._centre.misfit < BETTER + 3 * shape.noise
        if refit.step(centre, slopes)[1] > _UNFINISHED + 3 * shape.noise:
            raise _Withheld(
                NOT_AT_MINIMUM,
                "the search ended before the minimum. Raise max_evals, or give "
                'uncertainty = "linear", which first descends to it.',
            )
        return True

    def _check_before_evaluating(self) -> None:
        errors, n = self.problem.errors, len(self.problem.places)
        if self.noisy:
            raise _Withheld(
                "a noisy model", "the model is noisy. Give it one fixed seed, and noisy = false."
            )
        if not n:
            raise _Withheld("", "every variable is fixed, or takes only whole or listed values.")
        if not errors:
            return
        least = n + (_FEWEST_FOR_RESAMPLES if self.request.kind == BOOTSTRAP else 1)
        if errors.size < least and (least > n + 1 or not all(g.known for g in errors.groups)):
            need = "to draw resamples from" if least > n + 1 else "to show the noise level"
            raise _Withheld(
                "too few observations",
                f"{counted(errors.size, 'observation')} for {counted(n, 'parameter')} are too few "
                f"{need}.",
            )
        for one in (one for one in errors.groups if not one.known):
            if not self._centre.numbers[one.places].any():
                raise _Withheld(
                    "an exact fit",
                    f"the model fits {one.name or 'the data'} exactly, which shows no noise level.",
                )

    def _check_minimum(self, shape: Shape) -> None:
        kind, tolerance = self.request.kind, self.problem.rules.tolerance
        if shape.blocked or (self._centre.margins <= 2 * tolerance).any():
            raise _Withheld(
                "a constraint is active",
                "a constraint or requirement holds the fit where it is. The errors that the data "
                "would give do not apply there.",
            )
        if shape.kinked and kind == LINEAR:
            raise _Withheld(
                "a kink", 'the likelihood has a kink at its minimum. Give uncertainty = "profile".'
            )
        if shape.blurred or (shape.noise > ROUGH and (kind != LINEAR or not self.problem.errors)):
            raise _Withheld(
                "too few good digits",
                "the model's numerical error hides what the data could show. Let the model give "
                "more digits, or tighten its solver.",
            )

    def _concluded(self, shape: Shape, sides: list[Side]) -> Work[Fit]:
        problem, centre, fit = self.problem, self._centre, self._described()
        linear, errors = linearised(problem, centre, shape), problem.errors
        for one, left in zip(errors.groups, linear.freedoms, strict=True) if errors else ():
            if not one.known and left < 0.5:
                raise _Withheld(
                    "too few observations",
                    f"{one.name} has too few observations to estimate its noise. Give it a sigma.",
                )
        count_parameters(fit, problem, centre, linear.freedoms)
        verdicts = Verdicts(fit, problem, centre, shape)
        if self.request.kind == BOOTSTRAP:
            resamples = yield from bootstrap(problem, centre, shape, fit.resamples, self.seed)
            verdicts.by_resamples(resamples)
            add_band(fit, resamples.band)
        else:
            if sides:
                verdicts.by_profiles(linear, [*zip(sides[::2], sides[1::2], strict=True)])
            else:
                verdicts.by_linear(linear)
            if errors:
                add_band(fit, centre.numbers + np.array([-linear.band, linear.band]))
        self._add_doubts(fit, shape)
        return fit

    def _add_doubts(self, fit: Fit, shape: Shape) -> None:
        errors, doubts = self.problem.errors, []
        claimed = [one for one in fit.parameters if not math.isnan(one.low)]
        if held := [one.name for one in fit.parameters if one.verdict == HELD]:
            note = "Whole numbers and listed values get no interval. The other intervals hold with"
            doubts.append(Doubt(f"with {listed(held)} held", f"{note} {listed(held, 8)} as found."))
        if claimed and shape.noise > ROUGH:
            note = "The residuals are hardly larger than the model's numerical error, so the"
            doubts.append(Doubt("doubtful: few good digits", f"{note} intervals include it."))
        elif claimed and errors:
            doubts += doubts_about(fit, len(errors.groups) == 1)
        for remark, note in doubts:
            fit.notes.append(note)
            for one in claimed if remark else ():
                one.remarks.append(remark)
