"""What may be claimed of each parameter, from the linear formula, its profile or the resamples."""

import math

import numpy as np

from rpvm.arrays import Floats, Mask
from rpvm.fitting.bootstrap import Resamples
from rpvm.fitting.fit import (
    DETERMINED,
    NO_INTERVAL,
    OPEN_ABOVE,
    OPEN_BELOW,
    UNDETERMINED,
    Fit,
    Parameter,
)
from rpvm.fitting.linear import Linear
from rpvm.fitting.problem import Point, Problem
from rpvm.fitting.profiles import BOUND, FAR, NO_VALUE, UNSETTLED, Side, followers
from rpvm.fitting.shape import Shape
from rpvm.formatting import listed, number

_TRADING = 0.9
"""A correlation from which two parameters are said to trade off."""
_FOLLOWING = 1.8
"""Or so many standard errors by which one moves along the other's profile."""
_MOST_DECADES = 1.0
"""A linear interval that is wider to each side says little. At a bound, a tenth of it does."""
_UNLIKE = 2.0
"""A standard error that is so many times too large or small for the profile is left out."""
_VERDICTS = {
    (False, False): DETERMINED,
    (True, False): OPEN_BELOW,
    (False, True): OPEN_ABOVE,
    (True, True): UNDETERMINED,
}
_ENDINGS = {
    FAR: "the profile was followed to {}",
    NO_VALUE: "no feasible value beyond {}",
    UNSETTLED: "the profile did not settle beyond {}",
}
_USE_PROFILE = ' uncertainty = "profile" finds how far the data allow {} to go.'


class Verdicts:
    """Fills in the parameters of a fit that vary."""

    def __init__(self, fit: Fit, problem: Problem, centre: Point, shape: Shape) -> None:
        self._fit, self._problem, self._centre, self._shape = fit, problem, centre, shape
        self._each = [fit.parameters[place] for place in problem.places.tolist()]
        pairs = zip(problem.varied, self._each, strict=True)
        self._at_bound = np.array([bool(one.bound_at(own.value)) for one, own in pairs])
        # With some room left before the bound, a small value is no bound of 0.
        room = np.minimum(centre.at - problem.lower, problem.upper - centre.at)
        clear = self._at_bound & (room > 3 * shape.errors) & ~shape.undetermined & ~shape.held
        for one in self._named(clear):
            one.remarks = []
        self._at_bound &= ~clear

    def _named(self, chosen: Mask) -> list[Parameter]:
        return [one for one, is_chosen in zip(self._each, chosen, strict=True) if is_chosen]

    def by_linear(self, linear: Linear) -> None:
        half = linear.quantiles * linear.errors
        self._by_ends(np.array([self._centre.at - half, self._centre.at + half]))
        is_open = np.array([one.verdict != DETERMINED for one in self._each])
        wide = half > np.where(is_open, _MOST_DECADES / 10, _MOST_DECADES)
        vague = self._named(self._problem.in_logarithms & wide)
        if vague := [one for one in vague if one.verdict not in (NO_INTERVAL, UNDETERMINED)]:
            self._withhold(vague, "poorly determined")
            self._fit.notes.append(
                f"The linear formula does not hold over the wide range that it gives for "
                f"{_names(vague)}." + _profile_advice(vague)
            )
        for one in (one for one in self._each if one.verdict == DETERMINED):
            one.verdict = ""  # That takes a profile.
        self._set_covariance(self._in_true_units(linear.covariance))

    def by_resamples(self, resamples: Resamples) -> None:
        self._by_ends(resamples.ends)
        shape = self._shape
        pulls = (shape.axes @ shape.leverages.T) ** 2
        alone = (
            pulls[:, (shape.leverages**2).sum(axis=1) > 0.95].sum(axis=1) > pulls.sum(axis=1) / 2
        )
        lone = self._named(alone | (np.ptp(resamples.ends, axis=0) == 0))
        if lone := [one for one in lone if one.verdict not in (NO_INTERVAL, UNDETERMINED)]:
            self._withhold(lone, "too few observations")
            self._fit.notes.append(
                f"Too few observations bear on {_names(lone)} for resamples to show an error."
            )
        covariance = np.atleast_2d(np.cov(resamples.x[:, self._problem.places].T))
        covariance[[one.verdict != DETERMINED for one in self._each]] = np.nan
        self._set_covariance(covariance)

    def _by_ends(self, ends: Floats) -> None:
        problem, shape = self._problem, self._shape
        for place, (one, variable) in enumerate(zip(self._each, problem.varied, strict=True)):
            sides = zip(ends[:, place], (-1, 1), (problem.lower, problem.upper), strict=True)
            one.low, one.high = (
                sign * math.inf
                if sign * (end - bounds[place]) >= 0
                else _true(variable.in_logarithms, end)
                for end, sign, bounds in sides
            )
            one.verdict = _VERDICTS[math.isinf(one.low), math.isinf(one.high)]
        self._withhold(self._named(self._at_bound | shape.held), "")
        for one in self._named(shape.held & ~self._at_bound):
            one.remarks.append("no value beside it")
        if bounded := self._named(self._at_bound):
            self._fit.notes.append(
                f"A parameter at a bound gets no interval: {_names(bounded)}."
                + _profile_advice(bounded) * (self._fit.loss in ("l2", None))
            )
        self._withhold(flat := self._named(shape.undetermined & ~self._at_bound), "", UNDETERMINED)
        if flat:
            change = "it changes" if len(flat) == 1 else "they change, alone or together"
            self._fit.notes.append(
                f"The data do not determine {_names(flat)}: the fit stays the same when {change}."
                + " Or the model has too few good digits to show the difference." * shape.few_digits
            )

    def by_profiles(self, linear: Linear, sides: list[tuple[Side, Side]]) -> None:
        problem, centre, shape = self._problem, self._centre, self._shape
        spreads = np.fmax(linear.errors, self._errors_with_others_held())
        spreads[shape.undetermined] = np.inf  # They drift, whatever else moves.
        for place, (one, pair) in enumerate(zip(self._each, sides, strict=True)):
            variable, column = problem.varied[place], problem.places[place]
            one.low, one.high = (
                sign * math.inf if side.open_at else _true(variable.in_logarithms, side.end)
                for side, sign in zip(pair, (-1, 1), strict=True)
            )
            one.verdict = _VERDICTS[math.isinf(one.low), math.isinf(one.high)]
            if shape.few_digits and shape.undetermined[place] and one.verdict == DETERMINED:
                one.remarks.append("rough: too few good digits")
            one.threshold = float(linear.thresholds[place])
            points = [*pair[0].points[::-1], centre, *pair[1].points]
            one.profile = [(float(p.x[column]), p.misfit - centre.misfit) for p in points]
            for side in (side for side in pair if side.open_at):
                last = (side.points or [centre])[-1].x[column]
                if side.open_at != BOUND:
                    one.remarks.append(_ENDINGS[side.open_at].format(number(last, 3)))
                moved = self._named(followers(centre, side, spreads) > _FOLLOWING)
                one.trades_off += [other.name for other in moved if other is not one]
        covariance = self._in_true_units(linear.covariance)
        unsound = (
            [one.verdict != DETERMINED for one in self._each] | shape.undetermined | shape.held
        )
        ends = np.abs([[side.end for side in pair] for pair in sides] - centre.at[:, None])
        half = linear.quantiles * linear.errors
        unsound |= (half > _UNLIKE * ends.max(axis=1)) | (half < ends.min(axis=1) / _UNLIKE)
        covariance[unsound | self._at_bound | shape.kinked] = np.nan
        self._set_covariance(covariance)

    def _errors_with_others_held(self) -> Floats:
        weighted = self._problem.weights(self._centre)[:, None] * self._shape.slopes
        own = (weighted**2).sum(axis=0) if self._problem.errors else self._shape.hessian.diagonal()
        return np.asarray(1 / np.sqrt(np.maximum(own, 1e-300)))

    def _in_true_units(self, covariance: Floats) -> Floats:
        x = self._centre.x[self._problem.places]
        slopes = np.where(self._problem.in_logarithms, math.log(10) * x, 1.0)
        return np.asarray(covariance * slopes * slopes[:, None])

    def _set_covariance(self, covariance: Floats) -> None:
        sound = np.array([one.verdict not in (NO_INTERVAL, UNDETERMINED) for one in self._each])
        sound &= np.isfinite(covariance.diagonal())
        whole, places = self._fit.covariance, self._problem.places
        whole[np.ix_(places, places)] = np.where(sound & sound[:, None], covariance, np.nan)
        self._fit.cov = whole.tolist()
        partners = self._shape.partners | (
            np.abs(self._fit.correlations[np.ix_(places, places)]) >= _TRADING
        )
        for place, one in enumerate(self._each):
            one.stderr = math.sqrt(whole[places[place], places[place]])
            names = {*one.trades_off, *(other.name for other in self._named(partners[place]))}
            one.trades_off = [
                other.name for other in self._each if other.name in names - {one.name}
            ]

    @staticmethod
    def _withhold(chosen: list[Parameter], remark: str, verdict: str = NO_INTERVAL) -> None:
        for one in chosen:
            one.low = one.high = math.nan
            one.verdict, one.remarks = verdict, one.remarks + [remark] * bool(remark)


def withhold_all(fit: Fit, remark: str, note: str) -> None:
    for one in (one for one in fit.parameters if not one.verdict):
        one.verdict, one.remarks = NO_INTERVAL, one.remarks + [remark] * bool(remark)
    fit.notes.append(f"No interval is given, since {note}")


def _true(in_logarithms: bool, coordinate: float) -> float:
    return float(10.0 ** np.clip(coordinate, -300, 300) if in_logarithms else coordinate)


def _names(chosen: list[Parameter]) -> str:
    return listed((one.name for one in chosen), 8)


def _profile_advice(chosen: list[Parameter]) -> str:
    return _USE_PROFILE.format("it" if len(chosen) == 1 else "them")
