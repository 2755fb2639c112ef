"""Finding a user's files, and telling them from environments, caches and results."""

import glob
import os
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from rpvm.errors import InputError, unknown

_SYSTEM = (
    "/proc",
    "/sys",
    "/dev",
    "/etc",
    "/run",
    "/usr/lib",
    "/usr/share",
    sys.base_prefix + "/lib",
)
_PACKAGE = Path(__file__).parents[1]


def path_from(home: Path, text: str) -> Path:
    written = Path(text.strip().replace("\\", "/")).expanduser()
    return Path(os.path.normpath(home / written))


def missing(kind: str, path: Path) -> InputError:
    if not path.parent.is_dir():
        return InputError(f"{kind} {path} does not exist")
    beside = [entry.name for entry in path.parent.iterdir()][:200]
    return InputError(f"in {path.parent}: {unknown(kind, path.name, beside)}")


def matching(pattern: str, home: Path) -> list[Path]:
    """The files and empty folders that a file's name, a folder's name or a pattern stands for."""
    path, pattern = path_from(home, pattern), pattern.replace("\\", "/")
    places, base = [path], path
    if not path.exists():
        names = glob.glob(pattern, root_dir=home, recursive=True)  # noqa: PTH207
        places = [path_from(home, name) for name in names]
        # Up to its first wildcard, a pattern names its folder outright.
        base = path_from(home, re.split(r"[^/]*[*?[]", pattern)[0])
    if not places:
        raise missing("data file", path)
    files = [
        file for place in places if _in_plain_sight(place, base) for file in _inside(place, ())
    ]
    if not files:
        raise InputError(f"data {pattern!r} holds no file, outside hidden folders and results")
    return files


def names_in_folder(patterns: Iterable[str], home: Path) -> dict[str, str]:
    """The name that each data file has in an evaluation's folder, with its path from `home`.

    An empty folder has "" for that.
    """
    names: dict[str, str] = {}
    for pattern in patterns:
        named = path_from(home, re.split(r"[*?[]", pattern)[0] + "_").parent
        for file in matching(pattern, home):
            base = home if file.is_relative_to(home) else named
            base = base.parent if base != home and path_from(home, pattern) == base else base
            name, path = file.relative_to(base).as_posix(), relative(file, home) * file.is_file()
            if names.setdefault(name, path) != path:
                raise InputError(f"the data files {names[name]} and {path} have the same name")
    return names


def is_users_file(file: Path, home: Path) -> bool:
    installed = any(file.is_relative_to(folder) for folder in (*_SYSTEM, str(_PACKAGE)))
    shared = os.path.commonpath([file, home]) if file.drive == home.drive else file.anchor
    return not installed and _in_plain_sight(file, Path(shared))


def relative(file: Path, home: Path) -> str:
    """The same on every system. On another drive of Windows it stays whole."""
    return Path(os.path.relpath(file, home) if file.drive == home.drive else file).as_posix()


def _inside(place: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    """Links are followed, but not in circles."""
    if place.is_file():
        yield place
    elif place.is_dir() and place.resolve() not in above:
        if not (entries := [*place.iterdir()]):
            yield place
        for entry in entries:
            if not _passed_over(entry):
                yield from _inside(entry, (*above, place.resolve()))


def _in_plain_sight(place: Path, base: Path) -> bool:
    steps = [step for step in (place, *place.parents) if base in step.parents]
    return not any(map(_passed_over, steps))


def _passed_over(folder: Path) -> bool:
    return folder.is_dir() and (
        folder.name.startswith(".")
        or folder.name in ("__pycache__", "site-packages", "dist-packages")
        or any((folder / mark).exists() for mark in ("pyvenv.cfg", "store/_launches"))
    )
