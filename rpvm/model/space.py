"""Reading a user's variables, or a start and bounds, into a box."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sized
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np

from rpvm.arrays import Floats
from rpvm.errors import InputError, unknown
from rpvm.keys.advice import unknown_key
from rpvm.keys.tables import VARIABLE
from rpvm.model.box import Box, fault_of_bounds, read_domain
from rpvm.model.ranges import Range, is_range
from rpvm.model.variables import Variable, Variables, is_number

_MOST_VALUES = 1_000_000


def read_space(x0: Any, bounds: Any, integrality: Any, variables: Any) -> tuple[Floats | None, Box]:
    """The start and the box in which to search. A NaN in the start is drawn from the box."""
    if variables is None:
        if isinstance(x0, Mapping) or isinstance(bounds, Mapping):
            raise InputError('names go in variables, as in {"a": {"bounds": [0, 9], "start": 1}}')
        start, box = read_domain(x0, bounds)
        return start, box.with_integers(integrality)
    tables = _tables(variables, bounds, integrality)
    for name, start in _starts(x0, list(tables)).items():
        tables[name] = {**tables[name], "start": start}
    return space_of(Variables(tuple(_named_variable(*pair) for pair in tables.items())))


def space_of(variables: Variables) -> tuple[Floats | None, Box]:
    members = variables.members
    sides = [[m.coordinate(one) for one in (m.lower, m.upper, m.start)] for m in members]
    lower, upper, start = np.array(sides, dtype=float).T.copy()
    box = Box(lower, upper).with_integers([member.whole for member in members])
    in_decades = np.array([one.log and one.integer and one.upper < math.inf for one in members])
    box = replace(box, variables=variables, in_decades=in_decades if in_decades.any() else None)
    return None if np.isnan(start).all() else start, box


def numbered(box: Box, x0: Floats) -> Variables:
    """The variables of a box whose owner has not named them."""
    whole = np.zeros(len(x0), dtype=bool) if box.integral is None else box.integral
    rows = box.allowed(np.array([box.lower, box.upper, x0])).T.tolist()
    named = (Variable(f"x[{i}]", *row) for i, row in enumerate(rows))
    return Variables(tuple(replace(v, integer=bool(w)) for v, w in zip(named, whole, strict=True)))


def _tables(given: Any, bounds: Any, integrality: Any) -> dict[str, Mapping[str, Any]]:
    if isinstance(given, list | tuple) and given and all(isinstance(n, str) for n in given):
        box = read_domain(np.zeros(len(given)), bounds)[1]
        box.with_integers(integrality)
        whole = np.broadcast_to(False if integrality is None else integrality, len(given)) != 0
        sides = zip(box.lower, box.upper, whole.tolist(), strict=True)
        tables = [{"bounds": [low, high], "integer": integer} for low, high, integer in sides]
        pairs = list(zip(given, tables, strict=True))
    elif bounds is not None or integrality is not None:
        raise InputError("with variables, give bounds and integer for each of them by its name")
    elif isinstance(given, list | tuple) and all(isinstance(one, Mapping) for one in given):
        pairs = [(one.get("name"), {k: one[k] for k in one if k != "name"}) for one in given]
    else:
        pairs = list(given.items()) if isinstance(given, Mapping) else []
    if not pairs:
        raise InputError(
            f'variables must give a table for each name, such as {{"rate": {{"bounds": [0, 1]}}}}, '
            f"not {given!r:.80}"
        )
    names = [name for name, _ in pairs]
    for name in names:
        if not isinstance(name, str) or not name.strip() or names.count(name) > 1:
            raise InputError(f"each variable needs a name of its own, and one has {name!r}")
    return {name: one if isinstance(one, Mapping) else {"bounds": one} for name, one in pairs}


def _starts(x0: Any, names: list[str]) -> Mapping[str, Any]:
    if x0 is None or isinstance(x0, Mapping):
        for name in set(x0 or ()) - set(names):
            raise InputError(f"x0: {unknown('variable', name, names)}")
        return x0 or {}
    starts = list(x0) if np.iterable(x0) else [x0]
    if len(starts) != len(names):
        raise InputError(f"x0 has {len(starts)} entries, but there are {len(names)} variables")
    return dict(zip(names, starts, strict=True))


@contextmanager
def about(name: Any) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"variable {name!r}: {error}") from None


def _named_variable(name: str, table: Mapping[str, Any]) -> Variable:
    given = {key: value for key, value in table.items() if value is not None}
    with about(name):
        return read_variable(name, given)


def read_variable(name: str, table: Mapping[str, Any]) -> Variable:
    for key in (key for key in table if key not in VARIABLE.keys):
        raise InputError(unknown_key(key, VARIABLE))
    scale, integer = str(table.get("scale", "linear")).strip().lower(), table.get("integer", False)
    if scale not in ("linear", "lin", "log", "log10"):
        raise InputError(f'scale must be "linear" or "log", not {table["scale"]!r}')
    if integer not in (True, False):
        raise InputError(f"integer must be true or false, not {integer!r}")
    log = scale.startswith("log")
    if "values" in table or "step" in table:
        return _listed(name, table, log)
    lower, upper = _bounds(table.get("bounds", [None, None]), log)
    start = _number(table["start"], "start") if "start" in table else math.nan
    if "start" in table and not (lower <= start <= upper and abs(start) < math.inf):
        raise InputError(f"its start {start:g} lies outside its bounds ({lower:g}, {upper:g})")
    if log and start == 0:
        raise InputError("a log scale needs a start above 0")
    if integer and ("start" in table and not start.is_integer()):
        raise InputError(f"its start {start:g} is no whole number")
    if integer and np.ceil(lower) > np.floor(upper):
        raise InputError(f"its bounds ({lower:g}, {upper:g}) hold no whole number")
    if "start" not in table and (upper - lower == math.inf or (log and not lower)):
        raise InputError("give it a start, or finite bounds from which to draw one")
    return Variable(name, max(lower, 1) if log and integer else lower, upper, start, log, integer)


def _bounds(given: Any, log: bool) -> tuple[float, float]:
    if isinstance(given, str | Mapping) or not np.iterable(given) or len(sides := [*given]) != 2:
        raise InputError(
            f"give bounds = [lower, upper], or values = [...] to list them, not {given!r:.80}"
        )
    lower = (0.0 if log else -math.inf) if sides[0] is None else _number(sides[0], "a bound")
    upper = math.inf if sides[1] is None else _number(sides[1], "a bound")
    if cause := fault_of_bounds(lower, upper):
        raise InputError(f"its bounds ({lower:g}, {upper:g}) {cause}")
    if log and (upper <= 0 or (lower <= 0 and sides[0] is not None)):
        raise InputError(
            f"a log scale needs bounds above 0, not ({lower:g}, {upper:g}). "
            "Give the values themselves, and not their exponents"
        )
    return lower, upper


def _stepped(table: Mapping[str, Any], log: bool) -> dict[str, Any]:
    """From the lower bound on. On a log scale, the step is the ratio of neighbours."""
    lower, upper = _bounds(table.get("bounds", [None, None]), log)
    if upper - lower == math.inf or (log and not lower):
        raise InputError("step needs finite bounds")
    if not (step := _number(table["step"], "step")) > log:
        raise InputError(f"step must be above {'1 on a log scale' if log else 0}, not {step:g}")
    typed_whole = all(isinstance(one, int) for one in (next(iter(table["bounds"])), table["step"]))
    first = round(lower) if lower.is_integer() and (typed_whole or table.get("integer")) else lower
    return {"from": first, "to": upper, "step": step, "scale": "log" if log else "linear"}


def _values(table: Mapping[str, Any], log: bool) -> list[Any]:
    for key in {"bounds", "step"} & {*table} if "values" in table else ():
        raise InputError(f"give {key} or values, not both")
    given = table["values"] if "values" in table else _stepped(table, log)
    if is_range(given):
        count = (found := Range("values", given)).count
        given = found.values() if count <= _MOST_VALUES else ()
    elif isinstance(given, str | Mapping | set) or not isinstance(given, Iterable):
        raise InputError(f"values must be a list or a range, not {given!r:.80}")
    elif isinstance(given, range):  # Its `len` may overflow.
        count = len(given[: _MOST_VALUES + 1])
    else:
        given = given if isinstance(given, Sized) else [*islice(given, _MOST_VALUES + 1)]
        count = len(given)
    if count > _MOST_VALUES:
        raise InputError(
            f"it has more than {_MOST_VALUES:,} values. Give bounds alone, or with integer = true"
        )
    return [value.item() if isinstance(value, np.generic) else value for value in given]


def _listed(name: str, table: Mapping[str, Any], log: bool) -> Variable:
    if not (values := _values(table, log)):
        raise InputError("its list of values is empty")
    if "step" in table and table.get("integer") and not isinstance(values[0], int):
        raise InputError("its lower bound and its step do not give whole numbers")
    if all(map(is_number, values)):
        values.sort()  # Neighbours in the list are then neighbours for the search.
    _check_distinct(values)
    start = _place_of_start(table["start"], values) if "start" in table else math.nan
    return Variable(name, 0, len(values) - 1, start, log, values=tuple(values))


def _check_distinct(values: list[Any]) -> None:
    """Numbers are compared as floats, since x holds them so."""
    seen: dict[Any, Any] = {}
    for value in (one for one in values if isinstance(one, str | Real)):
        if value != value:
            raise InputError("its values must not include NaN, which equals no value")
        if (key := value if isinstance(value, str) else _number(+value, "a value")) in seen:
            raise InputError(
                f"its values must be distinct, but {seen[key]!r} and {value!r} count as equal"
            )
        seen[key] = value


def _place_of_start(start: Any, values: list[Any]) -> int:
    for place, value in enumerate(values):
        if value is start or _as_list(value) == _as_list(start):
            return place
    raise InputError(f"its start {start!r} is not among its values {values[:50]!r:.200}")


def _as_list(value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return [*map(_as_list, value)] if isinstance(value, list | tuple) else value


def _number(value: Any, subject: str) -> float:
    try:
        if isinstance(value, bool):
            raise TypeError
        return float(value)
    except (TypeError, ValueError, OverflowError):
        hint = ". To list what it may be, give values = [...]" * isinstance(value, str | bool)
        raise InputError(f"{subject} must be a number, not {value!r:.80}{hint}") from None
