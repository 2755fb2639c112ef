"""A hash of what a Python object does or holds, the same in every process and Python.

A pickle's bytes will not do: they hold file names, line numbers and the order of sets.
"""

import dis
import hashlib
from enum import Enum, EnumType
from functools import cached_property, lru_cache
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import numpy as np

from rpvm.usercode.payload import global_generator_name
from rpvm.usercode.sources import is_standard, is_theirs
from rpvm.usercode.trees import codes_in, function_hash

_BOOKKEEPING = {
    *("__dict__", "__weakref__", "__doc__", "__module__", "__firstlineno__", "__slotnames__"),
    *("__annotations__", "__dataclass_fields__", "_abc_impl", "__static_attributes__"),
    *("__annotate_func__", "__annotations_cache__", "__classdictcell__", "__dataclass_params__"),
}
_ENUM_BOOKKEEPING = {
    *("_member_names_", "_member_map_", "_value2member_map_", "_use_args_", "_value_repr_"),
    *("_hashable_values_", "_unhashable_values_", "_unhashable_values_map_", "_new_member_"),
    *("_flag_mask_", "_singles_mask_", "_all_bits_", "_inverted_", "_generate_next_value_"),
    *("_sort_order_", "__objclass__"),
}
_DATACLASS_OPTIONS = ("init", "repr", "eq", "order", "unsafe_hash", "frozen")
_FIELD_OPTIONS = (
    *("name", "default", "default_factory", "init", "repr", "hash", "compare", "kw_only"),
    *("metadata", "_field_type"),
)
_MOVED = {"pathlib._local": "pathlib", "_collections": "collections"}


class Digest:
    """Follows a function into its code, its captured values and the globals that it names."""

    def __init__(self, thing: Any) -> None:
        self.imports: set[str] = set()
        """The modules that its functions import when they are called."""
        self.modules: set[str] = set()
        """Those of the functions, classes and modules that it refers to."""
        self._hash = hashlib.sha256()
        self._path: list[int] = []
        self._done: dict[int, tuple[int, Any]] = {}
        self._add(thing)

    def hex(self) -> str:
        return self._hash.hexdigest()

    def _add(self, thing: Any) -> None:
        if thing is None or type(thing) in (bool, int, float, complex, str):
            self._hash.update(f"{thing!a};".encode())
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
            facts = _facts(thing, thing.co_filename)
            self.imports |= facts.imports
            return (facts.source_hash,) if facts.source_hash else _bytecode_parts(thing)
        if isinstance(thing, FunctionType | ModuleType | type):
            self.modules.add(thing.__name__ if isinstance(thing, ModuleType) else thing.__module__)
            return _definition_parts(thing)
        return _object_parts(thing)


class _Facts(NamedTuple):
    source_hash: str | None
    imports: set[str]
    globals: list[str]


@lru_cache(maxsize=4096)
def _facts(code: CodeType, _file: str) -> _Facts:
    """The file is in the cache's key because code objects compare equal without it."""
    imports, names, module = set(), set(), ""
    for inner in codes_in(code):
        for instruction in dis.get_instructions(inner):
            if instruction.opname == "IMPORT_NAME":
                imports.add(module := instruction.argval)
            elif instruction.opname == "IMPORT_FROM":
                imports.add(f"{module}.{instruction.argval}")
            elif instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"):
                names.add(instruction.argval)
    # Up to Python 3.13 a class body with annotations loads this name, but means its own.
    return _Facts(function_hash(code), imports, sorted(names - {"__annotations__"}))


def _bytecode_parts(code: CodeType) -> tuple[Any, ...]:
    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    return code.co_code, code.co_exceptiontable, code.co_consts, code.co_names, arguments


def _definition_parts(thing: FunctionType | ModuleType | type) -> tuple[Any, ...]:
    if isinstance(thing, ModuleType):
        if not is_theirs(thing.__name__):
            return (thing.__name__,)
        return tuple(sorted(item for item in vars(thing).items() if not item[0].startswith("__")))
    made_on_the_spot = isinstance(thing, FunctionType) and "<" in thing.__qualname__
    if not (is_theirs(thing.__module__) or made_on_the_spot):
        return _MOVED.get(thing.__module__, thing.__module__), thing.__qualname__
    return _class_parts(thing) if isinstance(thing, type) else _function_parts(thing)


def _function_parts(function: FunctionType) -> tuple[Any, ...]:
    code, scope = function.__code__, function.__globals__
    captured = dict(zip(code.co_freevars, map(_content, function.__closure__ or ()), strict=True))
    held = function.__defaults__, function.__kwdefaults__, captured, vars(function)
    if is_standard(code.co_filename):  # A wrapper, such as contextmanager's.
        return scope.get("__name__"), code.co_qualname, *held
    names = _facts(code, code.co_filename).globals
    return code, {name: scope[name] for name in names if name in scope}, *held


def _class_parts(kind: type) -> tuple[Any, ...]:
    """What Python generates for a class differs by version, so its recipe stands in for it."""
    own, skipped = vars(kind), set(_BOOKKEEPING)
    recipe: list[Any] = []
    if isinstance(kind, EnumType):
        recipe.append(list(kind.__members__.items()))
        skipped |= {*_ENUM_BOOKKEEPING, *kind.__members__}
    if "__dataclass_params__" in own:
        recipe.append([getattr(own["__dataclass_params__"], name) for name in _DATACLASS_OPTIONS])
        for field in own["__dataclass_fields__"].values():
            recipe.append([getattr(field, name) for name in _FIELD_OPTIONS])
    if own.get("__orig_bases__") == (NamedTuple,):
        skipped.add("__orig_bases__")
    if getattr(own.get("__replace__"), "__module__", None) in ("collections", "dataclasses"):
        skipped.add("__replace__")
    # Special names are added in no fixed order. The order of the others may matter to the user.
    names = sorted(
        own, key=lambda name: name if name.startswith("_") and name.endswith("_") else ""
    )
    return (
        kind.__bases__,
        recipe,
        {name: _member(own[name]) for name in names if name not in skipped},
    )


def _member(member: Any) -> Any:
    """Of a method that dataclass or namedtuple wrote, only the defaults can have been changed."""
    method = member.__func__ if isinstance(member, staticmethod) else member
    if isinstance(method, FunctionType) and is_standard(method.__code__.co_filename):
        method = getattr(method, "__wrapped__", None)  # __repr__ is guarded against recursion.
    if isinstance(method, FunctionType) and (
        method.__code__.co_qualname.startswith("__create_fn__.")
        or method.__globals__.keys() == {"_tuple_new", "__builtins__", "__name__"}
    ):
        return method.__name__, method.__defaults__, method.__kwdefaults__
    return member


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
    if isinstance(thing, PurePath) and type(thing).__module__.startswith("pathlib"):
        return type(thing), str(thing)
    if isinstance(thing, Enum):
        held = {name: value for name, value in vars(thing).items() if name not in _ENUM_BOOKKEEPING}
        return type(thing), sorted(held.items()), getattr(thing, "__getnewargs__", tuple)()
    if isinstance(thing, TypeVar):  # Its pickle holds a random number.
        return thing.__name__, thing.__bound__, thing.__constraints__
    if name := global_generator_name(thing):  # Its state is set anew for each evaluation.
        return (name,)
    return _pickle_parts(thing)


def _pickle_parts(thing: Any) -> tuple[Any, ...]:
    try:
        special = cloudpickle.Pickler.dispatch_table.get(type(thing))
        recipe = special(thing) if special else thing.__reduce_ex__(4)
    except Exception:  # What truly cannot be pickled is refused when it is shipped.
        return ()
    if isinstance(recipe, str):  # A wrapper that pickles by name, such as a cached function.
        return recipe, getattr(thing, "__wrapped__", None)
    state = recipe[2] if len(recipe) > 2 else None
    if type(state) is dict and "__doc__" in state:  # Python 3.13 takes out its indentation.
        state = state | {"__doc__": None}
    return (*recipe[:2], state, *(list(items or ()) for items in recipe[3:5]))
