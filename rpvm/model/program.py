"""A program as the model: writing its input, running it in a folder, and reading its result."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rpvm.model.failure import STDERR_CHARACTERS, ProgramError
from rpvm.model.program_output import read_result
from rpvm.text import encoding_of

_COMMAND, _STDOUT, _STDERR = "_command.txt", "_stdout.txt", "_stderr.txt"
_MOST_RESULT_BYTES = 2**25


@dataclass(frozen=True)
class Program:
    words: tuple[str, ...]
    templates: dict[str, bytes]
    output: str | None
    vector: bool
    outside: frozenset[str]
    """The words that name files beyond the working folder, which are used where they are."""

    def run(self, values: Mapping[str, Any], folder: str, seed: int) -> Any:
        place, texts = Path(folder), {name: _written(value) for name, value in values.items()}
        words = [
            str(Path(word).absolute()) if word in self.outside else _filled(word, texts)
            for word in self.words
        ]
        for name, template in self.templates.items():
            (file := place / name).parent.mkdir(parents=True, exist_ok=True)
            file.unlink(missing_ok=True)
            file.write_bytes(_encoded(_filled(template_text(template), texts), template))
            if file == place / words[0]:
                file.chmod(0o755)
        if self.output:  # It may have come with the data.
            (place / self.output).unlink(missing_ok=True)
            (place / self.output).parent.mkdir(parents=True, exist_ok=True)
        (place / _COMMAND).write_bytes(os.fsencode(f"RPVM_SEED={seed} {shlex.join(words)}\n"))
        if code := self._exit_code(words, place, seed):
            how = f"exit code {code}" if code > 0 else f"signal {-code} ({signal.strsignal(-code)})"
            raise _error(f"The program ended with {how}.", code, place)
        return self._result(place)

    def _exit_code(self, words: list[str], place: Path, seed: int) -> int:
        variables = os.environ | {"RPVM_SEED": str(seed), "PWD": str(place)}
        # Files, since a process that it leaves behind would hold a pipe open.
        with (place / _STDOUT).open("wb") as stdout, (place / _STDERR).open("wb") as stderr:
            streams: Any = {"stdin": subprocess.DEVNULL, "stdout": stdout, "stderr": stderr}
            try:
                return subprocess.call(
                    _startable(words, place), cwd=place, env=variables, **streams
                )
            except OSError as error:
                raise ProgramError(f"{words[0]} cannot be started: {error.strerror}") from None

    def _result(self, place: Path) -> Any:
        file, subject = place / (self.output or _STDOUT), self.output or "What the program printed"
        try:
            if not file.is_file():
                raise ValueError("was not written")
            if self.output and file.stat().st_size > _MOST_RESULT_BYTES:
                raise ValueError(f"is larger than {_MOST_RESULT_BYTES // 2**20} MiB")
            return read_result(_end_of(file, _MOST_RESULT_BYTES), self.vector, bool(self.output))
        except ValueError as error:
            raise _error(f"{subject} {error}.", 0, place) from None


def has_folder(word: str) -> bool:
    return "/" in word or os.sep in word


def on_the_path(name: str) -> str | None:
    """Windows has no python3, or one that only opens its store. Ours stands in for it."""
    found = shutil.which(name)
    lacking = (
        os.name == "nt"
        and name in ("python", "python3")
        and "WindowsApps" in (found or "WindowsApps")
    )
    return sys.executable if lacking else found


def _startable(words: list[str], place: Path) -> list[str]:
    """Windows looks for a program from our folder, and starts no script by its first line."""
    if os.name != "nt":
        return words
    first = str(place / words[0]) if has_folder(words[0]) else on_the_path(words[0]) or words[0]
    return [*[sys.executable] * first.lower().endswith(".py"), first, *words[1:]]


def _error(text: str, code: int, place: Path) -> ProgramError:
    """Many simulators tell of their faults on standard output."""
    return ProgramError(text, code, last_words(place))


def last_words(folder: str | Path) -> str:
    """The end of what the program wrote to standard error, or else to standard output."""
    files = [file for name in (_STDERR, _STDOUT) if (file := Path(folder, name)).is_file()]
    texts = (_end_of(file, STDERR_CHARACTERS).decode(errors="replace") for file in files)
    return next(filter(str.strip, texts), "")


def _end_of(file: Path, size: int) -> bytes:
    with file.open("rb") as stream:
        stream.seek(max(0, file.stat().st_size - size))
        return stream.read()


def _written(value: Any) -> str:
    """Python writes a float with just the digits that give it back."""
    return str(value).lower() if isinstance(value, bool) else str(value)


def places_of(names: Iterable[str]) -> re.Pattern[str]:
    """`{name}`, but not the shell's `${name}`."""
    return re.compile(rf"(?<!\$)\{{({'|'.join(map(re.escape, names))})\}}")


def _filled(text: str, values: Mapping[str, str]) -> str:
    return places_of(values).sub(lambda found: values[found[1]], text)


def template_text(template: bytes) -> str:
    """Bytes of any other code page pass through unchanged."""
    return template.decode(*_codec(template))


def _encoded(text: str, template: bytes) -> bytes:
    return text.encode(*_codec(template))


def _codec(template: bytes) -> tuple[str, str]:
    encoding = encoding_of(template)
    if encoding == "utf-8" or len(template) % 2:
        return "utf-8", "surrogateescape"
    return encoding, "surrogatepass"
