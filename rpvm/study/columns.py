"""Names for columns. They differ by more than case, since DuckDB and SQL cannot see case."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable

_NUMBER = re.compile(r"__\d+$")


def is_among(name: str, others: Iterable[str]) -> bool:
    return name.lower() in {other.lower() for other in others}


def told_apart(names: Collection[str]) -> dict[str, str]:
    """R and r become R__1 and r__2. If either kept its name, SQL would give it for the other."""
    columns, taken = {name: name for name in names}, {name.lower() for name in names}
    for twins in _twins(names):
        numbers = (n for n in range(1, 2 * len(names)) if f"{twins[0]}__{n}".lower() not in taken)
        columns |= {name: f"{name}__{n}" for name, n in zip(sorted(twins), numbers, strict=False)}
    return columns


def names_behind(columns: Iterable[object]) -> dict[str, str]:
    """The names behind those columns that have been told apart."""
    names = {_NUMBER.sub("", one): one for one in map(str, columns) if _NUMBER.search(one)}
    return {names[name]: name for twins in _twins(names) for name in twins}


def _twins(names: Iterable[str]) -> list[list[str]]:
    groups = defaultdict(list)
    for name in names:
        groups[name.lower()].append(name)
    return [group for group in groups.values() if len(group) > 1]
