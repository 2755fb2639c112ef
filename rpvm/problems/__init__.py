"""Built-in test problems with known minima. Get one by name, as in `get("chained_lq", n=50)`."""

import numbers
import re

from rpvm.errors import InputError, unknown
from rpvm.problems import bbob, large_scale, luksan_vlcek, many_minima, paper
from rpvm.problems.problem import Entry, Problem, Size

__all__ = ["Entry", "Problem", "catalogue", "get", "names"]

_ENTRIES = (*paper.ENTRIES, *luksan_vlcek.ENTRIES, *large_scale.ENTRIES, *many_minima.ENTRIES)

VERSIONS = {"paper": 1, "luksan_vlcek": 1, "large_scale": 1, "many_minima": 1, "bbob": 1}
"""Raise a collection's version when a problem's numbers change, to make its stored runs stale."""


def catalogue(*, extras: bool = False) -> list[Entry]:
    """List the problems, each with its `name`, `collection`, default `sizes` and `description`.

    With `extras=True`, the list also has "bbob", which needs the extra `coco` to be installed.
    """
    return [*_ENTRIES, *[bbob.ENTRY] * extras]


def names() -> list[str]:
    """List the names that `get` accepts, except "bbob"."""
    return [entry.name for entry in _ENTRIES]


def get(name: str, /, **sizes: float) -> Problem:
    """Return the problem called `name`. Keywords such as `n=50` set its size.

    Case, spaces and punctuation in the name are ignored.
    """
    entry = _find(name)
    resolved = entry.sizes
    for key, value in sizes.items():
        if not entry.ranges:
            raise InputError(f"{entry.name} comes in one size, and takes no argument {key!r}")
        if key not in entry.ranges:
            raise InputError(f"{entry.name}: {unknown('size argument', key, entry.ranges)}")
        resolved[key] = _whole(f"{entry.name}: {key}", value, entry.ranges[key])
    return entry.define(**resolved).problem(entry.name, resolved)


def version_of(name: str) -> int:
    return VERSIONS[_find(name).collection]


def _find(name: str) -> Entry:
    for entry in catalogue(extras=True):
        if _letters(entry.name) == _letters(name):
            return entry
    raise InputError(unknown("problem", name, [*names(), bbob.ENTRY.name]))


def _letters(name: object) -> str:
    return re.sub(r"[\s_.-]", "", str(name).lower())


def _whole(label: str, value: float, size: Size) -> int:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and size.least <= value <= size.most and value == int(value)):
        raise InputError(
            f"{label} must be a whole number from {size.least} to {size.most:,}, not {value!r}"
        )
    return int(value)
