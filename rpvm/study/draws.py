"""Settings that are drawn from ranges and lists, in place of their grid."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from rpvm.arrays import Floats
from rpvm.errors import InputError
from rpvm.methods.options import Options, PositiveCount
from rpvm.methods.peers.own import takes
from rpvm.model.ranges import is_range
from rpvm.sampling.unit_cube import sobol_points
from rpvm.study.sweeps import check_cells

COUNT = "count"
_DIGITS = 3
_FEWEST_STEPS = 300  # that rounding leaves in a range
_SPARE_POINTS, _MOST_TRIES = 4096, 16  # for settings that come up twice


class _Count(Options):
    count: PositiveCount


@dataclass(frozen=True)
class Span:
    """All numbers from `low` to `high`, or all whole ones."""

    low: float
    high: float
    log: bool
    whole: bool

    @property
    def size(self) -> float:
        return self.high - self.low + 1 if self.whole else math.inf

    def at(self, shares: Floats) -> list[float]:
        """The numbers so far along it, with few digits."""
        low, high = (round(end) if self.whole else end for end in (self.low, self.high))
        end = high + self.whole  # A whole number has all the way to the next.
        if self.log:
            exact = low ** (1 - shares) * end**shares
        else:
            exact = low * (1 - shares) + end * shares
        decimals = -math.floor(math.log10(end / _FEWEST_STEPS - low / _FEWEST_STEPS))
        return [min(max(self._rounded(x, decimals), low), high) for x in exact.tolist()]

    def _rounded(self, x: float, decimals: int) -> float:
        if self.log:
            decimals = max(decimals, _DIGITS - 1 - math.floor(math.log10(x)))
        return round(math.floor(x), decimals) if self.whole else round(x, decimals) + 0.0


def is_span(value: Any) -> bool:
    """Whether it is a range that names no values, and can only be drawn from."""
    return is_range(value) and value.get("count") is None and value.get("step") is None


def is_own_option(solver: Callable[..., Any], has_spans: bool) -> bool:
    """Whether `count` goes to a user's solver, as it did before settings could be drawn.

    A span was refused then, so it shows that one with **options is to have drawn settings.
    """
    gets, names = takes(solver, COUNT)
    if names and has_spans:
        raise InputError(
            "count is an option of this solver, so it draws no settings. Rename that option, or "
            "give each range a count or step."
        )
    return gets and not has_spans


def counts_something(solver: Callable[..., Any], name: str, keys: Mapping[str, Any]) -> bool:
    """For an option of a user's solver: by its annotation, or else by its default and range."""
    parameter = inspect.signature(solver).parameters.get(name)
    if parameter is None:
        return False
    if parameter.annotation is not parameter.empty:
        return parameter.annotation in (int, "int", int | None, "int | None")
    return all(type(one) is int for one in (parameter.default, keys["from"], keys["to"]))


def read_count(given: Any) -> int:
    count = _Count.read({COUNT: given}).count
    check_cells(count)
    return count


def drawn_points(
    axes: Mapping[str, list[Any]],
    spans: Mapping[str, Span],
    names: Collection[str],
    count: int,
    seed: int,
) -> list[dict[str, Any]]:
    """The first `count` different settings of a sequence that depends on the seed alone.

    `names` are drawn, from their span or else among their values. The other axes have one value.
    """
    if not names:
        raise InputError(
            "count has nothing to draw from. Give an option a list, or a range such as "
            '{ from = 0.01, to = 1, scale = "log" }.'
        )
    order = sorted(names)  # So that the order of the keys does not matter.
    possible = math.prod(spans[key].size if key in spans else len(axes[key]) for key in order)
    tried, found = count, dict[tuple[float, ...], None]()
    while possible >= count > len(found):
        columns = [
            spans[key].at(shares) if key in spans else (shares * len(axes[key])).astype(int)
            for key, shares in zip(order, sobol_points(tried, len(order), seed).T, strict=True)
        ]
        found = dict.fromkeys(zip(*columns, strict=True))
        if tried > _SPARE_POINTS + _MOST_TRIES * count // 2:
            possible = len(found)
        tried *= 2
    if possible < count:
        raise InputError(
            f"count = {count}, but these values give only {possible:,} different settings. "
            + ("Lower it." if spans else "Without count, all of them are run.")
        )
    fixed = {key: values[0] for key, values in axes.items()}
    return [
        fixed | {k: v if k in spans else axes[k][int(v)] for k, v in zip(order, row, strict=True)}
        for row in list(found)[:count]
    ]
