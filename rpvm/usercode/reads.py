"""Noticing which files a user's code reads."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

_watchers: list[set[Path]] = []


@contextmanager
def files_read() -> Iterator[set[Path]]:
    """Collects the files that Python reads, but for those made meanwhile. C code goes unseen."""
    _listen()
    began = time.time()
    _watchers.append(found := set[Path]())
    try:
        yield found
    finally:
        _watchers.pop()
        # A file's times come from a coarser clock.
        found -= {
            file for file in found if not file.is_file() or file.stat().st_mtime > began - 0.01
        }


@cache
def _listen() -> None:
    sys.addaudithook(_note)  # It cannot be removed, so it is added once.


def _note(event: str, arguments: tuple[Any, ...]) -> None:
    if _watchers and event == "open":
        file, _, flags = arguments
        if isinstance(file, str | os.PathLike) and not flags & (os.O_WRONLY | os.O_RDWR):
            _watchers[-1].add(Path(os.path.normpath(Path(file).absolute())))
