"""SciPy's distributions, by name and arguments or as objects."""

import ast
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpvm.arrays import Floats
from rpvm.errors import InputError, unknown
from rpvm.formatting import number

_NAMES = {
    **dict.fromkeys(["normal", "gauss", "gaussian"], "norm"),
    **{"lognormal": "lognorm", "triangular": "triang", "exponential": "expon"},
    **{"weibull": "weibull_min", "binomial": "binom"},
}
_OF_NORM = {
    **dict.fromkeys(["mean", "mu"], "loc"),
    **dict.fromkeys(["std", "sd", "sigma"], "scale"),
}
_EXAMPLE = '{ name = "norm", loc = 10, scale = 2 } or "norm(10, 2)"'


@dataclass(frozen=True)
class Distribution:
    text: str
    cdf: Callable[[Any], Any]
    quantile: Callable[[Any], Any]
    discrete: bool

    def within(self, lower: float, upper: float) -> Callable[[Floats], Floats]:
        """The quantile function of the distribution, truncated to these bounds."""
        below = math.ceil(lower) - 1 if self.discrete and lower > -math.inf else lower
        first, last = float(self.cdf(below)), float(self.cdf(upper))
        if not last - first > 1e-9:
            raise InputError(f"{self.text} has almost no probability in ({lower:g}, {upper:g})")
        return lambda shares: np.clip(self.quantile(first + shares * (last - first)), lower, upper)


def is_scipys(given: Any) -> bool:
    """Whether it is a distribution object, of SciPy's old or new kind."""
    return hasattr(given, "ppf") or hasattr(given, "icdf")


def read_distribution(given: Any) -> Distribution:
    from scipy import stats  # It takes half a second to load.

    if hasattr(given, "icdf"):
        discrete = any("Discrete" in kind.__name__ for kind in type(given).__mro__)
        return Distribution(str(given), given.cdf, given.icdf, discrete)
    if hasattr(given, "ppf"):
        family = getattr(given, "dist", given)
        args, keywords = getattr(given, "args", ()), getattr(given, "kwds", {})
    else:
        name, args, keywords = _name_and_arguments(given)
        families = stats.rv_continuous, stats.rv_discrete
        known = {key: one for key, one in vars(stats).items() if isinstance(one, families)}
        if (name := _NAMES.get(name, name)) not in known:
            raise InputError(unknown("distribution", name, known))
        family = known[name]
        keywords = {_OF_NORM.get(k, k) if name == "norm" else k: v for k, v in keywords.items()}
    return _frozen(family, args, keywords, isinstance(family, stats.rv_discrete))


def _name_and_arguments(given: Any) -> tuple[str, list[Any], dict[str, Any]]:
    name, args, keywords = None, list[Any](), dict[str, Any]()
    if isinstance(given, str) and "(" in given:
        with suppress(SyntaxError, ValueError, AttributeError):
            call: Any = ast.parse(given.strip(), mode="eval").body
            args = [*map(ast.literal_eval, call.args)]
            keywords = {one.arg: ast.literal_eval(one.value) for one in call.keywords}
            name = ast.unparse(call.func)
    elif isinstance(given, str):
        name = given
    elif isinstance(given, list | tuple) and given:
        name, *args = given
    elif isinstance(given, Mapping):
        keywords = dict(given)
        name, args = keywords.pop("name", None), keywords.pop("args", [])
        if isinstance(args, Mapping):
            args, keywords = [], keywords | dict(args)
    if not (isinstance(name, str) and isinstance(args, list | tuple)):
        raise InputError(f"write a distribution as {_EXAMPLE}, not {given!r:.80}")
    return name.strip().lower().rpartition(".")[2], [*args], keywords


def _frozen(family: Any, args: Any, keywords: dict[str, Any], discrete: bool) -> Distribution:
    shapes = family.shapes.split(", ") if family.shapes else []
    names = [*shapes, "loc", "scale"][: len(shapes) + 2 - discrete]
    try:
        frozen = family(*args, **keywords)
        with np.errstate(all="ignore"):
            median = float(frozen.ppf(0.5))
        given = dict(zip(names, args, strict=False)) | keywords
        each = ", ".join(f"{key}={number(float(value), 6)}" for key, value in given.items())
    except (TypeError, ValueError):
        raise InputError(
            f"the distribution {family.name} takes one number for each of {', '.join(names)}, "
            f"and was given {[*args, *keywords.items()]!r:.200}"
        ) from None
    if not math.isfinite(median):
        raise InputError(f"SciPy's {family.name} is not defined for {each}")
    return Distribution(f"{family.name}({each})", frozen.cdf, frozen.ppf, discrete)
