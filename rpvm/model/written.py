"""What a program has printed and written in its folder, and the result that this holds."""

import glob
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from rpvm.model import read_advice
from rpvm.model.failure import STDERR_CHARACTERS, TO_MEND, ProgramError, trouble_in
from rpvm.model.numbers import plain_text
from rpvm.model.program_output import read_result
from rpvm.model.readings import TAKES, Reading, label_pattern
from rpvm.model.scratch import is_data

COMMAND, STDOUT, STDERR = "_command.txt", "_stdout.txt", "_stderr.txt"
_MOST_RESULT_BYTES, _MOST_READ_BYTES, _SEARCHED_BYTES = 2**25, 2**29, 2**18
_MOST_SEARCHED = 20
_SUCCESS_TEXT = 'success_text = "..."  # what it prints when all is well, whatever its exit code'
_PRINTED = "what the program printed"


class Written:
    """Whatever cannot be read raises a ProgramError."""

    def __init__(self, place: Path, inputs: set[str], code: int) -> None:
        self._place, self._inputs, self._code = place, {*inputs, COMMAND}, code
        self._contents: dict[str, bytes] = {}

    def error(self, text: str, mends: Sequence[str] = (), sure: bool = True) -> ProgramError:
        """`mends` are lines to suggest for the study file, unless the program is at fault."""
        log = last_words(self._place)
        if mends:
            lead = "If it has run well, write" if trouble_in(log) or not sure else TO_MEND
            text += f"\n{lead}{' some of these' * (len(mends) > 1)}:\n  " + "\n  ".join(mends)
        return ProgramError(text, self._code, log)

    def exit_error(self, readings: Mapping[str, Reading]) -> ProgramError:
        """Some programs end with a code other than 0 when all is well."""
        text, mends = f"The program ended with exit code {self._code}.", [_SUCCESS_TEXT]
        if trouble_in(last_words(self._place)):
            return self.error(text)
        if not readings:
            lines = read_advice.lines_for_any(self._texts)
            return self.error(text, lines and mends + lines, sure=False)
        try:
            self.read(readings)
        except ProgramError:
            return self.error(text)
        return self.error(text, mends)

    def result(self, output: str | None, vector: bool) -> Any:
        """For a program without `read`."""
        file = self._place / (output or STDOUT)
        try:
            if not file.is_file():
                raise ValueError("was not written")
            if output and file.stat().st_size > _MOST_RESULT_BYTES:
                raise ValueError(f"is larger than {_MOST_RESULT_BYTES // 2**20} MiB")
            return read_result(_end_of(file, _MOST_RESULT_BYTES), vector, bool(output))
        except ValueError as error:
            lacking = str(error).startswith(("must end", "is empty"))
            lines = read_advice.lines_for_any(self._texts) if lacking else []
            raise self.error(f"{output or _PRINTED.capitalize()} {error}.", lines) from None

    def read(self, readings: Mapping[str, Reading]) -> dict[str, Any]:
        found = {}
        for name, reading in readings.items():
            try:
                found[name] = self._taken(reading)
            except ValueError as error:
                mends = read_advice.lines_in_place_of(name, readings, self._texts)
                raise self.error(f"read.{name}: {error}", mends) from None
        return found

    def line_with(self, sign: Reading, whole_words: bool = False) -> str | None:
        """The first line that has the text of `sign`, in any of its files."""
        pattern = re.compile(label_pattern(sign.after or "", whole_words))
        names = [name for one in sign.files for name in self._matching(one)]
        for name in names if sign.files else (STDOUT, STDERR):
            if found := pattern.search(text := plain_text(self._content(name))):
                start = text.rfind("\n", 0, found.start()) + 1
                return text[max(start, found.start() - 100) : found.end() + 200].split("\n")[0]
        return None

    def _taken(self, reading: Reading) -> Any:
        numbers = [] if reading.files else self._printed_numbers(reading)
        for pattern in reading.files:
            if not (names := self._matching(pattern)):
                raise ValueError(f"{pattern} was not written.")
            for name in names:
                numbers += self._numbers(reading, name) or self._lacking(reading, name)
        if reading.count not in (None, len(numbers)):
            near = read_advice.text_near(reading, self._content(STDOUT)) * (not reading.files)
            raise ValueError(
                f"there are {len(numbers)} numbers, and count is {reading.count}.\n{near}".rstrip()
            )
        alone = len(numbers) == 1 and not reading.take
        return numbers[0] if alone else TAKES[reading.takes](numbers)

    def _printed_numbers(self, reading: Reading) -> list[float]:
        found = self._numbers(reading, STDOUT) or self._numbers(reading, STDERR)
        return found or self._lacking(reading, STDOUT)

    def _numbers(self, reading: Reading, name: str) -> list[float]:
        try:
            return reading.numbers_in(self._content(name))
        except ValueError as error:
            raise ValueError(f"{_called(name)} {error}") from None

    def _lacking(self, reading: Reading, name: str) -> list[float]:
        near = read_advice.text_near(reading, self._content(name))
        shown = f"\nThe text nearby:\n{near}" if near else " It is empty."
        raise ValueError(f"{_called(name)} lacks {reading.sought}.{shown}")

    def _matching(self, pattern: str) -> list[str]:
        """In the order of the numbers in their names. Data and templates are no results."""
        names = glob.glob(pattern, root_dir=self._place, recursive=True)  # noqa: PTH207
        names = [pattern] if (self._place / pattern).is_file() else names
        made = [name for name in names if self._is_result(Path(name).as_posix())]
        return sorted(made, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name))

    def _is_result(self, name: str) -> bool:
        ours = name in self._inputs or name in (STDOUT, STDERR)
        return not ours and (file := self._place / name).is_file() and not is_data(file)

    def _content(self, name: str) -> bytes:
        if name not in self._contents:
            if (self._place / name).stat().st_size > _MOST_READ_BYTES:
                raise self.error(f"{_called(name)} is larger than {_MOST_READ_BYTES >> 20} MiB.")
            self._contents[name] = (self._place / name).read_bytes()
        return self._contents[name]

    @cached_property
    def _texts(self) -> read_advice.Texts:
        small = [n for n in self._matching("**") if _size(self._place / n) <= _SEARCHED_BYTES]
        texts = {"": _end_of(self._place / STDOUT, _SEARCHED_BYTES)}
        return texts | {Path(n).as_posix(): self._content(n) for n in small[:_MOST_SEARCHED]}


def _called(name: str) -> str:
    return _PRINTED if name in (STDOUT, STDERR) else name


def last_words(folder: str | Path) -> str:
    """The end of what the program wrote to standard error, or else to standard output.

    Many simulators report an error on the other stream, or much earlier. That line is put first.
    """
    files = [file for name in (STDERR, STDOUT) if (file := Path(folder, name)).is_file()]
    texts = [_end_of(file, _SEARCHED_BYTES).decode(errors="replace") for file in files]
    end = next(filter(str.strip, texts), "")[-STDERR_CHARACTERS:]
    trouble = "" if trouble_in(end) else next(filter(None, map(trouble_in, texts)), "")
    return f"{trouble}\n…\n{end[len(trouble) - STDERR_CHARACTERS + 3 :]}" if trouble else end


def _size(file: Path) -> int:
    return file.stat().st_size


def _end_of(file: Path, size: int) -> bytes:
    with file.open("rb") as stream:
        stream.seek(max(0, _size(file) - size))
        return stream.read()
