"""Gathering users' functions and data into one bundle, with a version for each."""

import glob
import hashlib
import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from rpvm.errors import InputError, unknown
from rpvm.solver.objective import describe
from rpvm.usercode.bundle import Bundle, is_data
from rpvm.usercode.digest import Digest
from rpvm.usercode.shipment import pickled
from rpvm.usercode.sources import code_hash, reachable
from rpvm.usercode.workspace import Reference, Workspace


class Collector:
    """A version changes when the behaviour may have. Moving the folder does not change it."""

    def __init__(self, home: Path) -> None:
        self.bundle = Bundle(home)
        self._named: dict[str, tuple[Reference, str]] = {}
        self._files: dict[str, Path] = {}

    def function(self, given: Any, subject: str) -> tuple[Any, str]:
        """A callable, "file.py:name" or "package.module:name": what to ship, and its version."""
        if callable(given):
            name = getattr(given, "__qualname__", type(given).__name__)
            return given, self.value(given, f"{subject} {name}")
        if given not in self._named:
            self._named[given] = self._load(given, subject)
        return self._named[given]

    def value(self, thing: Any, subject: str) -> str:
        """The version of a Python object, which must be one that can be shipped."""
        pickled(thing, subject)
        digest = Digest(thing)
        return _joined([digest.hex(), self._take_modules(digest.imports, [])])

    def data(self, patterns: Iterable[str]) -> str:
        """The version of data files, given as files, folders or patterns."""
        files = sorted({file for pattern in patterns for file in self._matches(pattern)})
        try:
            return _joined(f"{file.name} {self.bundle.add_file(file)}" for file in files)
        except OSError as error:
            raise InputError(f"cannot read data file {error.filename}: {error.strerror}") from None

    def _path(self, text: str) -> Path:
        written = Path(text.strip().replace("\\", "/")).expanduser()
        return Path(os.path.normpath(self.bundle.home / written))

    def _matches(self, pattern: str) -> list[Path]:
        path, home = self._path(pattern), self.bundle.home
        found, base = [path], path
        if not path.exists():
            names = glob.glob(pattern.replace("\\", "/"), root_dir=home, recursive=True)  # noqa: PTH207
            # Up to its first wildcard, a pattern names its folder outright.
            base = self._path(re.split(r"[^/]*[*?[]", pattern.replace("\\", "/"))[0])
            found = [self._path(name) for name in names]
        if not found:
            raise _missing("data file", path)
        return [
            file for place in found for file in (place, *place.rglob("*")) if is_data(file, base)
        ]

    def _load(self, text: str, subject: str) -> tuple[Reference, str]:
        place, _, name = (part.strip() for part in text.rpartition(":"))
        if not place or not all(part.isidentifier() for part in name.split(".")):
            raise InputError(
                f'{subject} {text!r} should read "file.py:function" or "package.module:function"'
            )
        module, roots = self._find(place) if place.endswith(".py") else (place, [])
        roots = list(dict.fromkeys([*roots, self.bundle.home]))
        reference = Reference(module, name)
        trial = Bundle(self.bundle.home, roots, set(reachable([module], roots)))
        workspace = Workspace(trial, None)
        try:
            with workspace.entered():
                reference.resolve()
                # Modules that it reached by changing sys.path, or by computed names.
                roots += [_root_of(name) for name in workspace.imported if name in sys.modules]
                installed = getattr(sys.modules[module], "__file__", None)
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            raise InputError(f"{subject} {text!r} cannot be imported:\n{describe(error)}") from None
        version = self._take_modules({module, *workspace.imported}, roots)
        if module not in self.bundle.modules and installed:
            version += code_hash(Path(installed).read_bytes())
        return reference, _joined([name, version])

    def _find(self, place: str) -> tuple[str, list[Path]]:
        """The module's name, and the folders from which it and its siblings are imported."""
        file = self._path(place)
        if not file.is_file():
            raise _missing("file", file)
        if "." in file.stem:
            raise InputError(f"Python cannot import {file.name}: take the dots out of its name")
        root, parts = file.parent, [file.stem]
        while (root / "__init__.py").exists() and root.name.isidentifier():
            root, parts = root.parent, [root.name, *parts]
        return ".".join(parts), [root, file.parent]

    def _take_modules(self, names: Iterable[str], roots: list[Path]) -> str:
        hashes = []
        for name, (file, root) in sorted(reachable(names, roots).items()):
            if self._files.setdefault(name, file) != file:
                raise InputError(
                    f"{file} and {self._files[name]} are both imported as {name!r}: rename one"
                )
            self.bundle.add_module(name, file, root)
            hashes.append(code_hash(self.bundle.contents[file]))
        return _joined(hashes)


def _root_of(module: str) -> Path:
    file = Path(os.path.normpath(Path(str(sys.modules[module].__file__)).absolute()))
    return file.parents[module.count(".") + (file.stem == "__init__")]


def _missing(kind: str, path: Path) -> InputError:
    if not path.parent.is_dir():
        return InputError(f"{kind} {path} does not exist")
    beside = [entry.name for entry in path.parent.iterdir()][:200]
    return InputError(f"in {path.parent}: {unknown(kind, path.name, beside)}")


def _joined(parts: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()
