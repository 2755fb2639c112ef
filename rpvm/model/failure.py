"""A call that failed, as a value: it keeps its place in a batch, and can cross processes."""

import os
import pickle
import re
import subprocess
import traceback
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, Self

from rpvm.errors import InputError

STDERR_CHARACTERS, STORED_CHARACTERS = 2000, 8000
TO_MEND = "To mend this, write"
"""These words begin the advice for a failure that is due to the study's keys, not to its point."""
ONE_ARGUMENT = "The model must take all variables as one"
"""These words begin the note for a model that expects its variables in another form."""

_SHOWN_LOG_LINES, _SHOWN_LINES = 4, 24
_TROUBLE = re.compile(
    r"(?<!\b0 )(?<!\bno )(?:\berror\b(?![\w ]{0,20}[=:]\s*[-+]?\.?\d\S*\s*$)|\w(?-i:Error)\b"
    r"|\b(?:fatal|fail(?:s|ed|ure)?|abort\w*|cannot|exception|segmentation|diverg\w+|singular"
    r"|too small|not converge\w*|no convergence|denied|not found|no such file)\b)",
    re.IGNORECASE,
)
_NOT_THEIRS = f"{Path(__file__).parents[1]}{os.sep}", "<frozen importlib"

Kind = Literal["error", "timeout", "crashed", "cut off", "dropped", "interrupted"]
"""A call is cut off when its run's time is up, dropped if a data file was edited under it, and
interrupted if a sample was stopped before it. None of those is a fault of its point."""


class ProgramError(RuntimeError):
    """A program failed, or left no result that can be read."""

    def __init__(self, text: str, exit_code: int | None = None, stderr: str = "") -> None:
        super().__init__(text)
        self.exit_code, self.stderr = exit_code, stderr


@dataclass(frozen=True)
class Failure:
    kind: Kind
    text: str
    """A traceback, or what became of the process."""
    exit_code: int | None = None
    stderr: str = ""
    error: "BaseException | _Copy | None" = None

    @classmethod
    def of(cls, error: BaseException, kind: Kind = "error") -> Self:
        if isinstance(error, ProgramError):
            return cls(kind, str(error), error.exit_code, error.stderr, error)
        code = None
        said: str | bytes = ""
        if isinstance(error, subprocess.CalledProcessError):
            code, said = error.returncode, error.stderr or ""
        elif isinstance(error, subprocess.TimeoutExpired):
            said = error.stderr or ""
        elif isinstance(error, SystemExit) and isinstance(error.code, int):
            code = error.code
        text = said.decode(errors="replace") if isinstance(said, bytes) else str(said)
        return cls(kind, describe(error), code, text[-STDERR_CHARACTERS:], error)

    @property
    def report(self) -> str:
        """The text, after what the model last wrote to standard error."""
        return f"{self.stderr.rstrip()}\n{self.text}".lstrip("\n")

    @property
    def cause(self) -> str:
        """In one line. An exit code says little, so the log's error message is added to it."""
        message = _last_place(self.text)[1]
        trouble = trouble_in(self.stderr) if self.exit_code is not None else ""
        return f"{message} It printed: {trouble}" if trouble not in message else message

    @property
    def cause_key(self) -> str:
        """The same for failures that differ only in numbers and paths, or in timing."""
        place = "" if "timeout of" in self.text else _last_place(self.text)[0]
        cause = re.sub(r"Command '.*'|\S*[/\\]\S*|0x\w+", "", self.cause)
        return place + re.sub(r"[-+]?(\d[\d.]*(e[-+]?\d+)?|nan|inf)|[\s,]", "", cause, flags=re.I)

    @property
    def brief(self) -> str:
        """The report for a terminal, with a few lines of the log."""
        log = [line[:200] for line in self.stderr.split("\n") if line.strip()]
        log = [] if "\n  | " in self.text or self.can_be_mended else log[-_SHOWN_LOG_LINES:]
        trouble = trouble_in(self.stderr)
        log = log if trouble in "\n".join(log) else [trouble, *["…"] * bool(log), *log]
        lines = self.text.split("\n")
        lines = (
            lines if len(lines) <= _SHOWN_LINES else [*lines[:4], "…", *lines[4 - _SHOWN_LINES :]]
        )
        return "\n".join([*log, *lines])

    @property
    def can_be_mended(self) -> bool:
        return TO_MEND in self.text

    @property
    def is_misuse(self) -> bool:
        """Whether the form of the model's arguments or result is the likely cause."""
        unread = self.exit_code == 0 and not trouble_in(self.stderr)
        if self.can_be_mended or (unread and "failure_text" not in self.text):
            return True
        return ONE_ARGUMENT in self.text or self.cause.startswith(_name(InputError))

    def exception(self) -> BaseException:
        """The model's own exception, if it raised one."""
        if isinstance(self.error, BaseException):
            return self.error
        if self.error is None:
            return (RuntimeError if self.kind == "crashed" else TimeoutError)(self.report)
        error = self.error.rebuilt()
        error.__cause__ = RuntimeError(f"in the process that evaluated it:\n{self.text}")
        return error

    def __getstate__(self) -> dict[str, Any]:
        if isinstance(self.error, BaseException):
            return vars(replace(self, error=_Copy(self.error)))
        return vars(self)


CUT_OFF = Failure("cut off", "")


class _Copy:
    """An exception from another process. Many cannot be pickled, or rebuilt from their args."""

    def __init__(self, error: BaseException) -> None:
        self._name, self._message = _name(type(error)), str(error)
        self._whole, self._parts = _pickled(error), _pickled((error.args, vars(error)))

    def rebuilt(self) -> BaseException:
        with suppress(Exception):
            whole: BaseException = pickle.loads(self._whole)
            if str(whole) == self._message:
                return whole
        for kind in _subclasses(BaseException):
            if _name(kind) == self._name:
                with suppress(Exception):
                    error = kind.__new__(kind, self._message)
                    with suppress(Exception):
                        error.args, error.__dict__ = pickle.loads(self._parts)
                    return error
        return RuntimeError(f"{self._name}: {self._message}")


def _name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__name__}"


def _pickled(thing: Any) -> bytes:
    try:
        return pickle.dumps(thing)
    except Exception:
        return b""


def _subclasses(kind: type[BaseException]) -> Iterator[type[BaseException]]:
    """The latest first, since a notebook may have defined a class several times."""
    for child in reversed(kind.__subclasses__()):
        yield child
        yield from _subclasses(child)


def describe(error: BaseException) -> str:
    """The traceback without our own frames, unless they are all there is to show."""
    report = traceback.TracebackException.from_exception(error)
    theirs = [frame for frame in report.stack if not frame.filename.startswith(_NOT_THEIRS)]
    explained = ONE_ARGUMENT in "".join(report.format_exception_only())
    if theirs or explained or isinstance(error, InputError):
        report.stack = traceback.StackSummary.from_list(theirs)
    return "".join(report.format()).rstrip()


def cut_short(length: int, full: int) -> str:
    return (
        f"the objective must always give as many numbers, but gave {length:,} at one point and "
        f"{full:,} at another. The shorter result counts as a failure."
    )


def trouble_in(log: str) -> str:
    """The first line that reports an error, since later errors often follow from it."""
    lines = (line.strip()[:200] for line in log.split("\n"))
    return next(filter(_TROUBLE.search, lines), "")


def _last_place(traceback: str) -> tuple[str, str]:
    """The last frame, and the first line of the message."""
    places = re.findall(r"^  File .*\n(?:    .*\n)*", traceback + "\n", re.MULTILINE)
    message = (traceback + "\n").rpartition(places[-1])[2] if places else traceback
    return "".join(places[-1:]).partition("\n")[0], message.strip().partition("\n")[0][:300]
