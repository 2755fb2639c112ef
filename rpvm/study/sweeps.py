"""Swept values: lists, ranges and their grids."""

import math
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

from rpvm.errors import InputError
from rpvm.model.ranges import Range, is_range

MOST_CELLS = 100_000
MOST_RUNS = 20_000_000


def swept_values(name: str, value: Any, *, whole: bool = False) -> list[Any]:
    """The values that a key stands for. Those of a range are rounded if it counts something."""
    if isinstance(value, range):
        check_cells(len(value))
        value = list(value)
    if isinstance(value, list):
        if not value:
            raise InputError(f"{name} is an empty list, so there is nothing to run")
        return value
    if not is_range(value):
        return [value]
    found = Range(name, value)
    try:
        check_cells(found.count)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return [round(point) for point in found.values()] if whole else found.values()


def check_cells(count: int) -> None:
    if count > MOST_CELLS:
        raise InputError(f"this makes {count:,} cells, and a study may have {MOST_CELLS:,}")


def grid_size(axes: Mapping[str, list[Any]]) -> int:
    return math.prod(len(values) for values in axes.values())


def grid(axes: Mapping[str, list[Any]]) -> Iterator[dict[str, Any]]:
    check_cells(grid_size(axes))
    for values in product(*axes.values()):
        yield dict(zip(axes, values, strict=True))
