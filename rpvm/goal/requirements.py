"""Limits on a model's outputs, and how a point stands against them."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rpvm.arrays import Floats
from rpvm.errors import InputError
from rpvm.formatting import listed, number
from rpvm.keys.advice import unknown_key
from rpvm.keys.tables import REQUIREMENT
from rpvm.model.ranges import finite

KINDS = {"min": "≥", "max": "≤", "equal": "="}
BINDING = 1e-3
"""A requirement binds if its margin is at most this share of its limit."""

_BINDING_AT_ZERO = 1e-6


class Standing(NamedTuple):
    """Of one requirement at one point, against the nearer of its limits."""

    name: str
    kind: str
    limit: float
    value: float
    """Of a list, the entry that does worst."""
    margin: float
    """In the output's unit, and negative where the limit is missed."""
    share: float
    """The margin in proportion to the limit. For a lone limit of 0, the margin itself."""
    met: bool
    binds: bool
    relative: bool

    @property
    def described(self) -> dict[str, Any]:
        return {key: value for key, value in self._asdict().items() if key != "relative"}

    @property
    def wanted(self) -> str:
        return f"{self.name} {KINDS[self.kind]} {number(self.limit, 6)}"

    @property
    def size(self) -> str:
        """Of the margin or the miss."""
        if self.relative and self.met and 0 < abs(self.share) < 1e-4:
            return "<0.01%"
        if self.relative and math.isfinite(self.share):
            return f"{number(abs(100 * self.share), 2 + (abs(self.share) >= 1))}%"
        return number(abs(self.margin))


@dataclass(frozen=True)
class Requirement:
    name: str
    min: float | None = None
    max: float | None = None
    equal: float | None = None

    @property
    def limits(self) -> dict[str, float]:
        return {kind: limit for kind in KINDS if (limit := getattr(self, kind)) is not None}

    def scale(self, kind: str) -> float:
        """A limit of 0 takes that of the other side. Without one, this is 0."""
        limits = self.limits
        return abs(limits[kind]) or max(map(abs, limits.values()))

    def _sides(self, given: Any) -> Iterator[tuple[str, float, float, float]]:
        """For each limit: its kind, the value, the margin, and the margin's share."""
        numbers = given if isinstance(given, list | np.ndarray) else [given]
        numbers = [float(one) if isinstance(one, int | float) else math.nan for one in numbers]
        if not numbers or any(map(math.isnan, numbers)):
            numbers = [math.nan]
        for kind, limit in self.limits.items():
            sides = min(numbers), max(numbers)
            below = kind == "min" or (kind == "equal" and limit - sides[0] > sides[1] - limit)
            value = sides[0] if below else sides[1]
            margin = value - limit if kind == "min" else limit - value
            yield kind, value, margin, margin / (self.scale(kind) or 1.0)

    def rows(self, given: Any) -> Iterator[tuple[str, float]]:
        """For the search: each is ≥ 0 where it is met, or = 0 for `equal`."""
        return ((kind, share) for kind, _, _, share in self._sides(given))

    def shares(self, lowest: Floats, highest: Floats) -> Floats:
        """Those of `standing` for many points, from each one's lowest and highest entry."""
        shares = np.full(len(lowest), np.inf)
        for kind, limit in self.limits.items():
            margins = [lowest - limit] * (kind != "max") + [limit - highest] * (kind != "min")
            shares = np.minimum(shares, np.min(margins, axis=0) / (self.scale(kind) or 1.0))
        return shares

    def standing(self, given: Any, tolerance: float) -> Standing:
        kind, value, margin, share = min(self._sides(given), key=lambda side: side[3])
        if kind == "equal":
            margin, share = -abs(margin) + 0.0, -abs(share) + 0.0
        met, relative = share >= -tolerance, bool(self.scale(kind))
        binds = met and share <= (BINDING if relative else _BINDING_AT_ZERO)
        limit = self.limits[kind]
        return Standing(self.name, kind, limit, value, margin, share, met, binds, relative)


def missed(standings: Iterable[Standing]) -> str:
    """ "gain ≥ 60 by 47% and power ≤ 2 by 2.5%", the largest miss first."""
    each = sorted((one for one in standings if not one.met), key=lambda one: one.share)
    sizes = ("for lack of a value" if math.isnan(one.value) else f"by {one.size}" for one in each)
    return listed((f"{one.wanted} {size}" for one, size in zip(each, sizes, strict=True)), 20)


def binding(standings: list[Standing]) -> str:
    """A sentence on a point that meets them all."""
    if names := [one.wanted for one in standings if one.binds]:
        return f"{listed(names, 20)} bind{'s' * (len(names) == 1)}."
    tightest = min(standings, key=lambda one: (not one.relative, one.share))
    return f"None binds: the tightest is {tightest.wanted}, with a margin of {tightest.size}."


def limits_in(require: Any, prefix: str = "") -> dict[tuple[str, str], Any]:
    """By output and kind, as they are given. TOML takes the name peak.time for two tables."""
    if not isinstance(require, Mapping | None):
        raise InputError(
            f'require must name outputs, as in {{"gain": {{"min": 60}}}}, not {require!r:.80}'
        )
    found: dict[tuple[str, str], Any] = {}
    for key, table in (require or {}).items():
        name = f"{prefix}{key}"
        if not isinstance(table, Mapping) or not table:
            raise InputError(
                f"require.{name} must have min, max or equal, as in {{ min = 60 }}, "
                f"not {table!r:.80}"
            )
        for kind, limit in table.items():
            if str(kind).lower() in KINDS:
                found[name, kind.lower()] = limit
            elif isinstance(limit, Mapping) and "from" not in limit:
                found |= limits_in({kind: limit}, f"{name}.")
            else:
                raise InputError(f"require.{name}: {unknown_key(kind, REQUIREMENT)}")
    return found


def read_requirements(require: Any) -> tuple[Requirement, ...]:
    tables: dict[str, dict[str, float]] = {}
    for (name, kind), limit in limits_in(require).items():
        if isinstance(limit, list | tuple | Mapping):
            raise InputError(f"require.{name} takes one {kind} here. A study can sweep several")
        flag = kind == "equal" and isinstance(limit, bool)
        tables.setdefault(name, {})[kind] = finite(+limit if flag else limit, f"require.{name}")
    for name, table in tables.items():
        if "equal" in table and len(table) > 1:
            raise InputError(f"require.{name} takes equal, or else min and max")
        if table.get("min", -math.inf) > table.get("max", math.inf):
            raise InputError(f"require.{name}: min {table['min']:g} is above max {table['max']:g}")
    return tuple(Requirement(name, **table) for name, table in tables.items())
