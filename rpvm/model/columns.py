"""A column of a table in a program's output: CSV, or numbers in rows between lines of a log."""

import csv
import re
from collections.abc import Iterator

from rpvm.model.numbers import is_gap, number_in

_RULE = re.compile(r"[-=_+|:\s]*[-=_]{3}[-=_+|:\s]*|\s*\*{31,}\s*|[\s,;]*")
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+!)|[%!]|//)")
_SUMMED = re.compile(r"(grand )?totals?|sum|mean|average", re.I)
_UNIT = re.compile(r"\s*[(\[].*[)\]]$")


def cells_of(line: str, separator: str) -> list[str]:
    if not separator:
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    line = line.strip().strip("|") if separator == "|" else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]


def separator_of(line: str, decimal: str = ".") -> str:
    """Empty for spaces."""
    bare = re.sub(r'"[^"]*"|\([^()]*\)', "_", line).strip()
    return next((mark for mark in ";|\t," if mark in bare and mark != decimal), "")


def named_column(lines: list[str], name: str, decimal: str, first_only: bool) -> list[float]:
    """The column's numbers in each table that has it. Raises ValueError with the cause.

    A heading that is repeated right after the rows, as on a new page, begins no new table.
    """
    values: list[float] = []
    key, end = name.strip().lower(), 0
    for index, line in enumerate(lines):
        if index >= end and key in line.lower() and (heading := _heading(line, name)):
            separator, width, place = heading
            table = _Table(lines, separator, width, place, decimal, line)
            found, end = table.column(index + 1)
            values += found
            if first_only and values and lines[end : end + 1] not in ([line], [f"\f{line}"]):
                break
    return values


def numbered_column(lines: list[str], number: int, decimal: str, first_only: bool) -> list[float]:
    """The column's numbers in the first table, below any headings. `number` counts from 1."""
    if not (found := _first_table(lines, 0, number - 1, decimal)):
        return []
    if first_only and not found[0].may_be_headed_by(next(_content(lines, 0))[1], found[1]):
        return []
    values, end = found[0].column(found[1], text_ends=first_only)
    if not first_only and (other := _first_table(lines, end, number - 1, decimal)):
        raise ValueError(
            f"has a second table, at {lines[other[1]].strip()[:80]!r}. Say which is meant: give "
            "the text above it as `after`, or the column's name"
        )
    return values


def _heading(line: str, name: str) -> tuple[str, int, int] | None:
    """The heading's separator and width, and the name's index. Its unit may be left out."""
    line = re.sub(r"^\s*[#%!]+", "", line)
    separator = separator_of(line)
    cells = cells_of(line if separator else re.sub(r"\s+(?=[(\[])", "", line), separator)
    if not separator and len(wide := re.split(r"\s{2,}", line.strip())) > 1 and name in wide:
        cells = cells if name in cells else wide
    while cells and not cells[-1]:
        cells.pop()
    for spelt in (str, str.lower, lambda text: _UNIT.sub("", text).lower()):
        places = [place for place, cell in enumerate(cells) if spelt(cell) == spelt(name.strip())]
        if len(places) > 1 and separator:
            raise ValueError(f"has several columns {name!r}. Give the number of one")
        if places:
            return separator, len(cells), places[0]
    return None


def _first_table(
    lines: list[str], start: int, place: int, decimal: str
) -> "tuple[_Table, int] | None":
    """The table and its first row. A row with texts counts only if a similar one follows."""
    for index, line in _content(lines, start):
        separator = separator_of(line, decimal)
        cells = cells_of(line.rstrip().rstrip(separator), separator)
        table = _Table(lines, separator, len(cells), place, decimal)
        if all(map(table.is_value, cells)):
            return table, index
        if place < len(cells) and table.is_value(cells[place]):
            below = table.cells(next(_content(lines, index + 1), (0, ""))[1])
            alike = [*map(table.is_value, below)] == [*map(table.is_value, cells)]
            mostly = len(below) == len(cells) < 2 * sum(map(table.is_value, cells))
            if alike or mostly or (separator and not below):
                return table, index
    return None


def _content(lines: list[str], start: int) -> Iterator[tuple[int, str]]:
    for index in range(start, len(lines)):
        if not (_RULE.fullmatch(lines[index]) or _COMMENT.match(lines[index])):
            yield index, lines[index]


def _comma_hint(text: str) -> str:
    return '. For a decimal comma, give decimal = ","' if re.search(r"\d,\d", text) else ""


class _Table:
    def __init__(
        self,
        lines: list[str],
        separator: str,
        width: int,
        place: int,
        decimal: str,
        heading: str | None = None,
    ) -> None:
        self._lines, self._separator, self._width, self._place = lines, separator, width, place
        self._decimal, self._heading = decimal, heading

    def cells(self, line: str) -> list[str]:
        cells = cells_of(line, self._separator)
        while len(cells) > self._width and not cells[-1]:
            cells.pop()
        return cells

    def is_value(self, cell: str) -> bool:
        """A missing or unreadable number counts too, so that it is not skipped as text."""
        return is_gap(cell) or bool(re.match(r"[-+($]?\.?\d\S*$", cell)) or self._is_number(cell)

    def _is_number(self, cell: str) -> bool:
        return number_in(cell, self._decimal) is not None

    def may_be_headed_by(self, line: str, first_row: int) -> bool:
        """Other text above the rows is the title of another table."""
        cells = cells_of(line, separator_of(line))
        names = not any(map(self._is_number, cells)) and 0 <= len(cells) - self._width <= 2
        return names or line is self._lines[first_row]

    def column(self, start: int, text_ends: bool = False) -> tuple[list[float], int]:
        """The column's numbers, and the index of the line that ends the table."""
        values: list[float] = []
        previous, above = start - 1, list[str]()
        for index, line in _content(self._lines, start):
            cells, adjacent = self.cells(line), index == previous + 1
            if line.strip("\f \t") == (self._heading or "").strip("\f \t"):
                return values, index
            if values and _SUMMED.fullmatch(cells[0].rstrip(":")):
                self._refuse_rows_after(index)
                return values, index + 1
            if self._heading and previous < start and self._are_units(cells, index):
                previous = index
                continue
            if not self._is_row(cells, above, adjacent or not values):
                if (adjacent and not text_ends) or not values:
                    self._refuse_rows_after(index)
                return values, index
            values.append(self._number(cells, line))
            previous, above = index, cells
        return values, len(self._lines)

    def _below(self, index: int) -> list[str]:
        return self.cells(next(_content(self._lines, index + 1), (0, ""))[1])

    def _are_units(self, cells: list[str], index: int) -> bool:
        """Where rows begin with a name, this may also be a row whose number is missing."""
        if any(map(self._is_number, cells)) or len(cells) > self._width:
            return False
        cell = cells[min(self._place, len(cells) - 1)]
        marked = cells[0] in ("", "-") or cell[:1] in ("(", "[")
        unit = not self.is_value(cell) or (cell in ("", "-") and not all(map(is_gap, cells)))
        return unit and (marked or all(map(self.is_value, self._below(index))))

    def _is_row(self, cells: list[str], above: list[str], adjacent: bool) -> bool:
        """A row that is cut off, shifted or without its number still counts as a row."""
        values = [*map(self.is_value, cells)]
        if all(values):
            return True
        if self._separator and len(cells) > 1:
            same = len(cells) == self._width
            return (same and adjacent) or ((same or self._separator in ",;") and any(values))
        if len(cells) != self._width or not any(values):
            return False
        if above and all(map(self.is_value, above)) and adjacent:
            raise ValueError(f"has words in a row of numbers: {' '.join(cells)[:200]!r}")
        return not (above and all(map(self.is_value, above)))

    def _number(self, cells: list[str], line: str) -> float:
        if len(cells) != self._width or self._place >= self._width:
            wanted = max(self._width, self._place + 1)
            hint = _comma_hint(line)
            raise ValueError(
                f"has a row of {len(cells)} columns, and not {wanted}: {line.strip()[:200]!r}{hint}"
            )
        cell = cells[self._place]
        if (value := number_in(cell, self._decimal)) is None:
            hint = _comma_hint(cell)
            raise ValueError(f"has {cell!r} in place of a number: {line.strip()[:200]!r}{hint}")
        if not self._heading and re.fullmatch(r"\s*[-+]?\d+,\d+([eE][-+]?\d+)?\s*", line):
            self._refuse_decimal_commas(line)
        return value

    def _refuse_decimal_commas(self, line: str) -> None:
        if self._separator == "," and not any(re.search(r"\d\.\d", one) for one in self._lines):
            raise ValueError(
                f"has {line.strip()!r}, which may be one number or two. Give the column's name "
                'or, for a decimal comma, decimal = ","'
            )

    def _refuse_rows_after(self, index: int) -> None:
        below = self.cells(self._lines[index + 1]) if index + 1 < len(self._lines) else []
        if len(below) == self._width > self._place and self._is_number(below[self._place]):
            raise ValueError(f"has {self._lines[index].strip()[:200]!r} between its rows")
