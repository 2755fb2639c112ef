"""Gathering users' functions and data into one `CodeFiles`, with a version for each."""

import hashlib
import os
import sys
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from rpvm.errors import InputError
from rpvm.model.failure import describe
from rpvm.usercode.code_files import CodeFiles
from rpvm.usercode.digest import Digest
from rpvm.usercode.files import matching, missing, path_from, relative
from rpvm.usercode.payload import pickled
from rpvm.usercode.sources import code_hash, installed_hash, is_local, is_theirs, reachable
from rpvm.usercode.workspace import Reference, Workspace


class Collector:
    """A version changes when the behaviour may have. Moving the folder does not change it."""

    def __init__(self, home: Path, stays_here: bool = False) -> None:
        self.code_files, self._stays_here = CodeFiles(home), stays_here
        self.unpicklable: list[str] = []
        """A note on each function that is taken only since it stays in this process."""
        self.loaded: dict[str, Any] = {}
        """The functions that were given by name, for a look at their signatures."""
        self._imported: set[str] = set()
        self._named: dict[str, tuple[Reference, str]] = {}
        self._files: dict[str, Path] = {}

    def function(self, given: Any, subject: str) -> tuple[Any, str]:
        """A callable, "file.py:name" or "package.module:name": what to ship, and its version."""
        if callable(given):
            name = getattr(given, "__qualname__", type(given).__name__)
            module = getattr(given, "__module__", None)
            self._imported.add(module or "")
            package = "" if is_theirs(module) else installed_hash(str(module))
            try:
                return given, self.value(given, f"{subject} {name}") + package
            except InputError as error:
                if not self._stays_here:
                    raise InputError(
                        f"{error} Or keep it in this process, with workers=0."
                    ) from None
                self.unpicklable.append(
                    f"{subject.capitalize()} {name} cannot be pickled, so a change to it cannot be "
                    "seen. Its runs are made anew each time."
                )
                return given, uuid.uuid4().hex
        if given not in self._named:
            self._named[given] = self._load(given, subject)
        return self._named[given]

    def value(self, thing: Any, subject: str) -> str:
        """The version of a Python object, which must be one that can be shipped."""
        pickled(thing, subject)
        digest = Digest(thing)
        self._imported |= digest.modules
        return _joined([digest.hex(), self._take_modules(digest.imports, [])])

    def data(self, patterns: Iterable[str], copied_in: bool = True) -> str:
        """The version of data files, given as files, folders or patterns."""
        home = self.code_files.home
        try:
            names = {
                file: str(file) if Path(pattern).is_absolute() else relative(file, home)
                for pattern in patterns
                for file in matching(pattern, home)
            }
            self.code_files.folders |= (empty := {file for file in names if file.is_dir()})
            names = {file: name for file, name in names.items() if file not in empty}
            if not copied_in:
                self.code_files.absolute |= {file for file in names if names[file] == str(file)}
            return _joined(
                f"{names[file]} {self.code_files.add_file(file)}" for file in sorted(names)
            )
        except OSError as error:
            raise InputError(f"cannot read data file {error.filename}: {error.strerror}") from None

    def packages(self) -> set[str]:
        """The top-level modules that the users' code imports or refers to, without their own."""
        tops = {name.partition(".")[0] for name in self._imported if isinstance(name, str) and name}
        tops -= {name.partition(".")[0] for name in self.code_files.modules}
        return {top for top in tops if not (top in sys.modules and is_theirs(top))}

    def _load(self, text: str, subject: str) -> tuple[Reference, str]:
        place, _, name = (part.strip() for part in text.rpartition(":"))
        words = name.split(".") + ([] if place.endswith(".py") else place.split("."))
        if not all(map(str.isidentifier, words)) or place.endswith(".ipynb"):
            raise InputError(
                f'{subject} {text!r} should read "file.py:function" or "package.module:function"'
            )
        module, roots = self._find(place) if place.endswith(".py") else (place, [])
        roots = list(dict.fromkeys([*roots, self.code_files.home]))
        reference = Reference(module, name)
        trial = CodeFiles(self.code_files.home, roots, set(reachable([module], roots)))
        workspace = Workspace(trial, None)
        try:
            with workspace.entered():
                searched = list(sys.path)
                self.loaded[text] = reference.resolve()
                roots += _added_folders(searched)
                # Modules that it reached by changing sys.path, or by computed names.
                roots += [_root_of(name) for name in workspace.imported if name in sys.modules]
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            raise InputError(f"{subject} {text!r} cannot be imported:\n{describe(error)}") from None
        version = self._take_modules({module, *workspace.imported}, roots)
        if module not in self.code_files.modules:
            version += installed_hash(module)
        return reference, _joined([name, version])

    def _find(self, place: str) -> tuple[str, list[Path]]:
        """The module's name, and the folders from which it and its siblings are imported."""
        file = path_from(self.code_files.home, place)
        if not file.is_file():
            raise missing("file", file)
        if "." in file.stem:
            raise InputError(f"Python cannot import {file.name}: take the dots out of its name")
        root, parts = file.parent, [file.stem]
        while (root / "__init__.py").exists() and root.name.isidentifier():
            root, parts = root.parent, [root.name, *parts]
        if (file.with_suffix("") / "__init__.py").exists() or parts[0] in sys.builtin_module_names:
            raise InputError(f"Python imports another module as {file.stem!r}: rename {file.name}")
        beside_target = [file.resolve().parent] if file.is_symlink() else []
        return ".".join(parts), [root, file.parent, *beside_target]

    def _take_modules(self, names: Iterable[str], roots: list[Path]) -> str:
        hashes = []
        for name, (file, root) in sorted(reachable(names, roots, self._imported).items()):
            if self._files.setdefault(name, file) != file:
                raise InputError(
                    f"{file} and {self._files[name]} are both imported as {name!r}: rename one"
                )
            self.code_files.add_module(name, file, root)
            hashes.append(code_hash(self.code_files.contents[file]))
        return _joined(hashes)


def _added_folders(searched: list[str]) -> list[Path]:
    """The user's folders that have joined sys.path."""
    added = [path_from(Path.cwd(), str(entry)) for entry in sys.path if entry not in searched]
    return [folder for folder in added if is_local(str(folder / "any.py"))]


def _root_of(module: str) -> Path:
    file = Path(os.path.normpath(Path(str(sys.modules[module].__file__)).absolute()))
    return file.parents[module.count(".") + (file.stem == "__init__")]


def _joined(parts: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()
