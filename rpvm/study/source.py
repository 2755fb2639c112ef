"""The place of a fault in a study's text."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from rpvm.errors import InputError


@dataclass(frozen=True)
class StudyText:
    """Where a study came from, so that a message can give the place of a fault."""

    name: str
    text: str | None = None

    def fault(self, message: str, *place: str | int) -> InputError:
        """`place` is a key, or a table's name and index and perhaps a key in it."""
        where = [self.name] if self.text is not None else []
        if line := self._line(place):
            where.append(f"line {line}")
        if len(place) > 1 and isinstance(place[1], int):
            where.append(f"[[{place[0]}]] entry {place[1] + 1}")
        return InputError(f"{', '.join(where)}: {message}" if where else message)

    @contextmanager
    def at(self, *place: str | int) -> Iterator[None]:
        """Add this place to the message of any InputError."""
        try:
            yield
        except InputError as error:
            raise self.fault(str(error), *place) from None

    def _line(self, place: tuple[str | int, ...]) -> int | None:
        if self.text is None or not place:
            return None
        text, start = self.text, 0
        if len(place) > 1 and isinstance(place[1], int):
            header = rf"^[ \t]*\[\[?[ \t]*{place[0]}[ \t]*\]"
            tables = [found.start() for found in re.finditer(header, text, re.MULTILINE)]
            start = tables[place[1]] if place[1] < len(tables) else 0
        for key in reversed([part for part in place if isinstance(part, str)]):
            assigned = rf"^[^#\n]*?(?<![\w-]){re.escape(key)}[\"']?[ \t]*[=\]]"
            if found := re.compile(assigned, re.MULTILINE).search(text, start):
                return text.count("\n", 0, found.start()) + 1
        return None
