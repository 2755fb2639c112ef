"""A CSV file as people type it, or as spreadsheets save it. What is in doubt is refused."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from rpvm.arrays import Floats
from rpvm.errors import InputError
from rpvm.formatting import counted
from rpvm.model.numbers import is_gap, number_in
from rpvm.sampling.marginals import NoValue
from rpvm.text import encoding_of

_SEPARATORS = ",;\t| "
_HEADING_LINES = 50
_TOTAL = re.compile(r"(grand )?totals?:?|sum|mean|average", re.I)
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,'’ \u00a0\u202f]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.'’ \u00a0\u202f]\d{3})+(,\d*)?"),
}


def read_table(path: Path) -> "pd.DataFrame | CsvTable":
    """A CSV or Parquet file."""
    if not path.is_file():
        raise InputError(f"the file {path} does not exist")
    try:
        with path.open("rb") as file:
            start = file.read(4)
        if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
            raise ValueError("it is an Excel workbook. Save its sheet as CSV")
        return pd.read_parquet(path) if start == b"PAR1" else CsvTable(path)
    except (OSError, ValueError) as error:
        raise InputError(f"{path.name} cannot be read: {error}") from None


def composed(text: str) -> str:
    """An ä is one character on most systems, and two on some."""
    return unicodedata.normalize("NFC", text)


def _spellings(text: str) -> list[str]:
    """From the strictest to the loosest. A unit may follow a name, in brackets."""
    bare = re.sub(r"(?<=\S)\s*(\(.*\)|\[\D.*\])$", "", text := composed(text).strip())
    return [text, text.lower(), bare, re.sub(r"[\s_.\[\]-]", "", bare.lower())]


def name_in(heading: str, names: list[str]) -> str | None:
    """The name that a heading stands for, if exactly one fits."""
    levels = zip(_spellings(heading), _by_spelling(tuple(names)), strict=True)
    return next(
        (known[spelt][0] for spelt, known in levels if len(known.get(spelt, ())) == 1), None
    )


@lru_cache(maxsize=8)
def _by_spelling(names: tuple[str, ...]) -> list[dict[str, list[str]]]:
    """The search for a heading compares thousands of cells with the same names."""
    levels: list[dict[str, list[str]]] = [{} for _ in _spellings("")]
    for name in names:
        for known, spelt in zip(levels, _spellings(name), strict=True):
            known.setdefault(spelt, []).append(name)
    return levels


def _decoded(content: bytes) -> str:
    try:
        text = content.decode(encoding_of(content))
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a")


class CsvTable:
    """Its cells stay texts until a caller says which are numbers."""

    def __init__(self, path: Path) -> None:
        self.name, self._text = path.name, _decoded(path.read_bytes())
        self._separator, self._cells = ",", pd.DataFrame()

    def below_heading(self, is_name: Callable[[str], bool], wanted: str) -> pd.DataFrame:
        """The heading is the line with the most known names. The index has each row's line."""
        scores = {
            (sum(map(is_name, self._bare(cells))), -line, -order): (separator, line)
            for order, separator in enumerate(_SEPARATORS)
            for _, (line, cells) in zip(range(_HEADING_LINES), self._rows(separator), strict=False)
        }
        if not scores or not max(scores)[0]:
            raise InputError(f"it needs a heading with {wanted}")
        self._separator, first = scores[max(scores)]
        rows = {line: cells for line, cells in self._rows(self._separator) if line >= first}
        heading = self._bare(rows.pop(first))
        while not heading[-1]:
            heading.pop()
        rows = {
            line: self._of_width(line, cells, len(heading))
            for line, cells in rows.items()
            if cells[: len(heading)] != heading and not re.match(r"#(?![A-Z/0]{3})", cells[0])
        }
        self._cells = pd.DataFrame([*rows.values()], [*rows], heading, dtype=object)
        return self._cells

    @staticmethod
    def _bare(cells: list[str]) -> list[str]:
        """NumPy writes a heading as a comment."""
        first = cells[0].removeprefix("#").strip()
        return [first, *cells[1:]] if first or cells[0] != "#" else cells[1:] or [""]

    def _rows(self, separator: str) -> Iterator[tuple[int, list[str]]]:
        text = self._text.replace("\t", " ") if separator == " " else self._text
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True
        )
        try:
            for cells in reader:
                if any(cells := [cell.strip() for cell in cells]):
                    yield reader.line_num, cells
        except csv.Error as error:
            raise InputError(f"line {reader.line_num}: {error}") from None

    def _of_width(self, line: int, cells: list[str], width: int) -> list[str]:
        if len(cells) < width or any(cells[width:]):
            hint = " A decimal comma needs semicolons between the cells." * (
                len(cells) > width and self._separator == ","
            )
            count = counted(len(cells), "cell")
            raise InputError(f"line {line} has {count}, but the heading has {width}.{hint}")
        return cells[:width]

    def without_totals(self, frame: pd.DataFrame, places: list[int]) -> pd.DataFrame:
        """Refuses a last row of totals. `places` are the columns that the caller will read."""
        self._cells = frame.iloc[:, places]
        for place, cell in enumerate(frame.iloc[-1]):
            if place not in places and _TOTAL.fullmatch(cell):
                raise InputError(
                    f"line {frame.index[-1]} is a row of {cell!r}, not of data. Remove it"
                )
        return frame

    def numbers(self, column: pd.Series) -> Floats:
        """Raises `NoValue` for a cell that is no number, or could be two different ones."""
        cells = [cell.replace("\N{MINUS SIGN}", "-") for cell in column]
        if self._decimal == "." and not any("_" in cell for cell in cells):
            with suppress(ValueError):
                return np.array(cells, dtype=float)
        return np.array([self._number(place, cell) for place, cell in enumerate(cells)])

    def numbers_or_gaps(self, column: pd.Series, marks: Collection[object] = ()) -> Floats:
        """Like `numbers`, with NaN for cells such as "" and "NA", and for those among `marks`."""
        filled = np.flatnonzero([not (is_gap(cell) or cell in marks) for cell in column])
        numbers = np.full(len(column), np.nan)
        try:
            numbers[filled] = self.numbers(column.iloc[filled])
        except NoValue as error:
            raise NoValue(int(filled[error.place]), str(error)) from None
        return numbers

    def _number(self, place: int, cell: str) -> float:
        readings = {_read(cell, mark) for mark in self._decimal or ".,"} - {None}
        if len(readings) > 1:
            raise NoValue(
                place,
                f"{cell!r} may have a decimal mark or a mark for thousands. Write it without the "
                "mark, or with a further digit",
            )
        if not readings:
            raise NoValue(place, f"{cell!r:.80} is no number" if cell else "the cell is empty")
        return readings.pop() or 0.0

    @cached_property
    def _decimal(self) -> str:
        """The mark that the cells show to be decimal, or "" if they leave that open."""
        cells = {cell for cell in self._cells.to_numpy().ravel() if "," in cell or "." in cell}
        if self._separator == "," and not any("," in cell for cell in cells):
            return "."
        shown = {
            mark
            for cell in cells
            for mark, other in (".,", ",.")
            if _read(cell, mark) is not None and _read(cell, other) is None
        }
        return shown.pop() if len(shown) == 1 else ""


def _read(cell: str, decimal: str) -> float | None:
    if _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(rf"[^-+\d{decimal}]", "", cell)
    return number_in(cell, decimal)
