"""The points of a sample, in true values and in their order."""

import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from rpvm.arrays import Floats
from rpvm.errors import InputError, unknown
from rpvm.methods.options import Options, PositiveCount, any_case
from rpvm.model.space import about
from rpvm.sampling.marginals import Marginal
from rpvm.sampling.unit_cube import latin_points, random_points, sobol_points

GRID, ONE_AT_A_TIME, TABLE = "grid", "one_at_a_time", "table"
DRAWN: dict[str, Callable[[int, int, int], Floats]] = {
    "sobol": sobol_points,
    "lhs": latin_points,
    "random": random_points,
}
"""The designs whose points stand for a distribution, so that intervals can be given."""
MOST_POINTS, _MOST_NUMBERS = 20_000_000, 200_000_000

_NAMES = {
    **dict.fromkeys(["latin_hypercube", "latin"], "lhs"),
    **dict.fromkeys(["factorial", "full_factorial"], GRID),
    **dict.fromkeys(["oat", "ofat"], ONE_AT_A_TIME),
    **dict.fromkeys(["monte_carlo", "mc"], "random"),
}


def _design_name(given: Any) -> str:
    name = any_case(given).replace(" ", "_").replace("-", "_")
    if (name := _NAMES.get(name, name)) not in (known := [*DRAWN, GRID, ONE_AT_A_TIME]):
        raise ValueError(unknown("design", given, known))
    return name


class DesignOptions(Options):
    """The keys that say which points a sample has."""

    design: Annotated[str, BeforeValidator(_design_name)] | None = None
    count: PositiveCount | dict[str, PositiveCount] | None = None
    points: Any = None
    around: Any = None
    scatter: Any = None

    @property
    def kind(self) -> str:
        return TABLE if self.points is not None else self.design or "sobol"

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if self.points is not None:
            for key in ("design", "count", "around", "scatter"):
                if getattr(self, key) is not None:
                    raise ValueError(f"give points or {key}, not both")
        elif self.kind in DRAWN and not isinstance(self.count, int):
            raise ValueError("give count, the number of points, such as 256")
        elif isinstance(self.count, int) and self.count > MOST_POINTS:
            raise ValueError(f"count is {self.count:,}, and a sample may have {MOST_POINTS:,}")
        if self.scatter is not None and self.around is None:
            raise ValueError('scatter needs around, such as "best" or "start"')
        if self.around is not None and self.scatter is None and self.kind != ONE_AT_A_TIME:
            raise ValueError('around needs scatter, the standard deviations, as in { a = "2%" }')
        return self


def points_of(options: DesignOptions, marginals: list[Marginal], seed: int) -> Floats:
    """A row for each point. Variables that are held take no part in the design."""
    if options.kind in DRAWN:
        assert isinstance(options.count, int)
        return _drawn(DRAWN[options.kind], options.count, marginals, seed)
    levels = _levels(options, marginals)
    if options.kind == GRID:
        check_size(math.prod(map(len, levels)), len(levels))
        return _grid(levels)
    return _one_at_a_time(marginals, levels)


def check_size(count: int, n: int) -> None:
    if count > (most := min(MOST_POINTS, _MOST_NUMBERS // n)):
        raise InputError(f"this makes {count:,} points, and a sample may have {most:,}")


def _drawn(
    draw: Callable[[int, int, int], Floats], count: int, marginals: list[Marginal], seed: int
) -> Floats:
    check_size(count, len(marginals))
    varied = sum(not one.held for one in marginals)
    shares, points = iter(draw(count, max(varied, 1), seed).T), np.empty((count, len(marginals)))
    for place, one in enumerate(marginals):
        with about(one.variable.name):
            points[:, place] = one.lower if one.held else one.at(next(shares))
    return points


def _levels(options: DesignOptions, marginals: list[Marginal]) -> list[Floats]:
    names, count = [one.variable.name for one in marginals], options.count
    counts: Mapping[str, int | None] = count if isinstance(count, dict) else {}
    for name in counts.keys() - names:
        raise InputError(f"in count: {unknown('variable', name, names)}")
    levels, usual = [], count if isinstance(count, int) else None
    for name, one in zip(names, marginals, strict=True):
        with about(name):
            levels.append(one.levels(counts.get(name, usual), every=name not in counts))
    return levels


def _grid(levels: list[Floats]) -> Floats:
    """The last variable changes fastest."""
    sizes = [*map(len, levels)]
    points = np.empty((math.prod(sizes), len(levels)))
    for place, values in enumerate(levels):
        block = np.repeat(values, math.prod(sizes[place + 1 :]))
        points[:, place] = np.tile(block, math.prod(sizes[:place]))
    return points


def _one_at_a_time(marginals: list[Marginal], levels: list[Floats]) -> Floats:
    """The centre, and then each variable's other values."""
    check_size(sum(map(len, levels)), len(levels))
    centre = np.array([one.centre for one in marginals])
    blocks = [centre[None]]
    for place, values in enumerate(levels):
        others = values[~np.isclose(values, centre[place], 1e-13, 0)]
        blocks.append(np.tile(centre, (len(others), 1)))
        blocks[-1][:, place] = others
    return np.vstack(blocks)
