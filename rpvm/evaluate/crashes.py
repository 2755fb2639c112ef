"""Workers that die: the file in which each notes what it is doing, and which work to blame."""

import faulthandler
import os
import sys
import tempfile
from collections import Counter
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PROVEN = 5
_OUR_FRAME = f'  File "{Path(__file__).parents[1]}{os.sep}'


class Blame:
    """A worker may die of something else than its work, so one death proves nothing.

    The work is done again with its model in isolation. It is to blame if its worker then dies with
    a traceback, or several times without one.
    """

    def __init__(self) -> None:
        self._evidence: Counter[Hashable] = Counter()

    def proven(self, work: Hashable, details: str) -> bool:
        """Count a death over isolated work, with what the crash log says of it."""
        self._evidence[work] += _PROVEN if "  File " in details else 1
        return self._evidence[work] >= _PROVEN


def note_work(log: int | None, text: str) -> None:
    if log is not None:
        os.ftruncate(log, 0)
        os.write(log, f"{text}\n".encode())


def _file(name: str) -> Path:
    """In the folder of a Ray of our own, if there is one, since that is cleared away."""
    folder = os.environ.get("RPVM_RAY_FOLDER") or tempfile.gettempdir()
    return Path(folder) / f"rpvm-crash-log-{name}"


@contextmanager
def crash_log(name: str) -> Iterator[int]:
    """For a worker: fatal signals write their traceback to the file. A calm end removes it."""
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_APPEND
    descriptor = os.open(_file(name), flags, 0o600)
    faulthandler.enable(descriptor)
    try:
        yield descriptor
    finally:
        faulthandler.enable(sys.__stderr__ or 2)
        os.close(descriptor)
        _file(name).unlink(missing_ok=True)


def last_entry(name: str) -> str:
    """Read and remove what a dead worker of this node left: its note, then any traceback."""
    try:
        text = _file(name).read_text(errors="replace")
    except FileNotFoundError:
        return ""
    with suppress(OSError):  # Windows may still hold it for the dead process.
        _file(name).unlink()
    return text


def their_frames(dump: str) -> str:
    """From faulthandler's dump: the user's frames, as in a traceback, and its heading."""
    threads = dump.strip().split("\n\n")
    heading = threads[0] if threads[0].startswith(("Fatal", "Windows fatal")) else ""
    for thread in threads:
        frames = [line for line in thread.splitlines() if line.startswith("  File ")]
        ours = [index for index, line in enumerate(frames) if line.startswith(_OUR_FRAME)]
        if ours:
            theirs = reversed(frames[: ours[0]])
            return "\n".join(["Traceback (most recent call last):", *theirs, heading]).strip()
    return dump.strip()
