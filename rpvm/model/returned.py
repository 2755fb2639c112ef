"""Reading what a user's function returns: numbers, or a dict with constraints and outputs."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from rpvm.arrays import Floats
from rpvm.errors import InputError, unknown

FUN = "fun"
RESERVED = (FUN, "ineq", "eq")
COMPLEX_PARTS = ".real", ".imag"
"""A complex output becomes two, whose names end so."""
DATES = ".dates"
"""The ending of the output that has the dates of a prediction, in days since 1970."""
_MISSPELT = {"constraints", "constraint", "inequalities", "inequality", "equalities", "equality"}
_MISSPELT |= {"ineqs", "eqs", "cons", "ineq_constraints", "eq_constraints"}


class Extras(NamedTuple):
    """What a model's dict holds beside `fun`, with a row for each point."""

    ineq: Floats
    eq: Floats
    outputs: list[dict[str, Any]]

    @classmethod
    def of_outputs(cls, outputs: list[dict[str, Any]]) -> "Extras":
        """For a model without constraints."""
        none = np.empty((len(outputs), 0))
        return cls(none, none, outputs)

    @property
    def counts(self) -> tuple[int, int]:
        return self.ineq.shape[1], self.eq.shape[1]

    @property
    def misses(self) -> Floats:
        """For each point, the largest violation of a constraint. NaN counts as infinite."""
        rows = np.hstack([-self.ineq, np.abs(self.eq)])
        return np.asarray(np.fmin(rows, np.inf).max(axis=1, initial=0.0) + 0.0)

    def at(self, place: int) -> "Extras":
        chosen = slice(place, place + 1)
        return Extras(self.ineq[chosen], self.eq[chosen], self.outputs[chosen])


def unpacked(
    given: Mapping[Any, Any], columns: int | None, predicts: bool = False
) -> tuple[Any, Extras]:
    """The dict's `fun`, and the rest. `columns` counts the points, if the function is vectorized.

    Without a `fun`, the outputs have None under that name. If the model `predicts`, its `fun` is
    an output like the others.
    """
    for key in given:
        if key not in RESERVED and str(key).lower() in (*RESERVED, *_MISSPELT):
            raise InputError(
                f"in the objective's dict: {unknown('key', key, RESERVED)} Constraints are "
                '"ineq", which is met when ≥ 0, and "eq". Give an output another name.'
            )
    further = {key: value for key, value in given.items() if key not in RESERVED}
    if predicts:
        further[FUN] = given.get(FUN)
        further = _indexes(further) | further
    outputs = dict(_outputs(further, columns))
    if predicts or FUN not in given:
        outputs.setdefault(FUN, [None] * (columns or 1))
    each = [{key: values[i] for key, values in outputs.items()} for i in range(columns or 1)]
    rows = (_rows(given.get(key), key, columns) for key in ("ineq", "eq"))
    return given.get(FUN, np.full(columns or 1, np.nan)), Extras(next(rows), next(rows), each)


def _indexes(given: Mapping[Any, Any]) -> dict[str, Any]:
    """The axes of predictions that are pandas Series, if they are dates or have a name."""
    found = {}
    for key, value in given.items():
        index = getattr(value, "index", None)
        index = index.to_timestamp() if hasattr(index, "to_timestamp") else index  # type: ignore[union-attr]
        axis = np.asarray(getattr(index, "values", None))
        if axis.dtype.kind == "M":
            found[f"{key}{DATES}"] = (axis - np.datetime64(0, "D")) / np.timedelta64(1, "D")
        elif axis.dtype.kind in "fiu" and isinstance(name := getattr(index, "name", None), str):
            found[name] = axis
    return found


def given_outputs(outputs: dict[str, Any]) -> dict[str, Any]:
    """Without the note that there is no `fun`."""
    if outputs.get(FUN, 0) is not None:
        return outputs
    return {name: value for name, value in outputs.items() if name != FUN}


def _rows(given: Any, key: str, columns: int | None) -> Floats:
    if isinstance(given, Mapping):
        given = list(given.values())
    pieces = [] if given is None else given if isinstance(given, list | tuple) else [given]
    arrays = [constraint_values(piece, f"the objective's {key}") for piece in pieces]
    if columns and any(array.shape[-1:] != (columns,) for array in arrays):
        raise InputError(f"with vectorized=True, each row of {key} must hold {columns} numbers")
    rows = [array.reshape(-1, columns or 1) for array in arrays]
    return np.concatenate([np.empty((0, columns or 1)), *rows]).T


def _outputs(given: Mapping[Any, Any], columns: int | None) -> Iterator[tuple[str, list[Any]]]:
    """Each output's name, with its value at each point as JSON can hold it."""
    for key, value in given.items():
        if isinstance(value, Mapping):
            yield from _outputs({f"{key}.{inner}": value[inner] for inner in value}, columns)
        elif value is None or isinstance(value, str | bool | int):
            yield str(key), [value] * (columns or 1)
        elif not isinstance(value, float) and is_complex(value):
            whole: Any = np.ma.filled(np.ma.asarray(value, dtype=complex), np.nan)
            pairs = zip(COMPLEX_PARTS, (whole.real, whole.imag), strict=True)
            yield from _outputs({f"{key}{ending}": part for ending, part in pairs}, columns)
        else:
            plain = isinstance(value, np.ndarray | np.generic) and not np.ma.isMaskedArray(value)
            array = np.asarray(value) if plain else None
            if array is None or array.dtype.kind not in "biuU" or array.ndim > bool(columns):
                array = real_array(value, f"the output {key!r}", "numbers or a text")
            if columns and array.shape[-1:] == (columns,):
                rows = array.reshape(-1, columns).T if array.ndim > 1 else array
                yield str(key), rows.tolist()
            else:
                yield str(key), [_plain(array)] * (columns or 1)


def is_complex(value: Any) -> bool:
    with suppress(Exception):  # It may be ragged, or a tensor that refuses NumPy.
        return bool(np.iscomplexobj(value))
    return False


def _plain(array: Any) -> Any:
    return array.ravel().tolist() if array.ndim else array.item()


def constraint_values(value: Any, subject: str) -> Floats:
    array = real_array(value, f"the value of {subject}")
    if isinstance(value, bool | np.bool_ | np.ndarray | list) and _holds_flags(value):
        raise InputError(
            f"{subject} gives True or False, but must give a number: for a ≥ b, return a - b"
        )
    return array


def _holds_flags(value: Any) -> bool:
    if isinstance(value, list):
        return any(isinstance(member, bool | np.bool_) for member in value)
    return bool(np.asarray(value).dtype == bool)


def real_array(value: Any, subject: str, wanted: str = "real numbers") -> Floats:
    """What a user's function returned, as a new array."""
    # A tensor that carries a gradient refuses NumPy, each library with an error of its own.
    for read in (_by_numpy, _one_by_one):
        with suppress(Exception):
            return np.asarray(read(value), dtype=float)
    raise InputError(f"{subject} must be {wanted}, not {value!r:.80}")


def _by_numpy(value: Any) -> Floats:
    if np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(float), np.nan)
    array = np.asarray(value)
    if value is None or array.dtype.kind not in "fiubO":
        raise TypeError
    return array.astype(float)


def _one_by_one(value: Any) -> Any:
    if isinstance(value, str | bytes | complex | np.ndarray | np.generic):
        return _by_numpy(value)
    if isinstance(value, list | tuple):
        return [_one_by_one(member) for member in value]
    return _one_by_one(value.tolist()) if hasattr(value, "tolist") else float(value)


def real_matrix(value: Any, shape: tuple[int, int], subject: str) -> Floats:
    """A user's Jacobian, which may be sparse."""
    dense = value.toarray() if hasattr(value, "toarray") else value
    matrix = np.atleast_2d(real_array(dense, subject))
    if matrix.shape != shape and not (1 in shape and matrix.shape == shape[::-1]):
        raise InputError(f"{subject} must have shape {shape}, not {matrix.shape}")
    return matrix.reshape(shape)


def real_numbers(value: Any, count: int, subject: str, hint: str = "") -> Floats:
    wanted = "one real number" if count == 1 else f"{count} real numbers"
    array = real_array(value, subject, wanted)
    if array.size != count or array.squeeze().ndim > 1:
        raise InputError(f"{subject} must be {wanted}, but has shape {array.shape}{hint}")
    return array.reshape(count)
