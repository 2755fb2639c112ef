"""Numbers, lists and file names as people read them."""

import hashlib
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from rpvm.arrays import Floats

MISSING = "–"
_MOST_ENTRIES, _MOST_IN_A_LIST = 200, 12


def number(value: float, digits: int = 2) -> str:
    """`value` to `digits` significant digits: 0.031, 4.2e-7, 1200."""
    if math.isnan(value):
        return MISSING
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    rounded = float(f"{value:.{digits}g}")
    if rounded == 0 or 0.01 <= abs(rounded) < 10 ** max(digits, 4):
        return np.format_float_positional(rounded + 0.0, trim="-")
    return np.format_float_scientific(rounded, trim="-", exp_digits=1).replace("+", "")


def measured(value: float, digits: int = 10) -> str:
    """A minimum or a coordinate. One that is all but zero needs few digits."""
    return number(value, min(digits, 2) if abs(value) < 1e-5 else digits)


def shortest_distinct(values: Sequence[float]) -> list[str]:
    """Different numbers, each to three digits, or to as many as keep them apart."""
    for digits in range(3, 18):
        if len({*(texts := [f"{value:.{digits}g}" for value in values])}) == len(values):
            break
    return texts


def count(value: float) -> str:
    return f"{value:,.0f}" if math.isfinite(value) else number(value)


def percent(share: float) -> str:
    """Whole percents, but never 0 or 100 unless it is exactly so."""
    if math.isnan(share):
        return MISSING
    if 0 < share <= 0.005:
        return "<1%"
    return ">99%" if 0.995 <= share < 1 else f"{share:.0%}"


def _entries(texts: Iterable[str], total: int, most: int = _MOST_ENTRIES) -> str:
    return ", ".join([*islice(texts, most), *[f"and {total - most:,} more"] * (total > most)])


def point(x: Floats | None, digits: int = 5) -> str:
    if x is None:
        return MISSING
    return f"({_entries((measured(coordinate, digits) for coordinate in x), len(x))})"


def value_text(value: Any, digits: int = 10) -> str:
    """A variable's or an output's, of any type."""
    if isinstance(value, np.ndarray | list):
        return f"({_entries((value_text(one, 5) for one in value), len(value), _MOST_IN_A_LIST)})"
    if isinstance(value, float):
        return number(value, digits)
    return str(value).lower() if isinstance(value, bool) else str(value)


def assigned(values: Mapping[str, Any]) -> str:
    """ "rate = 0.3, mesh = fine"."""
    pairs = (f"{name} = {value_text(value, 6)}" for name, value in values.items())
    return _entries(pairs, len(values))


def with_error(value: float, error: float) -> str:
    """To the second digit of the error."""
    if not (error > 0 and value):
        return number(value, 10)
    digits = int(np.floor(np.log10(abs(value))) - np.floor(np.log10(error))) + 2
    return f"{number(value, int(np.clip(digits, 1, 15)))} ± {number(error)}"


def capitalised(text: str) -> str:
    """A name such as k_max keeps its spelling."""
    return text[0].upper() + text[1:] if text.split()[0].isalpha() else text


def counted(amount: float, noun: str) -> str:
    return f"{count(amount)} {noun}{'' if amount == 1 else 's'}"


def listed(names: Iterable[str], most: int = 4) -> str:
    """ "a, b and c", or "a, b, c and 5 more"."""
    words = list(names)
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1:,} more"]
    return " and ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else "".join(words)


def listed_problems(labels: Iterable[str], most: int = 4) -> str:
    """ "beam (load=1, 2 and 5)", if they differ in the value of one argument alone."""
    labels = list(labels)
    parts = [label.removesuffix(")").rpartition("=") for label in labels]
    if len({head for head, _, _ in parts}) == 1 < len(labels) and labels[0].endswith(")"):
        return f"{parts[0][0]}={listed((value for _, _, value in parts), 2 * most)})"
    return listed(labels, most)


def file_stems(names: Sequence[str]) -> list[str]:
    """A portable file stem for each name. Where that loses letters or collides, a hash is added."""
    plain = [re.sub(r"[^a-z0-9_]+", "-", name.lower()).strip("-")[:60] for name in names]
    return [
        stem if name.isascii() and stem and plain.count(stem) == 1 else _with_hash(stem, name)
        for name, stem in zip(names, plain, strict=True)
    ]


def _with_hash(stem: str, name: str) -> str:
    digest = hashlib.sha256(name.encode(errors="backslashreplace")).hexdigest()
    return f"{stem}-{digest[:8]}".lstrip("-")
