"""Saving figures as PNG and PDF, which takes longer than drawing them, on several cores."""

import io
import os
import pickle
import sys
import tempfile
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from fontTools.subset import Options
from matplotlib.figure import Figure

from rpvm.machine import cores, fork_in_turn

_DPI = 150
_MOST_AT_ONCE = 8


def saved(figures: Iterable[Figure]) -> Iterator[tuple[bytes, bytes]]:
    """The first is saved here, which loads all that the forks for the others need."""
    room = min(cores(), _MOST_AT_ONCE) if sys.platform == "linux" else 1
    forks: deque[_Fork] = deque()
    try:
        for number, figure in enumerate(figures):
            if not number or room == 1:
                yield _files(figure)
                continue
            forks.append(_Fork(figure))
            if len(forks) > 2 * room:  # So that no core waits for one slow figure.
                yield forks.popleft().files()
        while forks:
            yield forks.popleft().files()
    finally:
        for fork in forks:
            fork.wait()


def _files(figure: Figure) -> tuple[bytes, bytes]:
    png, pdf = io.BytesIO(), io.BytesIO()
    figure.savefig(png, format="png", dpi=_DPI)
    with _without_layout_tables():
        figure.savefig(pdf, format="pdf", dpi=2 * _DPI, metadata={"CreationDate": None})
    return png.getvalue(), pdf.getvalue()


@contextmanager
def _without_layout_tables() -> Iterator[None]:
    """A PDF's glyphs are placed already, and subsetting these takes a third of its time."""
    dropped = getattr(Options, "_drop_tables_default", [])
    before = len(dropped)
    dropped += ["GDEF", "GPOS", "GSUB", "MATH"]
    try:
        yield
    finally:
        del dropped[before:]


class _Fork:
    """It calls matplotlib alone, so other libraries' threads cannot hold it up."""

    def __init__(self, figure: Figure) -> None:
        self._figure, self._pid = figure, None
        with suppress(OSError):
            self._answer = tempfile.TemporaryFile()  # noqa: SIM115
            self._pid = fork_in_turn()
        if self._pid == 0:
            try:
                pickle.dump(_files(figure), self._answer)
                self._answer.flush()
            finally:
                os._exit(0)

    def wait(self) -> bytes:
        if not self._pid:
            return b""
        with self._answer:
            with suppress(ChildProcessError):
                os.waitpid(self._pid, 0)
            self._answer.seek(0)
            return self._answer.read()

    def files(self) -> tuple[bytes, bytes]:
        """If the fork has failed, the figure is saved here, where an error shows."""
        try:
            png, pdf = pickle.loads(self.wait())
        except (EOFError, pickle.UnpicklingError):
            return _files(self._figure)
        return png, pdf
