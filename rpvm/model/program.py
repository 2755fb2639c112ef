"""A program as the model: writing its input, running it in a folder, and reading its result."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rpvm.model.decks import filled, filled_template
from rpvm.model.failure import ProgramError
from rpvm.model.readings import Reading
from rpvm.model.written import COMMAND, STDERR, STDOUT, Written

_PYTHONS = "python", "python3"


@dataclass(frozen=True)
class Program:
    words: tuple[str, ...]
    templates: dict[str, bytes]
    output: str | None
    vector: bool
    outside: frozenset[str]
    """The words that name files beyond the working folder, which are used where they are."""
    readings: dict[str, Reading]
    success_texts: tuple[Reading, ...]
    failure_texts: tuple[Reading, ...]

    @property
    def results(self) -> set[str]:
        """The files that it is to write."""
        read = [*self.readings.values(), *self.success_texts, *self.failure_texts]
        names = {self.output, *(name for one in read for name in one.files)}
        return {name for name in names if name and not re.search(r"[*?[]", name)}

    def run(self, values: Mapping[str, Any], folder: str, seed: int) -> Any:
        place = Path(folder)
        try:
            words = self._write_input(values, place)
        except ValueError as error:
            raise ProgramError(f"{error}.") from None
        for name in self.results:  # They may have come with the data.
            (place / name).unlink(missing_ok=True)
            (place / name).parent.mkdir(parents=True, exist_ok=True)
        (place / COMMAND).write_bytes(os.fsencode(f"RPVM_SEED={seed} {shlex.join(words)}\n"))
        code = self._exit_code(words, place, seed)
        self._check_end(written := Written(place, {*self.templates}, code), code)
        if self.readings:
            return written.read(self.readings)
        return written.result(self.output, self.vector)

    def _write_input(self, values: Mapping[str, Any], place: Path) -> list[str]:
        """Returns the command."""
        words = [
            str(Path(word).absolute()) if word in self.outside else filled(word, values)
            for word in self.words
        ]
        for name, template in self.templates.items():
            (file := place / name).parent.mkdir(parents=True, exist_ok=True)
            file.unlink(missing_ok=True)
            file.write_bytes(filled_template(template, values))
            if file == place / words[0]:
                file.chmod(0o755)
        return words

    def _check_end(self, written: Written, code: int) -> None:
        """With a text that tells of success, the exit code is not heeded."""
        if code < 0:
            raise written.error(
                f"The program ended with signal {-code} ({signal.strsignal(-code)})."
            )
        for line in filter(None, map(written.line_with, self.failure_texts)):
            raise written.error(f"The program wrote its failure_text: {line.strip()}")
        if code and not self.success_texts:
            raise written.exit_error(self.readings)
        for text in self.success_texts:
            if written.line_with(text, whole_words=True) is None:
                where = "".join(f" in {name}" for name in text.files[:1])
                raise written.error(f"The program did not write {text.after!r}{where}.")

    def _exit_code(self, words: list[str], place: Path, seed: int) -> int:
        variables = os.environ | {"RPVM_SEED": str(seed), "PWD": str(place)}
        # Files, since a process that it leaves behind would hold a pipe open.
        with (place / STDOUT).open("wb") as stdout, (place / STDERR).open("wb") as stderr:
            streams: Any = {"stdin": subprocess.DEVNULL, "stdout": stdout, "stderr": stderr}
            try:
                return subprocess.call(
                    _startable(words, place), cwd=place, env=variables, **streams
                )
            except OSError as error:
                raise ProgramError(f"{words[0]} cannot be started: {error.strerror}") from None


def has_folder(word: str) -> bool:
    return "/" in word or os.sep in word


def on_the_path(name: str) -> str | None:
    """Our own Python stands in for a missing one, and for Windows' link to its store."""
    found = shutil.which(name)
    lacking = not found or (os.name == "nt" and "WindowsApps" in found)
    return sys.executable if lacking and name in _PYTHONS else found


def _startable(words: list[str], place: Path) -> list[str]:
    """Windows looks for a program from our folder, and starts no script by its first line."""
    if os.name != "nt" and words[0] not in _PYTHONS:
        return words
    first = str(place / words[0]) if has_folder(words[0]) else on_the_path(words[0]) or words[0]
    return [*[sys.executable] * first.lower().endswith(".py"), first, *words[1:]]
