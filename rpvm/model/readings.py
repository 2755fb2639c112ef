"""`read`: numbers from a program's output, by a label, a pattern or a table's column."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass, fields
from itertools import pairwise
from typing import Any

import numpy as np

from rpvm.model.columns import named_column, numbered_column
from rpvm.model.numbers import is_gap, number_in, number_that_begins, plain_text
from rpvm.model.program_output import read_result

TAKES: dict[str, Callable[[list[float]], Any]] = {
    "first": lambda numbers: numbers[0],
    "last": lambda numbers: numbers[-1],
    "min": lambda numbers: float(np.min(numbers)),  # NumPy's keep a NaN, and Python's may not.
    "max": lambda numbers: float(np.max(numbers)),
    "max_abs": lambda numbers: float(np.abs(numbers).max()),
    "all": list,
}
# Between a label and its number: a unit in brackets, a row of dots, and a sign such as =.
_BETWEEN = re.compile(
    r"""["']?(?:[^\S\n]+[(\[][^\d\s()\[\]+-][^()\[\]\n]{0,30}[)\]])?[^\S\n]*"""
    r"""(?:\.{2,}(?=[\s=:])[^\S\n]*)?(?:[=:|,;]|->)?[^\S\n]*["']?"""
)
_ROW = re.compile(
    _BETWEEN.pattern + r"([-+.,;*\d \teEdD]*(?:(?i:nan|n/a|inf)[-+.,;*\d \teEdD]*)*)$", re.MULTILINE
)
_NEXT_LINE = re.compile(r"\n\s*(\S+)[^\S\n]*(?:\n|\Z)")
_LONGEST_NUMBER = 400


@dataclass(frozen=True)
class Reading:
    """Without `after`, `pattern` and `column`, it reads the numbers at the end of the text."""

    files: tuple[str, ...] = ()
    """Names or patterns. Without any, it reads what the program prints."""
    after: str | None = None
    pattern: str | None = None
    column: str | int | None = None
    take: str | None = None
    count: int | None = None
    decimal: str = "."

    @property
    def takes(self) -> str:
        labelled = (self.after or self.pattern) and self.column is None
        return self.take or ("last" if labelled else "all")

    @property
    def sought(self) -> str:
        """What a text lacks if there are no numbers in it."""
        if self.pattern:
            return f"the pattern {self.pattern!r}"
        if self.column is None:
            return f"the text {self.after!r}"
        return f"the column {self.column!r}" + f" after {self.after!r}" * bool(self.after)

    def as_written(self) -> str:
        """As in a study file."""
        keys = {f.name: v for f in fields(self) if (v := getattr(self, f.name)) != f.default}
        if files := keys.pop("files", ()):
            keys = {"file": files[0] if len(files) == 1 else files} | keys
        texts = {key: json.dumps(value, ensure_ascii=False) for key, value in keys.items()}
        if [*texts] == ["after"]:
            return texts["after"]
        return f"{{ {', '.join(f'{key} = {text}' for key, text in texts.items())} }}"

    def numbers_in(self, raw: bytes) -> list[float]:
        """Those that `take` needs. Raises ValueError where one is missing or in doubt."""
        if not (self.after or self.pattern or self.column):
            found = read_result(raw, True, bool(self.files), self.decimal)
            try:
                return [*map(float, np.ravel(found))]
            except (TypeError, ValueError):
                raise ValueError("holds more than numbers. Give a key's name as `after`") from None
        text = plain_text(raw)
        if self.column is not None and not self.after:
            return self._column(text)
        places = [*re.finditer(self.pattern or label_pattern(self.after or ""), text, re.MULTILINE)]
        chosen = range(len(places))
        if self.takes in ("first", "last") and not self.count:  # The others need not be numbers.
            chosen = chosen[:1] if self.takes == "first" else chosen[-1:]
        if self.column is None:
            return [number for i in chosen for number in self._at(text, places[i])]
        ends = [*(place.start() for place in places[1:]), len(text)]
        return [n for i in chosen for n in self._table_after(text[places[i].start() : ends[i]])]

    def _table_after(self, text: str) -> list[float]:
        below = text if isinstance(self.column, str) else text.partition("\n")[2]
        if not (numbers := self._column(below)):
            raise ValueError(f"lacks {self.sought}, in:\n{text[:300].rstrip()}")
        return numbers

    def _column(self, text: str) -> list[float]:
        lines = text.split("\n")
        if isinstance(self.column, str):
            return named_column(lines, self.column, self.decimal, bool(self.after))
        return numbered_column(lines, self.column or 1, self.decimal, bool(self.after))

    def _at(self, text: str, found: re.Match[str]) -> list[float]:
        """A row of numbers after a label counts whole, unless one alone is taken."""
        first = self._number(text, found)
        if self.pattern or self.takes in ("first", "last"):
            return [first]
        row = _ROW.match(text, found.end())
        words = re.split(r"[\s;]+|,\s+", row[1].strip()) if row else []
        if len(words) < 2 or not all(
            is_gap(w) or number_in(w, self.decimal) is not None for w in words
        ):
            return [first]
        numbers = [n for word in words if (n := number_in(word, self.decimal)) is not None]
        if len(numbers) < len(words):
            raise ValueError(f"lacks a number in {' '.join(words)[:200]!r}, at {self.sought}")
        return numbers

    def _number(self, text: str, found: re.Match[str]) -> float:
        value = self._matched(text, found) if self.pattern else self._following(text, found.end())
        if value is None:
            start = text.rfind("\n", max(found.start() - 100, 0), found.start()) + 1
            line = text[max(start, found.start() - 100) : found.end() + 100].strip("\n")
            line = line.partition("\n")[0].strip()
            comma = self.decimal == "." and re.search(r"\d,\d", line)
            hint = '\nFor a decimal comma, give decimal = ",".' * bool(comma)
            raise ValueError(f"has no plain number at {self.sought}, in: {line!r}{hint}")
        return value

    def _following(self, text: str, place: int) -> float | None:
        between = _BETWEEN.match(text, place)
        assert between
        if alone := _NEXT_LINE.match(text, between.end()):
            return number_in(alone[1], self.decimal)
        rest = text[between.end() : between.end() + _LONGEST_NUMBER]
        return number_that_begins(rest, self.decimal)

    def _matched(self, text: str, found: re.Match[str]) -> float | None:
        """A pattern that leaves out a number's sign, decimals or exponent has not found it."""
        start, end = found.span(found.re.groups)
        before, word, after = text[max(start - 2, 0) : start], text[start:end], text[end : end + 3]
        cut = (
            (re.search(r"(?<![\w-])-$|\d[.,]$", before) and word[:1].isdigit())
            or (re.match(r"[eEdD][-+]?\d", after) and word[-1:].strip())
            or (re.match(r"[.,]\d", after) and self.decimal not in word)
        )
        return None if cut or start < 0 else number_in(word.strip(), self.decimal)


def label_pattern(label: str, whole_words: bool = True) -> str:
    """It matches with any spaces between the words."""
    tokens = re.findall(r"\w+|\S", label)
    pattern: str = re.escape(tokens[0])
    if whole_words and re.match(r"\w", tokens[0]):  # Looking back afterwards is far quicker.
        pattern += rf"(?<!\w{pattern})(?<!\w[.-]{pattern})"
    for before, token in pairwise(tokens):
        words = re.match(r"\w", before) and re.match(r"\w", token)
        pattern += r"[^\S\n]" + ("+" if words else "*") + re.escape(token)
    if whole_words and re.match(r"\w", tokens[-1]):
        pattern += r"(?!\w|[.-][^\W\d])" + r"(?!\.\d)" * tokens[-1][-1].isdigit()
    return pattern
