"""A snapshot of the files that a user's code needs, and a place for them on any node."""

import atexit
import hashlib
import os
import shutil
import tempfile
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from rpvm.errors import InputError

MOST_BYTES = 512 * 2**20


@dataclass
class CodeFiles:
    """Paths are the driver's. Data past MOST_BYTES in all must be on each node already."""

    home: Path
    roots: list[Path] = field(default_factory=list)
    modules: set[str] = field(default_factory=set)
    sources: set[Path] = field(default_factory=set)
    contents: dict[Path, bytes] = field(default_factory=dict)
    hashes: dict[Path, str] = field(default_factory=dict)
    executables: set[Path] = field(default_factory=set)
    absolute: set[Path] = field(default_factory=set)
    """Data that a function knows by its full path, where a copy is of no use."""
    folders: set[Path] = field(default_factory=set)
    """Data folders that are empty."""

    def add_module(self, name: str, file: Path, root: Path) -> None:
        self.modules.add(name)
        self.sources.add(file)
        self.add_file(file)
        if root not in self.roots:
            self.roots.append(root)

    def add_file(self, file: Path) -> str:
        """Take the file in as it is now, and return its hash."""
        if file in self.hashes:
            return self.hashes[file]
        if os.access(file, os.X_OK):
            self.executables.add(file)
        held = sum(map(len, self.contents.values()))
        if file.suffix == ".py" or held + file.stat().st_size <= MOST_BYTES:
            self.contents[file] = file.read_bytes()
            self.hashes[file] = hashlib.sha256(self.contents[file]).hexdigest()
        else:
            self.hashes[file] = present_hash(file)
        return self.hashes[file]

    def stays(self, file: Path) -> bool:
        """Whether it is read where it is, even from the folder of a copy."""
        return file in self.absolute or file not in self.contents

    def prefix(self, must_copy: bool = False) -> Path | None:
        """None if this node has the very files at their own paths; else the folder of a copy."""
        changed = [file for file, known in self.hashes.items() if present_hash(file) != known]
        # Modules are compiled from their collected text, so it is enough that their files exist.
        changed = [file for file in changed if not (file in self.sources and file.is_file())]
        if not (changed or must_copy) and all(map(Path.is_dir, [self.home, *self.folders])):
            return None
        for file in set(changed) - set(self.contents):
            raise InputError(
                f"{file} is missing or different on a node. Data past {MOST_BYTES // 2**20} MiB "
                "is not sent: put it at the same path on each node."
            )
        for file in filter(Path.is_file, self.absolute & set(changed)):
            raise InputError(
                f"the data file {file} has changed since the study began, and no answer was kept "
                "since. Put it back, or run the study again to use it as it is."
            )
        held = self.home, sorted(self.hashes.items()), sorted(self.folders)
        key = hashlib.sha256(repr(held).encode()).hexdigest()
        prefix = scratch_folder() / key[:16]
        if not prefix.exists():
            self._unpack(prefix)
        return prefix

    def _unpack(self, prefix: Path) -> None:
        partial = Path(tempfile.mkdtemp(dir=prefix.parent))
        for folder in (self.home, *self.folders):
            moved(folder, partial).mkdir(parents=True, exist_ok=True)
        for file in self.hashes:
            copy = moved(file, partial)
            copy.parent.mkdir(parents=True, exist_ok=True)
            if file in self.contents:
                copy.write_bytes(self.contents[file])
                copy.chmod(0o755 if file in self.executables else 0o644)
            else:
                copy.symlink_to(file)
        self._link_the_rest(partial)
        partial.rename(prefix)

    def _link_the_rest(self, prefix: Path) -> None:
        """If a file is edited during a study, its neighbours must stay in the objective's reach."""
        folders = {folder for file in self.hashes for folder in file.parents} | {self.home}
        for folder in folders:
            if folder.is_relative_to(self.home.parent) and folder.is_dir():
                for entry in folder.iterdir():
                    if not os.path.lexists(link := moved(entry, prefix)):
                        with suppress(OSError):  # Windows lets few users make links.
                            link.symlink_to(entry)


def moved(path: Path, prefix: Path | None) -> Path:
    """Where a path of the driver's lies in a copy."""
    return path if prefix is None else prefix / path.relative_to(path.anchor)


@cache
def scratch_folder() -> Path:
    folder = Path(tempfile.mkdtemp(prefix="rpvm-code-")).resolve()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def state_of(file: Path) -> tuple[int, ...]:
    """It changes with any writing, also one that is undone. Empty if there is no file."""
    try:
        state = file.stat()
    except OSError:
        return ()
    return state.st_ctime_ns, state.st_mtime_ns, state.st_size


def present_hash(file: Path) -> str:
    try:
        return _file_hash(file, state_of(file))
    except OSError:
        return ""


@cache
def _file_hash(file: Path, state: tuple[int, ...]) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
