"""A results folder, on disk or behind a PyArrow URI. Files appear whole or not at all."""

import json
import mmap
import os
import re
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import fs

from rpvm.errors import InputError
from rpvm.files.patience import Patience

_UNFINISHED = ".unfinished"
_OBJECT_STORES = "s3", "gcs", "abfs"
"""There an upload appears when it is complete."""


class Folder:
    def __init__(self, location: str | os.PathLike[str]) -> None:
        text = os.fspath(location)
        if "://" in text:
            try:
                self._files, self._root = fs.FileSystem.from_uri(text)
            except (pa.ArrowException, OSError) as error:
                raise InputError(f"cannot open {_without_secrets(text)}: {error}") from None
        else:
            self._files = fs.LocalFileSystem()
            self._root = Path(text).expanduser().absolute().as_posix()
        self._root = self._root.rstrip("/")
        self.local = Path(self._root) if self._files.type_name == "local" else None
        self.location = str(self.local or _without_secrets(text).rstrip("/"))
        self.patience = Patience(self.location, remote=not self.local)
        for place in (self.local, *self.local.parents) if self.local else ():
            if place.is_file():
                raise InputError(f"{place} is a file, and results need a folder")

    def _path(self, name: str) -> str:
        return f"{self._root}/{name}".rstrip("/")

    def exists(self, name: str = "") -> bool:
        found = self.patience(lambda: self._files.get_file_info(self._path(name)))
        return bool(found.type != fs.FileType.NotFound)

    def _entries(self, folder: str) -> Any:
        selector = fs.FileSelector(self._path(folder), allow_not_found=True)
        return self.patience(lambda: self._files.get_file_info(selector))

    def is_empty(self, but: str) -> bool:
        """Hidden files do not count."""
        return all(
            one.base_name.startswith(".") or one.base_name == but for one in self._entries("")
        )

    def names(self, folder: str = "") -> list[str]:
        """The files in a folder, in order, without hidden ones."""
        return [name for name in self._all_names(folder) if not name.startswith(".")]

    def _all_names(self, folder: str) -> list[str]:
        return sorted(entry.base_name for entry in self._entries(folder) if entry.is_file)

    def folders(self, folder: str) -> list[str]:
        return [entry.base_name for entry in self._entries(folder) if not entry.is_file]

    def open(self, name: str) -> Any:
        """The file as it is now, whatever is written later. A remote one is downloaded."""
        if os.name == "nt":  # There a file that is open can be neither replaced nor removed.
            return pa.BufferReader(self.read(name))
        if self.local:
            return self._files.open_input_file(self._path(name))
        with tempfile.NamedTemporaryFile(prefix="rpvm-") as copy:
            copy.write(self.read(name))
            copy.flush()
            return pa.OSFile(copy.name)

    def read(self, name: str) -> bytes:
        def fetch() -> bytes:
            with self._files.open_input_file(self._path(name)) as file:
                return bytes(file.read())

        return self.patience(fetch)

    def write(self, name: str, data: Any) -> None:
        self.patience(lambda: self._write_once(name, data))

    def _write_once(self, name: str, data: Any) -> None:
        if self._files.type_name in _OBJECT_STORES:
            self._upload(self._path(name), data)
            return
        with self._renamed_to(name) as hidden:
            if self.local:
                with _synced(hidden) as file:
                    file.write(data)
            else:
                self._upload(hidden, data)

    def write_anew(self, name: str, data: bytes) -> None:
        """For a record that changes. Some object stores empty an object as soon as it is opened.

        So there each version gets a new name, NAME.1, NAME.2 and so on, and the older ones go.
        """
        older = self._versions(name)
        number = max(older, default=-1) + 1 if self._files.type_name in _OBJECT_STORES else 0
        self.write(f"{name}.{number}" if number else name, data)
        for version in older.keys() - {number}:
            self.remove(older[version])

    def read_latest(self, name: str) -> Any:
        """The JSON of the last whole version of a record, or None."""
        while True:
            try:
                for _, path in sorted(self._versions(name).items(), reverse=True):
                    with suppress(ValueError):
                        return json.loads(self.read(path))
            except FileNotFoundError:  # It has just been replaced.
                continue
            return None

    def remove_record(self, name: str) -> None:
        for path in self._versions(name).values():
            self.remove(path)

    def _versions(self, name: str) -> dict[int, str]:
        place, _, leaf = name.rpartition("/")
        found = (
            re.fullmatch(rf"{re.escape(leaf)}(?:\.(\d+))?", one) for one in self._all_names(place)
        )
        return {int(one[1] or 0): f"{place}/{one[0]}".lstrip("/") for one in found if one}

    def _upload(self, path: str, data: Any) -> None:
        with self._files.open_output_stream(path, compression=None) as file:
            file.write(data)

    @contextmanager
    def writing(self, name: str) -> Iterator[Any]:
        """For a file that is made piece by piece. An object store would publish half of it."""
        if self.local:
            with self._renamed_to(name) as hidden, _synced(hidden) as file:
                yield file
            return
        with tempfile.TemporaryFile() as file:
            yield file
            file.flush()
            self.write(name, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))

    @contextmanager
    def _renamed_to(self, name: str) -> Iterator[str]:
        parent, _, leaf = self._path(name).rpartition("/")
        hidden = f"{parent}/.{leaf[:100]}.{uuid.uuid4().hex[:8]}{_UNFINISHED}"
        try:
            yield hidden
            self._files.move(hidden, self._path(name))
        except BaseException:
            with suppress(OSError):
                self._files.delete_file(hidden)
            raise

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self.patience(lambda: self._files.delete_file(self._path(name)))

    def remove_folder(self, name: str) -> None:
        if self.exists(name):
            self.patience(lambda: self._files.delete_dir(self._path(name)))

    def move(self, name: str, new_name: str) -> None:
        """Not by renaming, which some object stores cannot do."""
        self.write(new_name, self.read(name))
        self.remove(name)

    def clear_unfinished(self, folder: str) -> None:
        """Remove what a killed writer left. Only the holder of the lock may."""
        for name in self._all_names(folder):
            if name.startswith(".") and name.endswith(_UNFINISHED):
                self.remove(f"{folder}/{name}".lstrip("/"))


@contextmanager
def _synced(path: str) -> Iterator[Any]:
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with Path(path).open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def _without_secrets(uri: str) -> str:
    scheme, _, rest = uri.partition("://")
    return f"{scheme}://{rest.partition('?')[0].rpartition('@')[2]}"
