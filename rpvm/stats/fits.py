"""A study's fits, and what its runs add to them."""

from rpvm.arrays import Floats
from rpvm.fitting.fit import BETTER_POINT, DETERMINED, Fit
from rpvm.fitting.profiles import BETTER
from rpvm.formatting import listed
from rpvm.stats.design import Design
from rpvm.stats.ends import Ends

_AS_LIKELY = 1.92
"""The fall of the log-likelihood at the ends of a 95% interval."""
_APART = 0.5
"""A share of an interval's length."""
_DOUBTED = "another minimum fits about as well"


def fits_of(design: Design) -> dict[str, Fit]:
    """By instance, in the study's order."""
    if not design.info.has_fits:
        return {}
    rows = design.results.read("fits", ["instance", "details"])
    details = dict(zip(rows["instance"], rows["details"], strict=True))
    return {
        name: Fit.model_validate_json(details[name]) for name in design.instances if name in details
    }


def _shortfalls(fit: Fit, ends: Ends) -> Floats:
    """By how much each run's log-likelihood lies below the fit's."""
    values, model = ends.runs["fun"].to_numpy(), ends.model
    return fit.shortfalls(values, model.goal.sign * fit.fun, model.unit)


def amended(stored: Fit, ends: Ends) -> Fit | None:
    """The fit with its notes updated from the present runs, or None if nothing changes.

    The runs may have found other minima, which the intervals ignore, or caught up with the fit.
    """
    fit, lags, names = stored.model_copy(deep=True), _shortfalls(stored, ends), []
    points = ends.points[lags < _AS_LIKELY]
    fit.notes = [note for note in fit.notes if BETTER_POINT not in note or lags.min() > BETTER]
    for one, values in zip(fit.parameters, points.T, strict=True):
        reach = _APART * (one.high - one.low)
        outside = (values < one.low - reach) | (values > one.high + reach)
        if outside.any() and _DOUBTED not in one.remarks:
            one.remarks.append(_DOUBTED)
            one.verdict = "" if one.verdict == DETERMINED else one.verdict
            names.append(one.name)
    if names:
        fit.notes.append(
            f"A run fits about as well with {listed(names, 8)} far outside the interval. That is "
            "another minimum, which the intervals leave out."
        )
    return None if fit.notes == stored.notes else fit
