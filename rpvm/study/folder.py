"""A results folder, on disk or behind a PyArrow URI. Files appear whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import fs

from rpvm.errors import InputError

_UNFINISHED = ".unfinished"


class Folder:
    def __init__(self, location: str | os.PathLike[str]) -> None:
        text = os.fspath(location)
        if "://" in text:
            try:
                self._files, self._root = fs.FileSystem.from_uri(text)
            except (pa.ArrowException, OSError) as error:
                raise InputError(f"cannot open {_without_secrets(text)}: {error}") from None
        else:
            self._files, self._root = fs.LocalFileSystem(), str(Path(text).expanduser().absolute())
        self._root = self._root.rstrip("/")
        self.local = Path(self._root) if self._files.type_name == "local" else None
        self.location = str(self.local or _without_secrets(text).rstrip("/"))
        for place in (self.local, *self.local.parents) if self.local else ():
            if place.is_file():
                raise InputError(f"{place} is a file, and results need a folder")

    def _path(self, name: str) -> str:
        return f"{self._root}/{name}".rstrip("/")

    def exists(self, name: str = "") -> bool:
        return bool(self._files.get_file_info(self._path(name)).type != fs.FileType.NotFound)

    def names(self, folder: str = "") -> list[str]:
        """The files in a folder, in order, without hidden ones."""
        return [name for name in self._all_names(folder) if not name.startswith(".")]

    def _all_names(self, folder: str) -> list[str]:
        selector = fs.FileSelector(self._path(folder), allow_not_found=True)
        return sorted(
            entry.base_name for entry in self._files.get_file_info(selector) if entry.is_file
        )

    def open(self, name: str) -> Any:
        return self._files.open_input_file(self._path(name))

    def read(self, name: str) -> bytes:
        with self.open(name) as file:
            return bytes(file.read())

    def write(self, name: str, data: Any) -> None:
        with self.writing(name) as file:
            file.write(data)

    @contextmanager
    def writing(self, name: str) -> Iterator[Any]:
        """Write under a hidden name, then rename. An object store would publish half an upload."""
        parent, _, leaf = self._path(name).rpartition("/")
        hidden = f"{parent}/.{leaf[:100]}.{uuid.uuid4().hex[:8]}{_UNFINISHED}"
        try:
            if self.local:
                Path(parent).mkdir(parents=True, exist_ok=True)
                with Path(hidden).open("wb") as file:
                    yield file
                    file.flush()
                    os.fsync(file.fileno())
            else:
                with self._files.open_output_stream(hidden, compression=None) as file:
                    yield file
            self._files.move(hidden, self._path(name))
        except BaseException:
            with suppress(OSError):
                self._files.delete_file(hidden)
            raise

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self._files.delete_file(self._path(name))

    def move(self, name: str, new_name: str) -> None:
        if self.local:
            (self.local / new_name).parent.mkdir(exist_ok=True)
        self._files.move(self._path(name), self._path(new_name))

    def clear_unfinished(self, folder: str) -> None:
        """Remove what a killed writer left. Only the holder of the lock may."""
        for name in self._all_names(folder):
            if name.startswith(".") and name.endswith(_UNFINISHED):
                self.remove(f"{folder}/{name}".lstrip("/"))


def _without_secrets(uri: str) -> str:
    scheme, _, rest = uri.partition("://")
    return f"{scheme}://{rest.partition('?')[0].rpartition('@')[2]}"
