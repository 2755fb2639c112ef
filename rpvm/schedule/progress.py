"""What a running study tells its user, on standard error."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from rich import progress
from rich.console import Console

from rpvm.model.failure import Failure
from rpvm.text import printable

_LINE_SECONDS, _BAR_SECONDS = 10.0, 0.25
_MOST_ERRORS = 10


def duration(seconds: float) -> str:
    for unit, length in {"days": 86400, "h": 3600, "min": 60}.items():
        if seconds >= 1.5 * length:
            return f"{seconds / length:,.{int(seconds < 10 * length)}f} {unit}"
    return f"{max(seconds, 1):.0f} s"


def error_console() -> Console:
    """A notebook gets plain lines. There rich's bar needs widgets, and warns without them."""
    terminal = False if "ipykernel" in sys.modules else None
    plain: dict[str, Any] = dict.fromkeys(("markup", "highlight", "emoji", "force_jupyter"), False)
    return Console(stderr=True, force_terminal=terminal, **plain)


class ProgressLine(NamedTuple):
    made: int
    failed: int
    evaluations: int
    seconds_left: float
    """NaN if the pace so far is the best guide, and infinite if nothing can be promised."""
    lacking: list[str]
    """What tasks wait for, and no node has. Their time is not in `seconds_left`."""
    outcome: str = ""
    """What has been achieved so far, such as the best value."""


class Progress:
    """Notes are always shown. Progress is a bar on a terminal, and a line now and then in a log."""

    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self.labels: list[str] = []
        """The labels of the study's instances."""
        self._console = error_console()
        self._bar: progress.Progress | None = None
        self._total, self._noun, self._began, self._next_update = 0, "run", 0.0, 0.0
        self._said: set[str] = set()
        self._errors: set[str] = set()

    def note(self, text: str) -> None:
        self._console.print(printable(text), soft_wrap=True)

    def remark(self, text: str) -> None:
        """A note that is shown only together with the progress."""
        if self._shown:
            self.note(text)

    def note_once(self, text: str) -> None:
        if text and text not in self._said:
            self._said.add(text)
            self.note(text)

    def about_run(self, instance: int, repeat: int, text: str) -> None:
        self.note(f"{self.labels[instance]}, repeat {repeat}: {text}")

    def failure(self, instance: int, repeat: int, failure: Failure, skipped: bool = False) -> None:
        """Whether or not it ends a run."""
        what = "An evaluation failed, and is skipped" if skipped else "A run failed"
        self.first_of_kind(f"{what} ({self.labels[instance]}, repeat {repeat})", failure)

    def first_of_kind(self, heading: str, failure: Failure) -> None:
        kind = failure.cause_key
        if kind in self._errors:
            return
        if len(self._errors) < _MOST_ERRORS:
            self._errors.add(kind)
            self.note(f"{heading}:\n{failure.brief}\n")
        else:
            self.note_once("Further kinds of failure are listed in the report and the tables.")

    @contextmanager
    def counting(self, total: int, noun: str) -> Iterator[None]:
        self._total, self._noun, self._began, self._bar = total, noun, time.monotonic(), None
        self._next_update = self._began + _LINE_SECONDS
        if not (self._shown and self._console.is_terminal):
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

    def update(self, look: Callable[[], ProgressLine]) -> None:
        if not self._shown or time.monotonic() < self._next_update:
            return
        began = time.monotonic()
        made, failed, evaluations, left, lacking, outcome = look()
        if math.isnan(left) and made:  # The pace so far tells.
            left = (began - self._began) * (self._total - made) / made
        usual = _BAR_SECONDS if self._bar else _LINE_SECONDS
        self._next_update = began + max(usual, 50 * (time.monotonic() - began))
        parts = [f"{made:,} of {self._total:,} {self._noun}s"]
        parts += [f"{failed:,} failed"] * bool(failed)
        parts += [f"{evaluations:,} evaluations"] * (self._noun != "point")
        parts += [outcome] * bool(outcome)
        if 0 < left < math.inf or (left == 0 and not lacking):
            parts.append(f"about {duration(left)} left")
        text = printable(", ".join(parts + [f"waiting for a node with {one}" for one in lacking]))
        if self._bar:
            # The bar shows time and not runs, since the longest runs go first.
            spent = time.monotonic() - self._began
            share = 0.0 if math.isnan(left) else spent / (spent + left)
            self._bar.update(self._bar.task_ids[0], completed=share, description=text, refresh=True)
        else:
            self.note(text)
