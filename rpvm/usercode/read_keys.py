"""The keys `read`, `success_text` and `failure_text`, checked before anything is run."""

import os
import posixpath
import re
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import Any

from rpvm.errors import InputError, unknown
from rpvm.keys.advice import unknown_key
from rpvm.keys.tables import READING
from rpvm.model.readings import TAKES, Reading


def inside(name: str) -> str:
    path = PurePosixPath(posixpath.normpath(name.strip().replace("\\", "/")))
    if Path(path).anchor or not path.parts or path.parts[0] == "..":
        raise InputError(f"{name!r} must be a file inside the evaluation's own folder")
    return str(path)


def read_readings(given: Any, output: str | None) -> dict[str, Reading]:
    """`output` is the file for those that name none."""
    if not isinstance(given, Mapping | None):
        raise InputError(
            f'read must name each output, as in {{"gain": "gain ="}}, not {given!r:.80}'
        )
    found = {}
    for name, keys in (given or {}).items():
        try:
            table = keys if isinstance(keys, Mapping) else {"after": keys}
            found[str(name)] = _reading({"file": output or [], **table})
        except InputError as error:
            raise InputError(f"read.{name}: {error}") from None
    return found


def read_texts(given: Any, key: str) -> tuple[Reading, ...]:
    found = []
    for one in given if isinstance(given, list | tuple) else [] if given is None else [given]:
        table = one if isinstance(one, Mapping) else {"text": one}
        for other in set(table) - {"text", "file"}:
            raise InputError(f"{key}: {unknown('key', other, ['text', 'file'])}")
        found.append(Reading(_files(table.get("file", [])), _text(table.get("text"), key)))
    return tuple(found)


def _reading(keys: Mapping[str, Any]) -> Reading:
    for key in (key for key in keys if key not in READING.keys):
        raise InputError(unknown_key(key, READING))
    after, pattern = (_text(keys[k], k) if k in keys else None for k in ("after", "pattern"))
    column, take, count = (keys.get(key) for key in ("column", "take", "count"))
    if pattern and (after or column is not None):
        raise InputError("give either pattern, or after and column")
    if not (column is None or _counts(column) or (isinstance(column, str) and column.strip())):
        raise InputError(f"column must be a name, or a number from 1 on, not {column!r:.80}")
    if take is not None and (take := str(take).strip().lower()) not in TAKES:
        raise InputError(unknown("take", take, TAKES))
    if not (count is None or _counts(count)):
        raise InputError(f"count must be a whole number from 1 on, not {count!r:.80}")
    if (decimal := keys.get("decimal", ".")) not in (".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r:.80}')
    _check_pattern(pattern or "")
    return Reading(_files(keys["file"]), after, pattern, column, take, count, decimal)


def _counts(value: Any) -> bool:
    return type(value) is int and value > 0


def _check_pattern(pattern: str) -> None:
    try:
        groups = re.compile(pattern).groups
    except re.error as error:
        raise InputError(f"the pattern cannot be read: {error}") from None
    if groups > 1:
        raise InputError("a pattern has one group, for the number. Write the others as (?:...)")


def _text(value: Any, key: str) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{key} must be a text, not {value!r:.80}")
    return value


def _files(given: Any) -> tuple[str, ...]:
    each = given if isinstance(given, list | tuple) else [given]
    names = (os.fspath(one) if isinstance(one, os.PathLike) else one for one in each)
    return tuple(inside(_text(name, "file")) for name in names)
