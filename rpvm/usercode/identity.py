"""When two runs are the same run: names for cells and their versions."""

import hashlib
import json
from datetime import date
from pathlib import PurePath
from typing import Any

import numpy as np

from rpvm.usercode.digest import Digest


def plain(value: Any) -> Any:
    """A value as JSON can hold it. What it cannot hold is named by its type and a hash."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, PurePath | date | complex):
        return str(value)
    if isinstance(value, list | tuple):
        return [plain(member) for member in value]
    if isinstance(value, dict):
        return {str(key): plain(member) for key, member in value.items()}
    return f"{getattr(value, '__name__', type(value).__name__)} {Digest(value).hex()[:12]}"


def _canonical(value: Any) -> Any:
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if isinstance(value, list):
        return [_canonical(member) for member in value]
    if isinstance(value, dict):
        return {key: _canonical(member) for key, member in value.items()}
    return value


def key_of(*parts: Any) -> str:
    """A short hash in which neither the order of keys nor 1 against 1.0 matters."""
    text = json.dumps(_canonical(plain(parts)), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def shown(value: Any) -> str:
    """A value in a label, as a study file would have it."""
    if isinstance(value, str):
        return value
    return json.dumps(_canonical(plain(value)), ensure_ascii=False)
