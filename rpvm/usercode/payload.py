"""Python objects with the files behind them, ready to be opened in any process."""

import io
import os
import pickle
import random
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, Generic, TypeVar

import cloudpickle
import numpy as np

from rpvm.errors import InputError
from rpvm.usercode.code_files import CodeFiles, state_of
from rpvm.usercode.files import is_users_file, relative
from rpvm.usercode.sources import is_local, is_theirs
from rpvm.usercode.workspace import Workspace

Content = TypeVar("Content")
_MOST_EDITS = 20
_UNOPENED: Any = object()
_CACHE: Any = type(lru_cache(len))


class Payload(Generic[Content]):
    """In the process that made it, the content is the caller's own objects and not a copy."""

    _edits = 0

    def __init__(
        self, content: Content, code_files: CodeFiles, subject: str, portable: bool = True
    ) -> None:
        self.key = uuid.uuid4().hex
        self._code_files, self._pickled = code_files, pickled(content, subject) if portable else b""
        self._content = content
        self._workspace: Workspace | None = None

    @property
    def portable(self) -> bool:
        """If not, only a fork can have it."""
        return bool(self._pickled)

    def __getstate__(self) -> tuple[str, CodeFiles, bytes]:
        return self.key, self._code_files, self._pickled

    def __setstate__(self, state: tuple[str, CodeFiles, bytes]) -> None:
        self.key, self._code_files, self._pickled = state
        self._content, self._workspace = _UNOPENED, None

    @contextmanager
    def opened(self) -> Iterator[Content]:
        # Asked each time, so that a data file edited during a study does not reach later runs.
        files = self._code_files
        states = {file: state_of(file) for file in files.hashes.keys() - files.sources}
        prefix = files.prefix(must_copy=self._edits > 0)
        self._states = {file: states[file] for file in states if not prefix or files.stays(file)}
        if self._workspace is None or self._workspace.prefix != prefix:
            self._workspace = Workspace(self._code_files, prefix)
        with self._workspace.entered():
            if self._content is _UNOPENED:
                self._content = pickle.loads(self._pickled)
            yield self._content

    def edited(self) -> bool:
        """Whether data in use has been written to since the last opening. If so, open it again."""
        if not (edited := [file for file, was in self._states.items() if state_of(file) != was]):
            return False
        self._edits += 1
        if self._edits > _MOST_EDITS:
            raise InputError(f"the data file {edited[0]} is written to again and again")
        return True

    def users(self, files: set[Path]) -> set[str]:
        """Those of `files` that are the user's, named from the home of the collected files."""
        home = self._code_files.home
        return {relative(file, home) for file in files if is_users_file(file, home)}

    def holds(self, name: str) -> bool:
        return Path(os.path.normpath(self._code_files.home / name)) in self._code_files.hashes

    def as_at_home(self, text: str) -> str:
        """A traceback with the driver's paths, so that it reads the same from every node."""
        prefix = self._workspace and self._workspace.prefix
        return text.replace(str(prefix), "") if prefix else text


class _ByValue(cloudpickle.Pickler):  # type: ignore[misc]
    """Pickles what comes from local modules whole, since other nodes cannot import them."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.registered: list[ModuleType] = []

    def reducer_override(self, thing: Any) -> Any:
        if name := global_generator_name(thing):  # A copy would escape our seeding.
            return _global_generator, (name,)
        module = thing if isinstance(thing, ModuleType) else None
        if isinstance(thing, FunctionType | type):
            module = sys.modules.get(thing.__module__)
        if (
            module
            and module.__name__ in sys.modules
            and module.__name__ not in cloudpickle.list_registry_pickle_by_value()
            and is_local(getattr(module, "__file__", None))
        ):
            cloudpickle.register_pickle_by_value(module)
            self.registered.append(module)
        if type(thing) is _CACHE and is_theirs(thing.__module__):
            return _cached, (thing.__wrapped__, thing.cache_parameters())  # Else it goes by name.
        return super().reducer_override(thing)


def _global_generator(name: str) -> Any:
    return vars(np.random.mtrand)["_rand"] if name == "numpy" else vars(random)["_inst"]


def global_generator_name(thing: Any) -> str | None:
    """`from numpy.random import rand` holds such a generator, and so do SciPy's distributions."""
    return next((name for name in ("numpy", "python") if thing is _global_generator(name)), None)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)


def pickled(thing: Any, subject: str) -> bytes:
    file = io.BytesIO()
    pickler = _ByValue(file)
    try:
        pickler.dump(thing)
    except Exception as error:
        raise InputError(
            f"{subject} cannot be pickled, so it cannot reach the workers: {error}. "
            "Open files, locks and connections must be made inside the function."
        ) from None
    finally:
        for module in pickler.registered:
            cloudpickle.unregister_pickle_by_value(module)
    return file.getvalue()
