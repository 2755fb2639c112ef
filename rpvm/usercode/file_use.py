"""Noticing which files a user's code reads and writes."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

Snapshot = dict[Path, tuple[int, int]]


@dataclass
class FileUse:
    read: set[Path] = field(default_factory=set)
    """Except files that the code has made itself."""
    written: set[Path] = field(default_factory=set)
    """Except temporary files, which have a name or a folder of their own."""
    appended: set[Path] = field(default_factory=set)


_watchers: list[FileUse] = []


@contextmanager
def files_used() -> Iterator[FileUse]:
    """Collects the files that Python opens. C code and other programs go unseen."""
    _listen()
    began = time.time() - 0.01  # A file's times come from a coarser clock.
    _watchers.append(use := FileUse())
    try:
        yield use
    finally:
        _watchers.pop()
        use.read = {file for file in use.read if file.is_file() and file.stat().st_mtime <= began}
        use.written = {file for file in use.written if file.parent.is_dir() and not file.is_dir()}


@cache
def _listen() -> None:
    sys.addaudithook(_note)  # It cannot be removed, so it is added once.


def _note(event: str, arguments: tuple[Any, ...]) -> None:
    if _watchers and event == "open" and isinstance(arguments[0], str | os.PathLike):
        (name, _, flags), use = arguments, _watchers[-1]
        file = Path(os.path.normpath(Path(name).absolute()))
        if not flags & (os.O_WRONLY | os.O_RDWR):
            use.read.add(file)
        elif not flags & os.O_EXCL:
            (use.appended if flags & os.O_APPEND else use.written).add(file)


def snapshot(folder: Path) -> Snapshot:
    """The time and size of each file in it, by which any program's writing shows."""
    found = {}
    with suppress(OSError):
        ours = [os.fstat(stream) for stream in (1, 2)]
        for entry in os.scandir(folder):
            if entry.is_file() and not any(os.path.samestat(entry.stat(), one) for one in ours):
                found[Path(entry)] = entry.stat().st_mtime_ns, entry.stat().st_size
    return found


def changed_since(before: Snapshot, folder: Path) -> set[Path]:
    return {file for file, state in snapshot(folder).items() if before.get(file) != state}
