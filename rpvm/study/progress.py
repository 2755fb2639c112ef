"""What a running study tells its user, on standard error."""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress
from rich.console import Console

_LINE_SECONDS, _BAR_SECONDS = 10.0, 0.25
_MOST_ERRORS = 10


def duration(seconds: float) -> str:
    for unit, length in {"days": 86400, "h": 3600, "min": 60}.items():
        if seconds >= 1.5 * length:
            return f"{seconds / length:,.{int(seconds < 10 * length)}f} {unit}"
    return f"{max(seconds, 1):.0f} s"


def printable(text: str) -> str:
    """A user's text cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


class Progress:
    """Notes are always shown. Progress is a bar on a terminal, and a line now and then in a log."""

    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False)
        self._bar: progress.Progress | None = None
        self._total, self._began, self._next_update = 0, 0.0, 0.0
        self._said: set[str] = set()
        self._errors: set[str] = set()

    def note(self, text: str) -> None:
        self._console.print(printable(text), soft_wrap=True)

    def remark(self, text: str) -> None:
        """A note that can be done without."""
        if self._shown:
            self.note(text)

    def note_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self.note(text)

    def failure(self, where: str, traceback: str) -> None:
        """Show the first failure of each kind."""
        kind = error_kind(traceback)
        if kind in self._errors:
            return
        if len(self._errors) < _MOST_ERRORS:
            self._errors.add(kind)
            self.note(f"A run failed ({where}):\n{traceback}\n")
        else:
            self.note_once("Further kinds of failure are in the report, and in runs.parquet.")

    @contextmanager
    def counting(self, total: int) -> Iterator[None]:
        self._total, self._began = total, time.monotonic()
        self._next_update = self._began + _LINE_SECONDS
        if not (self._shown and (self._console.is_terminal or self._console.is_jupyter)):
            yield
            return
        self._next_update = 0.0
        columns = progress.BarColumn(), progress.TextColumn("{task.description}", markup=False)
        # Redrawn from the driver's loop alone, so that a debugger's prompt stays readable.
        self._bar = progress.Progress(
            *columns,
            console=self._console,
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._bar.add_task("starting", total=1)
        with self._bar:
            yield

    def update(self, made: int, failed: int, seconds_left: Callable[[], float]) -> None:
        if not self._shown or time.monotonic() < self._next_update:
            return
        self._next_update = time.monotonic() + (_BAR_SECONDS if self._bar else _LINE_SECONDS)
        failures, left = f", {failed:,} failed" if failed else "", seconds_left()
        text = f"{made:,} of {self._total:,} runs{failures}, about {duration(left)} left"
        if self._bar:
            # The bar shows time and not runs, since the longest runs go first.
            spent = time.monotonic() - self._began
            share = spent / (spent + left)
            self._bar.update(self._bar.task_ids[0], completed=share, description=text, refresh=True)
        else:
            self.note(text)


def error_kind(traceback: str) -> str:
    """The same for failures that differ only in the numbers of their message, or in timing."""
    places = re.findall(r"^  File .*\n(?:    .*\n)*", traceback + "\n", re.MULTILINE)
    message = traceback.rpartition(places[-1])[2] if places else traceback
    place = places[-1].partition("\n")[0] if places and "timeout of" not in message else ""
    words = re.sub(r"[-+]?(\d[\d.]*(e[-+]?\d+)?|nan|inf)|[\s,]", "", message.partition("\n")[0])
    return place + words
