"""A hash of what a Python object does or holds, the same in every process.

A pickle's bytes will not do: they hold file names, line numbers and the order of sets.
"""

import dis
import hashlib
from collections.abc import Iterator, Mapping
from functools import cached_property
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from rpvm.usercode.shipment import global_generator_name
from rpvm.usercode.sources import is_theirs

_BOOKKEEPING = {
    *("__dict__", "__weakref__", "__doc__", "__module__", "__firstlineno__", "__slotnames__"),
    *("__annotations__", "__dataclass_fields__", "_abc_impl"),
}


class Digest:
    """Follows a function into its code, its captured values and the globals that it names."""

    def __init__(self, thing: Any) -> None:
        self.imports: set[str] = set()
        """The modules that its functions import when they are called."""
        self._hash = hashlib.sha256()
        self._path: list[int] = []
        self._done: dict[int, tuple[int, Any]] = {}
        self._add(thing)

    def hex(self) -> str:
        return self._hash.hexdigest()

    def _add(self, thing: Any) -> None:
        if thing is None or type(thing) in (bool, int, float, complex, str):
            self._hash.update(f"{thing!r};".encode(errors="backslashreplace"))
        elif isinstance(thing, bytes):
            self._hash.update(b"%d:%b" % (len(thing), thing))
        elif id(thing) in self._done:
            self._hash.update(f"again {self._done[id(thing)][0]};".encode())
        elif id(thing) in self._path:
            self._hash.update(f"back {self._path.index(id(thing))};".encode())
        else:
            self._path.append(id(thing))
            if isinstance(thing, FunctionType | ModuleType | type):
                self._done[id(thing)] = len(self._done), thing
            self._hash.update(f"{type(thing).__name__}(".encode())
            for part in self._parts(thing):
                self._add(part)
            self._hash.update(b")")
            self._path.pop()

    def _parts(self, thing: Any) -> Any:
        if type(thing) in (list, tuple):
            return thing
        if isinstance(thing, set | frozenset):
            return sorted(Digest(member).hex() for member in thing)
        if type(thing) is dict:
            return thing.items()
        if type(thing) is np.ndarray and not thing.dtype.hasobject:
            return str(thing.dtype), thing.shape, thing.tobytes()
        if isinstance(thing, CodeType):
            return self._code_parts(thing)
        if isinstance(thing, FunctionType | ModuleType | type):
            return _definition_parts(thing)
        return _object_parts(thing)

    def _code_parts(self, code: CodeType) -> tuple[Any, ...]:
        module = ""
        for instruction in dis.get_instructions(code):
            if instruction.opname == "IMPORT_NAME":
                self.imports.add(module := instruction.argval)
            elif instruction.opname == "IMPORT_FROM":
                self.imports.add(f"{module}.{instruction.argval}")
        arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        return code.co_code, code.co_consts, code.co_names, arguments


def _definition_parts(thing: FunctionType | ModuleType | type) -> tuple[Any, ...]:
    if isinstance(thing, ModuleType):
        if not is_theirs(thing.__name__):
            return (thing.__name__,)
        return tuple(sorted(item for item in vars(thing).items() if not item[0].startswith("__")))
    made_on_the_spot = isinstance(thing, FunctionType) and "<" in thing.__qualname__
    if not (is_theirs(thing.__module__) or made_on_the_spot):
        return thing.__module__, thing.__qualname__
    if isinstance(thing, type):
        return thing.__bases__, _without_bookkeeping(vars(thing))
    named = {name: thing.__globals__.get(name) for name in sorted(set(_globals(thing.__code__)))}
    captured = [_content(cell) for cell in thing.__closure__ or ()]
    return thing.__code__, thing.__defaults__, thing.__kwdefaults__, captured, named, vars(thing)


def _without_bookkeeping(names: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in names.items() if name not in _BOOKKEEPING}


def _globals(code: CodeType) -> Iterator[str]:
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _globals(constant)


def _content(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _object_parts(thing: Any) -> tuple[Any, ...]:
    if isinstance(thing, MethodType):
        return thing.__func__, thing.__self__
    if isinstance(thing, property):
        return thing.fget, thing.fset
    if isinstance(thing, cached_property):
        return (thing.func,)
    if isinstance(thing, staticmethod | classmethod):
        return (thing.__func__,)
    if name := global_generator_name(thing):  # Its state is set anew for each evaluation.
        return (name,)
    try:
        special = cloudpickle.Pickler.dispatch_table.get(type(thing))
        recipe = special(thing) if special else thing.__reduce_ex__(4)
    except Exception:  # What truly cannot be pickled is refused when it is shipped.
        return ()
    if isinstance(recipe, str):  # A wrapper that pickles by name, such as a cached function.
        return recipe, getattr(thing, "__wrapped__", None)
    return (*recipe[:3], *(list(items or ()) for items in recipe[3:5]))
