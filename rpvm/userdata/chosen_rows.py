"""The rows of a long table that `where` chooses, and the rows that it may have been meant to."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from difflib import SequenceMatcher
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from rpvm.arrays import Mask
from rpvm.errors import InputError, unknown
from rpvm.formatting import counted
from rpvm.model.numbers import number_in, plain_text
from rpvm.text import storable
from rpvm.userdata.csv_table import composed

_JOINER = re.compile(r"(?<=[^\W\d])[-_.](?=\w)|(?<=\w)[-_.](?=[^\W\d])")
_LEAST_ROWS, _LEAST_LIKENESS, _MOST_DOUBTS = 3, 0.8, 5


def choose_rows(
    cells: Mapping[Any, list[Any]], where: Mapping[Any, Any], groups: list[Any], count: int
) -> tuple[Mask, list[tuple[int, str]]]:
    """Which rows have the wanted cells, and a warning for each of some rows that nearly do.

    They are not refused, since groups such as "AA" and "Aa" can differ by that little. A value
    among `groups` is known to be a group of its own.
    """
    chosen, matches = np.ones(count, dtype=bool), {}
    for name, value in where.items():
        matches[name] = np.array([_is(cell, value) for cell in cells[name]], dtype=bool)
        if not (chosen & matches[name]).any():
            known = {str(cells[name][row]) for row in np.flatnonzero(chosen)}
            raise InputError(unknown(f"{name} value", value, known)[:500])
        chosen &= matches[name]
    doubts: list[tuple[int, str]] = []
    for name, value in where.items():
        others = [match for other, match in matches.items() if other != name]
        rows = np.flatnonzero(np.all([np.ones(count, dtype=bool), *others], axis=0)).tolist()
        texts = {row: str(cells[name][row]) for row in rows if not chosen[row]}
        doubts += _misspelt(name, value, texts, {*map(_text, groups)}, int(chosen.sum()))
        doubts += _below_merged_cell(name, value, cells[name], chosen)
    return chosen, doubts[:_MOST_DOUBTS]


def _misspelt(
    name: Any, value: Any, texts: dict[int, str], groups: set[str], chosen: int
) -> Iterator[tuple[int, str]]:
    wanted, first_rows = _loose(_text(value)), {text: row for row, text in reversed(texts.items())}
    for text, rows in Counter(texts.values()).items():
        is_rare = rows == 1 and chosen >= _LEAST_ROWS
        alike = (loose := _loose(_text(text))) == wanted or (is_rare and _is_typo(loose, wanted))
        if alike and loose and _text(text) not in groups:
            more = f" The same holds for {counted(rows - 1, 'more row')}."
            yield (
                first_rows[text],
                f"is left out, since its {name} is {text!r} and not {value!r}.{more * (rows > 1)} "
                "If both mean the same, correct the spelling.",
            )


def _below_merged_cell(
    name: Any, value: Any, cells: list[Any], chosen: Mask
) -> Iterator[tuple[int, str]]:
    """A spreadsheet saves a merged cell in its first row, and leaves the others empty."""
    texts = [*map(_text, cells)]
    if not any(text and text == below for text, below in pairwise(texts)):
        rows = [row + 1 for row in np.flatnonzero(chosen[:-1]).tolist() if not texts[row + 1]]
        advice = f"If it belongs to {value!r} above it, write that in every row of the group."
        yield from ((row, f"is left out, since its {name} is empty. {advice}") for row in rows[:1])


def _is(cell: Any, value: Any) -> bool:
    if isinstance(value, int | float) and not isinstance(value, bool) and isinstance(cell, str):
        return number_in(cell.replace(",", ".")) == value
    return _visible(cell) == _visible(value) or (not pd.isna(cell) and bool(cell == value))


def _visible(cell: Any) -> str:
    text = composed(plain_text(storable(str(cell)).encode()))
    return "".join(one for one in text if one.isprintable() and not one.isspace())


def _text(cell: Any) -> str:
    return "" if pd.isna(cell) is True else _visible(cell)


def _loose(text: str) -> str:
    """Without case and stray punctuation. Signs and decimal points stay, as in CD4+ and 1.5."""
    return _JOINER.sub("", text.casefold().lstrip("'\"").rstrip(".,;:!?*'\""))


def _is_typo(text: str, wanted: str) -> bool:
    """Groups often differ in a number or in their last letter, so those are no typing errors."""
    numbered_alike = re.findall(r"[\d.]+", text) == re.findall(r"[\d.]+", wanted)
    likeness = SequenceMatcher(None, text, wanted).ratio()
    return numbered_alike and text[:-1] != wanted[:-1] and likeness >= _LEAST_LIKENESS
