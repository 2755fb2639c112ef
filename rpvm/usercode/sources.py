"""Source files: which are the user's own, what they import, and a hash of what they do."""

import ast
import hashlib
import importlib.util
import pkgutil
import sys
import sysconfig
import warnings
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path

from rpvm.usercode.trees import tree_hash

_STANDARD = Path(sysconfig.get_path("stdlib")).resolve()
_NOT_THEIRS = (Path(__file__).resolve().parents[1], _STANDARD)
_INSTALLED = {"site-packages", "dist-packages"}


def is_local(file: object) -> bool:
    """Whether this is a source file that the user can edit, and that other nodes may lack."""
    if not isinstance(file, str) or not file.endswith(".py"):
        return False
    path = Path(file).resolve()
    installed = _INSTALLED & set(path.parts)
    return not installed and not any(map(path.is_relative_to, _NOT_THEIRS))


@cache
def is_standard(file: str) -> bool:
    """Whether this is a source file of Python's own library."""
    path = Path(file)
    if not path.is_absolute() or _INSTALLED & set(path.parts):
        return False
    return path.resolve().is_relative_to(_STANDARD)


def is_theirs(module_name: str | None) -> bool:
    """Whether a module is a script, a notebook or a local file, and not an installed one."""
    module = sys.modules.get(module_name or "")
    if module is None or module_name == "__main__":
        return True
    return is_local(getattr(module, "__file__", None))


def code_hash(source: bytes) -> str:
    """A hash that comments, docstrings, layout and the version of Python do not change."""
    tree = _parsed(source)
    return tree_hash(tree) if tree else hashlib.sha256(source).hexdigest()


def installed_hash(module_name: str) -> str:
    """A hash of the Python files of the installed package that holds a loaded module."""
    name = module_name.partition(".")[0]
    if name == "rpvm" or name in sys.stdlib_module_names:
        return ""
    top = sys.modules.get(name)
    files = [file for folder in getattr(top, "__path__", ()) for file in Path(folder).rglob("*.py")]
    if own := getattr(top, "__file__", None):
        files.append(Path(own))
    if name in ("numpy", "scipy"):  # Their notes and tools for building differ by Python.
        files = [file for file in files if not _is_about_building(file)]
    digest = hashlib.sha256()
    for file in sorted(set(files)):
        digest.update(file.read_bytes())
    return digest.hexdigest()


def _is_about_building(file: Path) -> bool:
    return file.name == "__config__.py" or "/numpy/distutils/" in file.as_posix()


def _parsed(source: bytes) -> ast.Module | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source)
    except (SyntaxError, ValueError):  # Importing the file reports this better.
        return None


def reachable(
    modules: Iterable[str], roots: list[Path], others: set[str] | None = None
) -> dict[str, tuple[Path, Path]]:
    """The local modules that these may import, inside functions too: name → (file, its root).

    The names of the rest join `others`.
    """
    found: dict[str, tuple[Path, Path]] = {}
    waiting, seen = list(modules), set()
    while waiting:
        name = waiting.pop()
        if not name or name in seen:
            continue
        seen.add(name)
        if name.endswith("*"):
            waiting.extend(_starting_with(name[:-1], roots))
            continue
        waiting.append(name.rpartition(".")[0])
        if place := _locate(name, roots):
            found[name] = place
            package = name if place[0].stem == "__init__" else name.rpartition(".")[0]
            waiting.extend(_imports(place[0].read_bytes(), package))
    if others is not None:
        others |= seen - {*found}
    return found


def _starting_with(prefix: str, roots: list[Path]) -> Iterator[str]:
    """The modules that a computed name, such as f"models.{name}", may stand for."""
    package, dot, start = prefix.rpartition(".")
    for root in [*roots, *(_roots_on_path(prefix.partition(".")[0]) if package else [])]:
        for found in pkgutil.iter_modules([str(root.joinpath(*package.split(".")))]):
            if found.name.startswith(start):
                yield f"{package}{dot}{found.name}"


def _locate(name: str, roots: list[Path]) -> tuple[Path, Path] | None:
    parts = name.split(".")
    if parts[0] in sys.builtin_module_names or not all(parts):
        return None
    for root in [*roots, *_roots_on_path(parts[0])]:
        base = root.joinpath(*parts)
        for file in (base / "__init__.py", base.with_name(f"{base.name}.py")):
            if file.is_file():
                return (file, root) if root in roots or is_local(str(file)) else None
    return None


def _roots_on_path(top: str) -> list[Path]:
    try:
        spec = importlib.util.find_spec(top)
    except (ImportError, ValueError):
        return []
    if spec is None:
        return []
    places = spec.submodule_search_locations or ([str(spec.origin)] if spec.has_location else [])
    return [Path(str(place)).absolute().parent for place in places]


def _imports(source: bytes, package: str) -> Iterator[str]:
    tree = _parsed(source)
    for node in ast.walk(tree) if tree else ():
        match node:
            case ast.Import(names=names):
                yield from (alias.name for alias in names)
            case ast.ImportFrom(module=module, names=names, level=level):
                above = package.rsplit(".", level - 1)[0] if level else ""
                base = ".".join(filter(None, [above, module]))
                yield base
                yield from (f"{base}.{alias.name}" for alias in names if alias.name != "*")
            case ast.Call(
                func=ast.Attribute(attr="import_module") | ast.Name(id="import_module"),
                args=[given, *_],
            ):
                yield _module_pattern(given, package)


def _module_pattern(given: ast.expr, package: str) -> str:
    """The name that `import_module` gets, with * for its computed end. Empty if all is computed."""
    match given:
        case ast.Constant(value=str(name)):
            return package + name if name.startswith(".") else name
        case ast.JoinedStr(values=[start, *_]) | ast.BinOp(left=start, op=ast.Add()):
            known = _module_pattern(start, package).rstrip("*")
            return known and f"{known}*"
    return ""
