"""Scatter around a point, as when parts are made to a tolerance."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rpvm.arrays import Floats
from rpvm.errors import InputError, unknown
from rpvm.formatting import listed, number
from rpvm.model.ranges import finite
from rpvm.model.space import about
from rpvm.sampling.distributions import Distribution, read_distribution
from rpvm.sampling.marginals import Marginal, numbers_of


def centre_of(marginals: list[Marginal], around: Any) -> Floats:
    """From "start", a point, or the values of some variables by name."""
    names = [one.variable.name for one in marginals]
    if isinstance(around, str) and around.strip().lower() == "start":
        around = {}
    elif isinstance(around, Mapping) and {"x", "fun", "nfev"} <= around.keys():  # Of `minimize`.
        around = around.get("params", around["x"])
    if not isinstance(around, Mapping):
        if isinstance(around, str) or np.shape(around) != (len(names),):
            raise InputError(
                f'around must be "start", values by name or, in a study, "best", not {around!r:.80}'
            )
        around = dict(zip(names, around, strict=True))
    for name in around.keys() - names:
        raise InputError(f"in around: {unknown('variable', name, names)}")
    centre = []
    for name, one in zip(names, marginals, strict=True):
        with about(name):
            if name not in around and math.isnan(one.start) and not one.held:
                raise InputError("it has no start, so around needs a value for it")
            given = numbers_of(one.variable, [around[name]]).item() if name in around else None
            centre.append(one.centre if given is None else given)
    return np.array(centre)


def scattered(marginals: list[Marginal], centre: Floats, scatter: Any) -> list[Marginal]:
    """A part that is made may lie beyond the designer's bounds, and between listed values."""
    pairs = [*zip(marginals, centre.tolist(), strict=True)]
    if scatter is None:
        return [replace(one, start=at) for one, at in pairs]
    names = [one.variable.name for one in marginals]
    if not isinstance(scatter, Mapping):
        each = (one.variable for one in marginals if not one.held)
        scatter = {one.name: scatter for one in each if one.is_ordered and not one.integer}
    for name in scatter.keys() - names:
        raise InputError(f"in scatter: {unknown('variable', name, names)}")
    if not scatter:
        raise InputError("scatter has no variable to vary")
    found = []
    for name, (one, at) in zip(names, pairs, strict=True):
        with about(name):
            if name in scatter and not one.variable.is_ordered:
                raise InputError("its values are no numbers, so it cannot scatter")
            varies = name in scatter and math.isfinite(at)
            spread = _distribution_around(scatter[name], at) if varies else None
        lower, upper = (-math.inf, math.inf) if spread else (at, at)
        lost = not (spread or at) and str(scatter.get(name)).strip().endswith("%")
        found.append(
            Marginal(
                one.variable, lower, upper, False, at, distribution=spread, percent_of_zero=lost
            )
        )
    return found


def on_percents_of_zero(names: list[str]) -> str:
    return (
        f"There is no scatter in {listed(names)}, since a percentage of 0 is 0. "
        "Give a standard deviation in the variable's unit."
    )


def _distribution_around(given: Any, at: float) -> Distribution | None:
    """A standard deviation, in percent or in the variable's unit, or a distribution."""
    text = given.strip() if isinstance(given, str) else ""
    if tolerance := re.fullmatch(r"(?:±|\+/?-)(.*?)(%?)", text):
        third = f"{finite(tolerance[1], 'its scatter') / 3:.3g}"
        third = f'"{third}%"' if tolerance[2] else third
        raise InputError(
            f"scatter is a standard deviation, and {text} may be a tolerance. If it is, give a "
            f"third of it, {third}, so that 99.7% of the parts lie within {text}. If it is a "
            "standard deviation, leave out the sign"
        )
    if re.match("[a-zA-Z]", text) or not (text or np.isscalar(given)):
        spread = read_distribution(given)
        return Distribution(
            f"{number(at, 6)} + {spread.text}",
            lambda x: spread.cdf(x - at),
            lambda shares: at + spread.quantile(shares),
            spread.discrete,
        )
    size = finite(text.removesuffix("%") or given, "its scatter")
    if size < 0:
        raise InputError(f"its scatter must be 0 or more, not {given}")
    if not (deviation := size * abs(at) / 100 if text.endswith("%") else size):
        return None
    share = f" ({number(size, 6)}%)" * text.endswith("%")
    described = f"normal around {number(at, 6)}, standard deviation {number(deviation, 4)}{share}"
    return replace(read_distribution(["norm", at, deviation]), text=described)
