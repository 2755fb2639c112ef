"""Running collected code in this process, apart from other code that uses the same names."""

import contextlib
import importlib
import sys
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import wraps
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from rpvm.errors import InputError, unknown
from rpvm.model.seeding import global_generators_kept, seed_global_generators
from rpvm.usercode.code_files import CodeFiles, moved
from rpvm.usercode.sources import is_local

_FOLDER = "__rpvm_folder__"


@dataclass(frozen=True)
class Reference:
    """A function by name. It can be resolved inside its workspace."""

    module: str
    name: str

    def resolve(self, own_folder: bool = False) -> Any:
        """A module that changes the working folder is called there, unless calls have their own."""
        found: Any = _imported(self.module)
        folder = None if own_folder else vars(found).get(_FOLDER)
        for part in self.name.split("."):
            if not hasattr(found, part):
                offered = [k for k, v in vars(found).items() if callable(v) and k[0] != "_"]
                raise InputError(f"in {self.module}: {unknown('function', part, offered)}")
            found = getattr(found, part)
        if not callable(found):
            raise InputError(f"{self.name} in {self.module} is not a function")
        return _called_in(folder, found) if folder else found


def _imported(name: str) -> ModuleType:
    """As if it were run with no arguments. Ours are no business of its `parse_args`."""
    if name in sys.modules:
        return sys.modules[name]
    ours, home, sys.argv = sys.argv, Path.cwd(), [f"{name.rpartition('.')[2]}.py"]
    try:
        with contextlib.chdir(home):
            module = importlib.import_module(name)
            if Path.cwd() != home:
                vars(module)[_FOLDER] = Path.cwd()
    finally:
        sys.argv = ours
    return module


def _called_in(folder: Path, function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        with contextlib.chdir(folder):
            return function(*args, **kwargs)

    return call


def resolved(thing: Any, own_folder: bool = False) -> Any:
    return thing.resolve(own_folder) if isinstance(thing, Reference) else thing


class _SnapshotLoader(SourceFileLoader):
    """Compiles the collected text. Cached bytecode can miss an edit made within a second."""

    importing = False

    def __init__(self, name: str, path: str, source: bytes) -> None:
        super().__init__(name, path)
        self._source = source

    def get_code(self, fullname: str) -> CodeType:
        return compile(self._source, self.path, "exec", dont_inherit=True)

    def exec_module(self, module: ModuleType) -> None:
        """Data that a module draws while it is imported must be the same in every process."""
        if _SnapshotLoader.importing:
            super().exec_module(module)
            return
        _SnapshotLoader.importing = True
        try:
            with global_generators_kept():
                seed_global_generators(zlib.crc32(self.name.encode()))
                super().exec_module(module)
        finally:
            _SnapshotLoader.importing = False


class Workspace:
    """While entered, imports find the collected modules, and the working folder is their home."""

    def __init__(self, code_files: CodeFiles, prefix: Path | None) -> None:
        self.prefix = prefix
        self.imported: set[str] = set()
        self._home = moved(code_files.home, prefix)
        self._roots = [str(moved(root, prefix)) for root in code_files.roots]
        self._sources = {
            str(moved(file, prefix)): text for file, text in code_files.contents.items()
        }
        # Packages without an __init__.py have no file, yet they hold on to their submodules.
        self._names = code_files.modules | {name.partition(".")[0] for name in code_files.modules}
        self._modules: dict[str, ModuleType] = {}
        importlib.invalidate_caches()

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        hidden = _take_modules(self._names)
        sys.modules.update(self._modules)
        sys.path[:0] = self._roots
        sys.meta_path.insert(sys.meta_path.index(PathFinder), self)
        try:
            with contextlib.chdir(self._home):
                yield
        finally:
            sys.meta_path.remove(self)
            for root in set(self._roots) & set(sys.path):
                sys.path.remove(root)
            self._modules = _take_modules(self._names)
            sys.modules.update(hidden)

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path)
        if spec is None or not (spec.origin in self._sources or is_local(spec.origin)):
            return None
        file = str(spec.origin)
        source = self._sources[file] if file in self._sources else Path(file).read_bytes()
        spec.loader = _SnapshotLoader(name, file, source)
        self._names.add(name)
        self.imported.add(name)
        return spec


def _take_modules(names: set[str]) -> dict[str, ModuleType]:
    return {name: sys.modules.pop(name) for name in names if name in sys.modules}
