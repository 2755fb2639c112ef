"""The columns param_NAME and output_NAME, each with the type that its values share."""

import json
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from rpvm.model.returned import given_outputs
from rpvm.study.columns import told_apart
from rpvm.study.info import OUTPUT, PARAM, Model
from rpvm.text import storable
from rpvm.usercode.identity import shown


class NamedColumns:
    """`outputs` holds the JSON texts of all the rows that will be given."""

    def __init__(self, models: list[Model], outputs: Iterable[str]) -> None:
        kinds: dict[str, set[type]] = defaultdict(set)
        for one in (variable for model in models if model.named for variable in model.variables):
            choices = {*map(_kind_of_choice, one.values)}
            kinds[PARAM + one.name] |= choices or {int if one.integer else float}
        for text in outputs:
            for name, value in given_outputs(json.loads(text)).items():
                kinds[OUTPUT + name].add(_kind(value))
        self._kinds = {name: _shared(seen - {type(None)}) for name, seen in kinds.items()}
        columns = told_apart([storable(name) for name in self._kinds])
        self.fields = [
            pa.field(columns[storable(name)], _TYPES[kind]) for name, kind in self._kinds.items()
        ]

    def of(self, models: Iterable[Model | None], rows: Any) -> list[Any]:
        """For rows with `x` and `outputs`, and the model of each."""
        if not self.fields:
            return []
        records = []
        for model, x, text in zip(
            models, rows["x"].to_pylist(), rows["outputs"].to_pylist(), strict=True
        ):
            params = model.space.params(np.array(x)) if x and model and model.named else {}
            outputs = json.loads(text) if text else {}
            record = {PARAM + name: value for name, value in params.items()}
            records.append(record | {OUTPUT + name: value for name, value in outputs.items()})
        return [
            pa.array([_as(kind, record.get(name)) for record in records], _TYPES[kind])
            for name, kind in self._kinds.items()
        ]


_TYPES = {
    bool: pa.bool_(),
    int: pa.int64(),
    float: pa.float64(),
    list: pa.list_(pa.float64()),
    tuple: pa.list_(pa.int64()),
    str: pa.string(),
}
_KINDS = {kind: name for name, kind in _TYPES.items()}


def typed_column(values: list[Any]) -> Any:
    """With the type that they share. None has none."""
    kinds = {*map(type, values)} - {type(None)}
    if not kinds:
        return pa.nulls(len(values))
    if (kind := _shared(kinds)) is not str:
        with suppress(pa.ArrowException, OverflowError, TypeError):
            return pa.array(values, _TYPES[kind])
    kind = _shared({*map(_kind, values)} - {type(None)})
    return pa.array([_as(kind, value) for value in values], _TYPES[kind])


def shared_type(types: set[Any]) -> Any:
    types = types - {pa.null()} or types
    return (
        types.pop() if len(types) == 1 else _TYPES[_shared({_KINDS.get(one, str) for one in types})]
    )


def as_type(column: Any, wanted: Any) -> Any:
    """`wanted` is one that it shares with others."""
    if column.type == wanted:
        return column
    if column.type == pa.null():
        return pa.nulls(len(column), wanted)
    if wanted != pa.string():
        return column.cast(wanted, safe=False)
    return pa.array([_as(str, value) for value in column.to_pylist()], wanted)


def _kind(value: Any) -> type:
    if type(value) is list and not all(type(member) in (int, float) for member in value):
        return str
    return float if type(value) is int and abs(value) >= 2**63 else type(value)


def _kind_of_choice(value: Any) -> type:
    """`tuple` stands for a list of integers."""
    whole = type(value) is list and all(_kind(member) is int for member in value)
    return tuple if whole else _kind(value)


def _shared(kinds: set[type]) -> type:
    """A mixture is text."""
    if len(kinds) == 1 and kinds <= _TYPES.keys():
        return kinds.pop()
    return float if kinds <= {int, float} else list if kinds <= {list, tuple} else str


def _as(kind: type, value: Any) -> Any:
    if value is None or (kind is str and value != value):
        return None
    return storable(shown(value)) if kind is str else kind(value)
