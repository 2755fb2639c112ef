"""Where each variable's values come from in a sample: its bounds, list or distribution."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rpvm.arrays import Floats
from rpvm.errors import InputError, unknown
from rpvm.formatting import counted, listed, number, value_text
from rpvm.model.box import Box
from rpvm.model.ranges import is_range
from rpvm.model.space import about, numbered, read_variable
from rpvm.model.variables import Variable, rounded
from rpvm.sampling.distributions import Distribution, is_scipys, read_distribution

_DISTRIBUTION = "distribution"


@dataclass(frozen=True)
class Marginal:
    """Its numbers are as in x: true values, or indices in a list of other values."""

    variable: Variable
    lower: float
    upper: float
    log: bool
    start: float
    choices: Floats | None = None
    stepped: bool = False
    """Whether its choices are steps between bounds, of which a grid may take some."""
    distribution: Distribution | None = None
    percent_of_zero: bool = False
    """Whether it is held only because its scatter is a share of 0."""

    @property
    def held(self) -> bool:
        return self.lower == self.upper

    @property
    def text(self) -> str:
        if self.held:
            return f"held at {value_text(self.variable.value(self.lower), 6)}"
        ends = f"{number(self.lower, 6)} to {number(self.upper, 6)}"
        if self.distribution:
            bounded = math.isfinite(self.lower) or math.isfinite(self.upper)
            return self.distribution.text + f", within {ends}" * bounded
        if self.choices is None:
            return ends + ", whole" * self.variable.integer + ", log scale" * self.log
        if len(self.choices) > 6 and self.variable.is_ordered:
            return f"{counted(len(self.choices), 'value')} from {ends}"
        return listed((value_text(self.variable.value(one), 6) for one in self.choices.tolist()), 8)

    def at(self, shares: Floats) -> Floats:
        """The values at these quantiles. All whole numbers and choices are equally likely."""
        self._check_bounded()
        if self.distribution:
            whole = self.variable.integer and not self.distribution.discrete
            ends = self.lower - 0.5 * whole, self.upper + 0.5 * whole
            if self.choices is not None and not self.stepped:
                ends = -math.inf, math.inf
            return self.allowed(self.distribution.within(*ends)(shares))
        if self.choices is not None:
            return self.choices[(shares * len(self.choices)).astype(np.int64)]
        return self.allowed(self._between(shares, 0.5 * self.variable.integer))

    def levels(self, count: int | None, every: bool = True) -> Floats:
        """Evenly spaced, with both ends. A list that was typed is taken whole, if `every`."""
        if self.held or (self.choices is not None and every and not self.stepped):
            return np.array([self.lower]) if self.choices is None else self.choices
        self._check_bounded()
        count = count or self._possible_values()
        if self.distribution:
            return np.unique(self.at((np.arange(count) + 0.5) / count))
        shares = np.arange(count) / (count - 1) if count > 1 else np.array([0.5])
        if self.choices is not None:
            places = np.rint(shares * (len(self.choices) - 1)).astype(np.int64)
            return np.unique(self.choices[places])
        values = self._between(shares)
        values[np.abs(values) < 1e-14 * (self.upper - self.lower) * (not self.log)] = 0.0
        # Rounded, so that 3 × 0.1 is the 0.3 that one would type.
        typed = [float(f"{value:.14g}") for value in values.tolist()]
        typed = [self.lower, *typed[1:-1], self.upper] if count > 1 else typed
        return np.unique(self.allowed(np.array(typed)))

    @property
    def centre(self) -> float:
        """Its start, or else its middle."""
        return self.at(np.array([0.5])).item() if math.isnan(self.start) else self.start

    def allowed(self, numbers: Floats) -> Floats:
        """The nearest values that the model can be given."""
        if self.choices is not None:
            halves = np.nan_to_num(self.choices) / 2  # An infinite choice is the largest number.
            return self.choices[np.searchsorted(halves[1:] + halves[:-1], numbers)]
        numbers = np.rint(numbers) + 0.0 if self.variable.integer else numbers
        return written(self.variable, np.clip(numbers, self.lower, self.upper))

    def _between(self, shares: Floats, beyond: float = 0.0) -> Floats:
        lower, upper = self.lower - beyond, self.upper + beyond
        if self.log:
            return np.asarray(
                10.0 ** (math.log10(lower) * (1 - shares) + math.log10(upper) * shares)
            )
        return lower * (1 - shares) + upper * shares

    def _possible_values(self) -> int:
        if self.choices is not None:
            return len(self.choices)
        if self.variable.integer and self.upper - self.lower < 1000:
            return round(self.upper - self.lower) + 1
        raise InputError("give count, the number of values that it takes between its bounds")

    def _check_bounded(self) -> None:
        is_open = self.upper - self.lower == math.inf or (self.log and self.lower <= 0)
        if is_open and not self.distribution and self.choices is None:
            raise InputError("a sample needs finite bounds for it, a distribution, or one value")


@dataclass(frozen=True)
class SamplingKeys:
    """What a problem's `variables` say that concerns samples alone."""

    distributions: dict[str, Distribution] = field(default_factory=dict)
    stepped: frozenset[str] = frozenset()


def without_sampling_keys(variables: Any) -> tuple[Any, SamplingKeys]:
    """`variables` as a search takes them, and the rest. A median may become the start."""
    if isinstance(variables, Mapping):
        named = [*variables.items()]
    elif isinstance(variables, list | tuple) and all(isinstance(v, Mapping) for v in variables):
        named = [(one.get("name"), one) for one in variables]
    else:
        return variables, SamplingKeys()
    tables, distributions = [], {}
    for name, table in named:
        if is_scipys(table):
            table = {_DISTRIBUTION: table}
        if isinstance(table, Mapping) and _DISTRIBUTION in table:
            with about(name):
                distributions[name] = read_distribution(table[_DISTRIBUTION])
                table = _for_a_search(table, distributions[name])
        tables.append(table)
    stepped = [name for name, table in named if isinstance(table, Mapping) and "step" in table]
    plain = dict(zip(variables, tables, strict=True)) if isinstance(variables, Mapping) else tables
    return plain, SamplingKeys(distributions, frozenset(stepped))


def _for_a_search(table: Mapping[str, Any], distribution: Distribution) -> dict[str, Any]:
    rest = {key: value for key, value in table.items() if key != _DISTRIBUTION}
    for key in {"loc", "scale", "args", "mean", "std", "sigma"} & {*rest}:
        if key != "scale" or not isinstance(rest[key], str):
            raise InputError(f'put {key} into its distribution, as in {{ name = "norm", loc = 1 }}')
    if {"values", "step"} & {*rest}:
        return rest
    rest = {"integer": distribution.discrete} | rest
    try:
        bounds = np.array(rest.get("bounds", [None, None]), dtype=float)
        lower, upper = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds)
    except (TypeError, ValueError):  # Reading the bounds will say why.
        return rest
    if "start" in rest or upper - lower < math.inf:
        return rest
    median = distribution.within(lower, upper)(np.array([0.5])).item()
    return rest | {"start": round(median) if rest["integer"] else median}


def marginals_of(
    x0: Floats | None, box: Box, sampling: SamplingKeys, changes: Mapping[str, Any]
) -> list[Marginal]:
    """`changes` has, by name, a sample's own table for a variable, or the one value to hold."""
    start = np.full(len(box.lower), np.nan) if x0 is None else x0
    members = (box.variables or numbered(box, start)).members
    for name in changes.keys() - (names := [one.name for one in members]):
        raise InputError(unknown("variable", name, names))
    found = []
    for one, is_drawn in zip(members, np.isnan(start), strict=True):
        with about(one.name):
            own = _marginal(replace(one, start=math.nan) if is_drawn else one, sampling)
            found.append(_changed(own, changes[one.name]) if one.name in changes else own)
    return found


def _marginal(one: Variable, sampling: SamplingKeys) -> Marginal:
    distribution = sampling.distributions.get(one.name)
    if not one.values:
        ends = (np.ceil(one.lower), np.floor(one.upper)) if one.integer else (one.lower, one.upper)
        return Marginal(
            one, float(ends[0]), float(ends[1]), one.log, one.start, None, False, distribution
        )
    if distribution and not one.is_ordered:
        raise InputError("a distribution needs values that are numbers")
    choices, stepped = np.array(one.numbers), one.name in sampling.stepped
    start = math.nan if math.isnan(one.start) else one.numbers[int(one.start)]
    ends = one.numbers[0], one.numbers[-1]
    return Marginal(one, *ends, one.log, start, choices, stepped, distribution)


def _changed(own: Marginal, given: Any) -> Marginal:
    variable = own.variable
    if isinstance(given, list | tuple) or is_range(given):
        raise InputError("write { bounds = [lower, upper] }, { values = [...] }, or one value")
    if not (isinstance(given, Mapping) or is_scipys(given)):
        given = {"values": [given]}
    tables, sampling = without_sampling_keys({variable.name: given})
    table = dict(tables[variable.name])
    keeps_range = not {"values", "bounds"} & {*table}
    table |= {"bounds": [own.lower, own.upper]} if keeps_range else {}
    if keeps_range and sampling.distributions and own.upper - own.lower < math.inf:
        table = {key: value for key, value in table.items() if key != "start"}
    table = {"scale": "log" if own.log and "step" not in table else "linear"} | table
    read = read_variable(variable.name, table)
    new = _marginal(replace(read, integer=read.integer or variable.integer), sampling)
    choices, stepped = new.choices, new.stepped
    if read.values:
        choices = np.unique(numbers_of(variable, read.values))
    elif own.choices is not None:
        choices = own.choices[(new.lower <= own.choices) & (own.choices <= new.upper)]
        stepped = own.stepped
        if not (len(choices) and variable.is_ordered):
            raise InputError("these bounds hold none of its listed values. Give values")
    lower, upper = (new.lower, new.upper) if choices is None else choices[[0, -1]].tolist()
    start = new.start if "start" in table and not read.values else own.start
    start = start if lower <= start <= upper and (choices is None or start in choices) else math.nan
    variable = replace(variable, integer=new.variable.integer) if not variable.values else variable
    return Marginal(variable, lower, upper, new.log, start, choices, stepped, new.distribution)


def numbers_of(variable: Variable, values: Sequence[Any] | Floats) -> Floats:
    """What stands for these values in x. Raises `NoValue` for one that the variable cannot take."""
    if variable.values and not variable.is_ordered:
        places = {repr(one): place for place, one in enumerate(variable.values)}
        numbers = np.array([places.get(repr(one), math.nan) for one in values], dtype=float)
    else:
        numbers = np.array([*map(_number, values)]) if type(values) is not np.ndarray else values
    if variable.is_ordered and variable.values:
        # A spreadsheet keeps 15 digits, and 3 × 0.1 is not 0.3.
        nearest = _marginal(variable, SamplingKeys()).allowed(numbers)
        numbers = np.where(np.isclose(numbers, nearest, 1e-12, 0), nearest, math.nan)
    wrong = np.isnan(numbers) if variable.values else ~np.isfinite(numbers)
    wrong |= variable.integer & (numbers != np.rint(numbers))
    for place in np.flatnonzero(wrong)[:1].tolist():
        wanted = "a whole number" if variable.integer else "a finite number"
        wanted = (
            f"among its values {list(variable.values[:50])!r:.200}" if variable.values else wanted
        )
        given = value.item() if isinstance(value := values[place], np.generic) else value
        raise NoValue(place, f"{given!r:.80} is not {wanted}")
    return written(variable, numbers)


class NoValue(InputError):
    def __init__(self, place: int, text: str) -> None:
        super().__init__(text)
        self.place = place


def _number(value: Any) -> float:
    is_real = isinstance(value, int | float | np.integer | np.floating)
    return float(value) if is_real and not isinstance(value, bool) else math.nan


def written(variable: Variable, numbers: Floats) -> Floats:
    """As a program's templates round them."""
    if not variable.formats:
        return numbers
    return np.array([rounded(one, variable.formats) for one in numbers.tolist()])
