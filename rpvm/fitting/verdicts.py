"""What may be claimed of each parameter, from the linear formula, its profile or the resamples."""

import math

import numpy as np

from rpvm.arrays import Floats, Mask
from rpvm.fitting.bootstrap import TAIL, Resamples
from rpvm.fitting.fit import (
    DETERMINED,
    FROM_BOUND,
    NO_INTERVAL,
    OPEN_ABOVE,
    OPEN_BELOW,
    UNDETERMINED,
    Fit,
    Parameter,
)
from rpvm.fitting.linear import Linear
from rpvm.fitting.problem import FitProblem, Point
from rpvm.fitting.profiles import BOUND, FAR, NO_VALUE, UNSETTLED, Side, followers
from rpvm.fitting.shape import Shape
from rpvm.formatting import listed, number

_TRADING = 0.9
"""A correlation from which two parameters are said to trade off."""
_FOLLOWING = 1.8
"""They also trade off if one moves by this many standard errors along the other's profile."""
_MOST_DECADES = 1.0
"""A linear interval that is wider to each side is withheld. At a bound, the limit is a tenth."""
_UNLIKE = 2.0
"""A standard error that is so many times too large or small for the profile is left out."""
_SIDES = "lower", "upper"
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

    def __init__(self, fit: Fit, problem: FitProblem, centre: Point, shape: Shape) -> None:
        self._fit, self._problem, self._centre, self._shape = fit, problem, centre, shape
        self._each = [fit.parameters[place] for place in problem.places.tolist()]
        self._at_bound = problem.at_bounds(centre)
        # A value near a bound is not at it, if it is still several standard errors away.
        room = np.minimum(centre.at - problem.lower, problem.upper - centre.at)
        clear = self._at_bound & (room > 3 * shape.errors) & ~shape.undetermined & ~shape.held
        for one in self._named(clear):
            one.remarks = []
        self._at_bound &= ~clear

    def _named(self, chosen: Mask) -> list[Parameter]:
        return [one for one, is_chosen in zip(self._each, chosen, strict=True) if is_chosen]

    def by_linear(self, linear: Linear) -> None:
        problem, half = self._problem, linear.quantiles * linear.errors
        ends = np.array([self._centre.at - half, self._centre.at + half])
        cut = (ends < problem.lower) | (ends > problem.upper)
        self._set_ends(np.clip(ends, problem.lower, problem.upper))
        sound = self._withhold_unsound()
        wide = half > np.where(cut.any(axis=0), _MOST_DECADES / 10, _MOST_DECADES)
        wide &= problem.in_logarithms
        self._withhold(vague := self._named(sound & wide), "poorly determined")
        sound &= ~wide
        for side, passes in zip(_SIDES, cut, strict=True):
            for one in self._named(sound & passes):
                one.remarks.append(f"cut at its {side} bound")
        if vague := vague + self._named(sound & cut.any(axis=0)):
            self._fit.notes.append(
                f"The linear formula may not hold over the range that it gives for {_names(vague)}."
                + _profile_advice(vague)
            )
        self._set_covariance(self._in_true_units(linear.covariance))

    def by_resamples(self, resamples: Resamples) -> None:
        problem, shape, ends = self._problem, self._shape, resamples.ends
        self._set_ends(ends)
        with np.errstate(all="ignore"):
            linked = np.abs(np.atleast_2d(np.corrcoef(resamples.at.T))) >= _TRADING
        for place, (one, values) in enumerate(zip(self._each, resamples.at.T, strict=True)):
            tails = values <= ends[0, place], values >= ends[1, place]
            lower, upper = (resamples.at_bounds[tail].mean(axis=0) > 0.5 for tail in tails)
            one.low = -math.inf if lower[place] else one.low
            one.high = math.inf if upper[place] else one.high
            self._set_verdict(one, [self._named(side & linked[place]) for side in (lower, upper)])
            one.remarks += ["cut by a constraint"] * bool(resamples.constrained > TAIL)
        sound = self._withhold_unsound()
        pulls = (shape.axes @ shape.leverages.T) ** 2
        alone = pulls[:, (shape.leverages**2).sum(axis=1) > 0.95].sum(axis=1)
        if lone := self._named(sound & ((alone > pulls.sum(axis=1) / 2) | (ends[0] == ends[1]))):
            self._withhold(lone, "too few observations")
            self._fit.notes.append(
                f"Too few observations bear on {_names(lone)} for resamples to show an error."
            )
        covariance = np.atleast_2d(np.cov(resamples.x[:, problem.places].T))
        covariance[[one.verdict != DETERMINED for one in self._each]] = np.nan
        self._set_covariance(covariance)

    def by_profiles(self, linear: Linear, sides: list[tuple[Side, Side]]) -> None:
        problem, centre, shape = self._problem, self._centre, self._shape
        spreads = np.fmax(linear.errors, self._errors_with_others_held())
        spreads[shape.undetermined] = np.inf  # They drift, whatever else moves.
        ends = np.array([[side.end for side in pair] for pair in sides]).T
        self._set_ends(np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends))
        covariance = self._in_true_units(linear.covariance)
        covariance[shape.undetermined | shape.held | self._at_bound | shape.kinked] = np.nan
        for place, (one, pair) in enumerate(zip(self._each, sides, strict=True)):
            self._set_verdict(
                one, [[self._each[other] for other in side.ended_by] for side in pair]
            )
            points, column = [*pair[0].points[::-1], centre, *pair[1].points], problem.places[place]
            one.profile = [(float(p.x[column]), p.misfit - centre.misfit) for p in points]
            one.threshold = float(linear.thresholds[place])
            for side in (side for side in pair if side.open_at):
                last = (side.points or [centre])[-1].x[column]
                if side.open_at != BOUND:
                    one.remarks.append(_ENDINGS[side.open_at].format(number(last, 3)))
                moved = self._named(followers(centre, side, spreads) > _FOLLOWING)
                one.trades_off += [other.name for other in moved]
            agree = [self._is_linear(side, place, linear) for side in pair]
            if not (any if one.verdict == DETERMINED else all)(agree):
                covariance[place] = np.nan
        self._set_covariance(covariance)

    def _is_linear(self, side: Side, place: int, linear: Linear) -> bool:
        """Whether the profile rises about as the standard error says."""
        last, centre = (side.points or [self._centre])[-1], self._centre
        predicted = abs(last.at - centre.at)[place] / (linear.quantiles * linear.errors)[place]
        found = math.sqrt(max(last.misfit - centre.misfit, 0.0) / linear.thresholds[place])
        return bool(predicted / _UNLIKE < found < predicted * _UNLIKE)

    def _set_ends(self, ends: Floats) -> None:
        """`ends` has shape (2, n), and is in coordinates."""
        true = np.where(self._problem.in_logarithms & np.isfinite(ends), 10.0**ends, ends)
        for one, (low, high) in zip(self._each, true.T.tolist(), strict=True):
            one.low, one.high = low, high

    @staticmethod
    def _set_verdict(one: Parameter, ended_by: list[list[Parameter]]) -> None:
        """A side is open if it has no end, or ends only because of another parameter's bound."""
        is_open = []
        for side, end, others in zip(_SIDES, (one.low, one.high), ended_by, strict=True):
            others = [other for other in others if other is not one and math.isfinite(end)]
            is_open.append(math.isinf(end) or bool(others))
            if others:
                one.remarks.append(f"its {side} {FROM_BOUND}{_names(others)}")
            one.trades_off += [other.name for other in others]
        one.verdict = _VERDICTS[is_open[0], is_open[1]]

    def _withhold_unsound(self) -> Mask:
        """Withhold the intervals that only a profile can give. Returns the other parameters."""
        shape, notes = self._shape, self._fit.notes
        self._withhold(self._named(self._at_bound | shape.held), "")
        for one in self._named(shape.held & ~self._at_bound):
            one.remarks.append("no value beside it")
        if bounded := self._named(self._at_bound):
            notes.append(
                f"A parameter at a bound gets no interval: {_names(bounded)}."
                + _profile_advice(bounded) * (self._fit.loss in ("l2", None))
            )
        self._withhold(flat := self._named(shape.undetermined & ~self._at_bound), "", UNDETERMINED)
        if flat:
            change = "it changes" if len(flat) == 1 else "they change, alone or together"
            notes.append(
                f"The data do not determine {_names(flat)}: the fit stays the same when {change}."
            )
        return np.asarray(~(self._at_bound | shape.held | shape.undetermined))

    def _errors_with_others_held(self) -> Floats:
        weighted = self._problem.weights(self._centre)[:, None] * self._shape.slopes
        own = (weighted**2).sum(axis=0) if self._problem.errors else self._shape.hessian.diagonal()
        return np.asarray(1 / np.sqrt(np.maximum(own, 1e-300)))

    def _in_true_units(self, covariance: Floats) -> Floats:
        x = self._centre.x[self._problem.places]
        slopes = np.where(self._problem.in_logarithms, math.log(10) * x, 1.0)
        return np.asarray(covariance * slopes * slopes[:, None])

    def _set_covariance(self, covariance: Floats) -> None:
        claimed = ~np.isnan([one.low for one in self._each])
        sound = claimed & np.isfinite(covariance.diagonal())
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
            bounds = [own for own in one.remarks if own.startswith("at its")]
            one.verdict, one.remarks = verdict, bounds + [remark] * bool(remark)


def withhold_all(fit: Fit, remark: str, note: str) -> None:
    for one in (one for one in fit.parameters if not one.verdict):
        one.verdict, one.remarks = NO_INTERVAL, one.remarks + [remark] * bool(remark)
    fit.notes.append(f"No interval is given, since {note}")


def _names(chosen: list[Parameter]) -> str:
    return listed((one.name for one in chosen), 8)


def _profile_advice(chosen: list[Parameter]) -> str:
    return _USE_PROFILE.format("it" if len(chosen) == 1 else "them")
