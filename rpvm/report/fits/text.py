"""A fit in words: the rows of its table, and the sentences below them."""

import math
import re
from collections.abc import Iterator

from rpvm.fitting.fit import FROM_BOUND, HELD, OPEN_ABOVE, OPEN_BELOW, UNDETERMINED, Fit, Parameter
from rpvm.fitting.request import BOOTSTRAP, LINEAR, NONE, PROFILE
from rpvm.formatting import count, counted, listed, number, value_text

_MOST_IN_A_SENTENCE = 4
_SUMS = {"l1": "sum of absolute residuals", "linf": "largest residual"}
_OPEN = {
    OPEN_BELOW: "Within the bounds, the data give no lower limit for {}.",
    OPEN_ABOVE: "Within the bounds, the data give no upper limit for {}.",
    UNDETERMINED: "Within the bounds, the data do not determine {}.",
}


def rows_of(fit: Fit) -> list[dict[str, str]]:
    """The heading of the intervals names their kind, so that no export is without it."""
    rows = [
        {
            "parameter": one.name,
            "estimate": one.label or _to_its_error(one.value, one),
            "standard error": "" if math.isnan(one.stderr) else _with_zeros(one.stderr, 2),
            f"95% interval ({fit.uncertainty})": _interval(one),
            "remarks": "; ".join(_remarks(one)),
        }
        for one in fit.parameters
    ]
    return _without_empty(rows)


def rows_of_outputs(fit: Fit) -> list[dict[str, str]]:
    """Those of the model that are not compared with observations."""
    advice = "no interval: make it a parameter to get one" * (fit.uncertainty != NONE)
    rows = [
        {
            "output": name,
            "at the best fit": value_text(value, 4),
            "remarks": advice * isinstance(value, float),
        }
        for name, value in fit.outputs.items()
    ]
    return _without_empty(rows)


def _without_empty(rows: list[dict[str, str]]) -> list[dict[str, str]]:
    used = {name for row in rows for name in row if row[name]}
    return [{name: row[name] for name in row if name in used} for row in rows]


def _to_its_error(value: float, one: Parameter) -> str:
    """To the second digit of its error or its interval's shorter side, or else to six digits."""
    sizes = one.high - one.value, one.value - one.low, one.stderr
    if not ((sides := [side for side in sizes if 0 < side < math.inf]) and value):
        return number(value, min(max(len(f"{abs(value):.0f}"), 6), 15))
    last = math.floor(math.log10(min(sides))) - 1
    digits = min(max(math.floor(math.log10(abs(value))) - last + 1, 2), 15)
    digits = min(digits, 3) if abs(value) > 10 * max(abs(one.value), min(sides)) else digits
    return _with_zeros(value, digits)


def _with_zeros(value: float, digits: int) -> str:
    text = f"{value:.{digits - 1}e}"
    stem, power = text.split("e")
    if not -4 <= int(power) <= max(digits - 1, 5):
        return f"{stem}e{int(power)}"
    return f"{float(text):.{max(digits - 1 - int(power), 0)}f}"


def _interval(one: Parameter) -> str:
    low, high = (
        _to_its_error(end, one) if math.isfinite(end) else "" for end in (one.low, one.high)
    )
    if low and high:
        return f"{low} to {high}"
    return f"{low} or more" if low else f"{high} or less" if high else ""


def _remarks(one: Parameter) -> Iterator[str]:
    yield from filter(None, [one.verdict, *one.remarks])
    if limiting := _limiting([one]):
        yield f"widen the bounds of {limiting}"
    if one.trades_off:
        yield f"trades off with {listed(one.trades_off)}"


def _limiting(chosen: list[Parameter]) -> str:
    """The parameters whose bounds end the intervals of these."""
    lists = (remark.partition(FROM_BOUND)[2] for one in chosen for remark in one.remarks)
    names = (name for text in lists if text for name in re.split(", | and ", text))
    return listed(dict.fromkeys(names), 8)


def caption(*fits: Fit) -> str:
    given = [fit for fit in fits if fit.cov]
    said = [*dict.fromkeys(_method(fit) for fit in fits if fit.cov or fit.uncertainty == NONE)]
    if any(one.verdict in _OPEN and _interval(one) for fit in given for one in fit.parameters):
        said.append("An open side is one that the data do not limit.")
    return " ".join(said + ["All intervals assume that the model is right."] * bool(given))


def _method(fit: Fit) -> str:
    return {
        NONE: 'No errors were asked for: uncertainty = "{}" gives them.'.format(
            LINEAR if fit.loss == "l2" else BOOTSTRAP
        ),
        LINEAR: "Intervals come from the linear formula, which holds if the model is nearly linear "
        "over them.",
        PROFILE: "Intervals come from profile likelihoods, and standard errors from the linear "
        "formula, unless the profile contradicts that.",
        BOOTSTRAP: f"Errors and intervals come from {count(fit.resamples)} resamples of the data.",
    }[fit.uncertainty]


def _is_limited_by_data(one: Parameter) -> bool:
    cut = any(remark.startswith("cut ") for remark in one.remarks)
    return math.isfinite(one.high - one.low) and one.verdict not in _OPEN and not cut


def estimates(fit: Fit) -> str:
    data = f" to {counted(len(fit.residuals), 'observation')}" * bool(fit.residuals)
    if len(fit.parameters) > _MOST_IN_A_SENTENCE:
        closed = sum(map(_is_limited_by_data, fit.parameters))
        opening = f"The best fit{data} has {counted(len(fit.parameters), 'parameter')}"
        tally = f". The data limit {count(closed)} of them on both sides"
        return opening + tally * (fit.uncertainty != NONE) + "."
    ends = [_interval(one) for one in fit.parameters]
    brackets = (
        "; ".join(filter(None, [own, *one.remarks]))
        for one, own in zip(fit.parameters, ends, strict=True)
    )
    each = (
        f"{one.name} = {one.label or _to_its_error(one.value, one)}" + f" ({own})" * bool(own)
        for one, own in zip(fit.parameters, brackets, strict=True)
    )
    key = " The brackets hold 95% intervals." * any(ends)
    return f"The best fit{data} has {listed(each)}.{key}"


def statistics(fit: Fit) -> str:
    likelihood = f"The negative log-likelihood is {number(fit.misfit, 6)}"
    if not fit.residuals:
        return f"{likelihood}, and AIC is {number(fit.aic, 6)}."
    data = counted(len(fit.residuals), "observation")
    data += f", with {count(fit.missing)} missing ones left out," * (fit.missing > 1)
    data += ", with a missing one left out," * (fit.missing == 1)
    sentences = [f"The fit of {data} has {counted(max(fit.dof or 0, 0), 'degree')} of freedom."]
    if fit.loss == "l2" and fit.known_sigma:
        reduced = f", and the reduced χ² is {number(fit.statistics['reduced_chi2'], 3)}" * (
            (fit.dof or 0) > 0
        )
        sentences.append(f"χ² is {number(fit.chi2, 6)}{reduced}.")
    elif "" in fit.sigmas:
        sentences.append(f"The sum of squares is {number(fit.chi2, 6)}.")
    elif fit.loss in _SUMS and not math.isclose(fit.fun, fit.misfit):
        sentences.append(f"The {_SUMS[fit.loss]} is {number(fit.fun, 6)}.")
    if fit.sigmas:
        levels = (number(one, 3) + f" for {name}" * bool(name) for name, one in fit.sigmas.items())
        sentences.append(f"The noise level is estimated as {listed(levels, 8)}{_own_freedom(fit)}.")
    sentences.append(f"{likelihood}, AIC {number(fit.aic, 6)} and BIC {number(fit.bic, 6)}.")
    return " ".join(sentences)


def _own_freedom(fit: Fit) -> str:
    """The noise level counts the Jacobian's rank, where `dof` counts the parameters."""
    variance = next(iter(fit.sigmas.values())) ** 2
    if not (fit.chi2 > 0 and variance) or (left := round(fit.chi2 / variance)) <= (fit.dof or 0):
        return ""
    spare, held = left - (fit.dof or 0), any(one.verdict == HELD for one in fit.parameters)
    return (
        f", from {counted(left, 'degree')} of freedom, because {counted(spare, 'parameter')} "
        f"{'is' if spare == 1 else 'are'} {'held or ' * held}redundant"
    )


def findings(fit: Fit) -> list[str]:
    """The verdicts that are no plain interval, and the notes."""
    claimed = [one for one in fit.parameters if not math.isnan(one.low)]
    names = {key: [one.name for one in claimed if one.verdict == key] for key in _OPEN}
    said = [_OPEN[key].format(listed(own, 8)) for key, own in names.items() if own]
    if limiting := _limiting(claimed):
        ended = listed((one.name for one in claimed if _limiting([one])), 8)
        said.append(
            f"The table shows an end for {ended} that comes from the bounds of {limiting}, and not "
            "from the data. Widen those bounds, unless they are true limits."
        )
    return [" ".join(said)] * bool(said) + fit.notes


def summary(fit: Fit) -> str:
    """For a terminal."""
    tables = map(_aligned, filter(None, [rows_of(fit), rows_of_outputs(fit)]))
    sentences = filter(None, [caption(fit), statistics(fit), *findings(fit)])
    return "\n\n".join([*tables, "\n".join(sentences)])


def _aligned(rows: list[dict[str, str]]) -> str:
    table = [[*rows[0]], *([*row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)
