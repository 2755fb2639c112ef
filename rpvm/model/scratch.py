"""A folder for one evaluation: what is put into it, and what is worth keeping of it."""

import os
import shutil
from collections.abc import Mapping
from pathlib import Path

_COPIED_AT = 10**9
"""Copied data files get this modification time, which shows later that they are unchanged."""

MOST_KEPT_BYTES = 64 * 2**20


def copy_in(data: Mapping[str, str], folder: str) -> None:
    """`data` gives the file for each name in the folder. They are copies, as a model may write.

    An empty folder has no file.
    """
    for name, source in data.items():
        copy = Path(folder, name)
        if not source:
            copy.mkdir(parents=True, exist_ok=True)
            continue
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, copy)
        os.utime(copy, (_COPIED_AT, _COPIED_AT))


def is_data(file: Path) -> bool:
    return file.stat().st_mtime == _COPIED_AT


def files_made_in(folder: str) -> dict[str, bytes]:
    """The smallest files are kept first. Those that do not fit are listed in a further file."""
    files = [file for file in Path(folder).rglob("*") if file.is_file() and not file.is_symlink()]
    sizes = {file: file.stat().st_size for file in files if not is_data(file)}
    kept, room, too_large = {}, MOST_KEPT_BYTES, []
    for file in sorted(sizes, key=sizes.__getitem__):
        name = os.fsencode(file.relative_to(folder).as_posix()).decode(errors="replace")
        if (room := room - sizes[file]) >= 0 and os.access(file, os.R_OK):
            kept[name] = file.read_bytes()
        else:
            too_large.append(f"{name}\t{sizes[file]} bytes\n")
    return kept | ({"_not_kept.txt": "".join(too_large).encode()} if too_large else {})
