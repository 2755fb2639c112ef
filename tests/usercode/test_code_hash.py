"""Users' code has one hash on every Python, and another after any edit that matters."""

import ast
import linecache
import sys
import uuid
from pathlib import Path
from types import ModuleType

import pytest

from rpvm.usercode.digest import Digest
from rpvm.usercode.sources import code_hash, installed_hash

HEADER = """
import abc, collections, contextlib, dataclasses, enum, fractions, functools, math, pathlib, typing
"""
# Each sample defines f, and does something else when its first «text|other text» is swapped.
SAMPLES = {
    "arithmetic": "def f(x): return x[0] ** 2 + «1|1.0»",
    "signed zero": "def f(x): return math.copysign(x, «0.0|-0.0»)",
    "long formula": f"def f(x): return «x|-x»{' + x' * 600}",
    "parameters": "def f(a, /, b, «*|**»c): return c",
    "defaults": "def f(x, a=1, *, b=«2|3»): return x + a + b",
    "unpacking": "def f(x):\n  for a, b in x: (c, d) = «a, b|b, a»\n  return {**c, None: d}",
    "indentation": "def f(x):\n  if x:\n    x += 1\n«  |    »x *= 2\n  return x",
    "slices": "def f(x): return x[«1:|:1»]",
    "matching": "def f(x):\n  match x:\n    case «None|False»: return 1",
    "coroutine": "«async |»def f(x): return x",
    "f-string": """def f(x, w): return f"{x:{w}}" 'a' f"{x:>{w}.{w}f}{x:}{'b'}{x«!r|!s»}" ''""",
    "f-string with =": """def f(x): return f"a{x=}{x = :>5}{x=!s}{«x =|x=»}" """,
    "f-string escapes": r"""def f(x): return f"{{{x:\N{EM DASH}^9}}}\n«a|b»" """,
    "new characters": "C = '\U0001fae8'\ndef f(x): return C + '\U0001fae8\\ud800«é|e»'",
    "comprehension": "C = «1|2»\nc = 0\ndef f(x): return [c * C for c in x], {c for c in x}",
    "closure": "def make(a, b): return lambda x: [a - b for _ in x]\nf = make(«1, 2|2, 1»)",
    "lambdas on a line": "f = [lambda x: x + 1, lambda x: x + 2][«0|1»]",
    "constant lambdas": "f = [lambda: None, lambda: 1][«0|1»]",
    "nested lambdas": "g = lambda: lambda: lambda: 1\nf = g()«|()»",
    "lambda as a default": "g = lambda h=lambda: 1: 2\nf = g«|.__defaults__[0]»",
    "redefinition": "def g(): return 1\nh = g\ndef g(): return 2\nf = «g|h»",
    "inner class": "N: int = «1|2»\ndef f():\n  class A:\n    n: int = N\n  return A",
    "partial": "f = functools.partial(lambda x, c: c, c=«1|2»)",
    "cache": "@functools.cache\ndef g(): return «1|2»\ndef f(x): return g()",
    "context manager": "@contextlib.contextmanager\ndef f(): yield «1|2»",
    "path": "P = pathlib.PurePosixPath('data/«a|b».csv')\nf = lambda: (P, pathlib.Path)",
    "values": "f = fractions.Fraction(1, «2|3»), collections.OrderedDict(a=1), range(3), {1, 'é'}",
    "instance": """
class Base(abc.ABC):
  @abc.abstractmethod
  def __call__(self, x): ...
class Model(Base):
  __slots__ = ("a",)
  size: int = 3
  def __init__(self): super().__init__(); self.a = 1
  def __call__(self, x): return self.b * x
  @property
  def b(self): return self.a + «1|2»
f = Model()""",
    "private name": "class «A|B»:\n  def f(self): return self.__x\nf = «A|B».f",
    "dataclass": """
@dataclasses.dataclass(frozen=True, order=True)
class Model:
  a: float
  b: list = dataclasses.field(default_factory=«list|dict»)
  def __call__(self, x): return self.a * x
f = Model""",
    "dataclass instance": "@dataclasses.dataclass(slots=True)\nclass A:\n  a: int\nf = A(«1|2»)",
    "dataclass order": "@dataclasses.dataclass(kw_only=True)\nclass f: «a: int; b|b: int; a»: int",
    "dataclass field": "@dataclasses.dataclass\nclass f: a: int = dataclasses.field(«|compare=0»)",
    "dataclass method": "@dataclasses.dataclass\nclass f:\n  def __repr__(self): return '«a|b»'",
    "namedtuple": "f = collections.namedtuple('P', '«a b|b a»')(1, 2)",
    "namedtuple defaults": "f = collections.namedtuple('P', 'a')\nf.__new__.__defaults__ = «1|2»,",
    "typed namedtuple": "class f(typing.NamedTuple):\n  a: int = 1\n  def g(self): return «1|2»",
    "enum": "class f(enum.Enum):\n  A = enum.auto()\n  B = [«2|3»]",
    "enum member": "class E(enum.IntEnum):\n  A = 1\n  B = 2\nf = E.«A|B»",
    "enum method": "class f(enum.StrEnum):\n  A = 'a'\n  def g(self): return «1|2»",
    "enum state": "class f(enum.Enum):\n  A = 1\nf.A.n = «1|2»",
    "flags": "class E(enum.Flag, boundary=enum.KEEP): A = 1; B = 2\nf = E(«3|2»)",
    "generic": "T = typing.TypeVar('T')\nclass f(typing.Generic[T]): n = «1|2»",
    "copied docstring": "class A:\n  'a\\n  b'\nf = A()\nf.__doc__, f.n = A.__doc__, «1|2»",
}
# The hashes of each sample as a file and as an object. To change them makes stored runs stale.
PINNED = {
    "arithmetic": ("8009bc28e7", "7f626f2b5a"),
    "signed zero": ("3203ecf9e3", "b2039e5fe8"),
    "long formula": ("fd3fb06fba", "6fda441855"),
    "parameters": ("1c7eb8592e", "3ccb9def2d"),
    "defaults": ("28170bac2d", "b075d1783c"),
    "unpacking": ("887b981c87", "a6282a0510"),
    "indentation": ("9f4cd7b745", "efa3c0efec"),
    "slices": ("b4df0bbb0a", "47f730d8ae"),
    "matching": ("a773687e3e", "dfaab57c59"),
    "coroutine": ("f9e5f1ac43", "34629417c3"),
    "f-string": ("67f09f30d3", "a26516d85e"),
    "f-string with =": ("9b6b981ec2", "8a293dd864"),
    "f-string escapes": ("f5deceeb8b", "e901d108e6"),
    "new characters": ("b1c333ad57", "192e99c368"),
    "comprehension": ("43aa1ce407", "ecb0e41a8b"),
    "closure": ("7e7812fb81", "9c326c9758"),
    "lambdas on a line": ("3d57f003b7", "bfe6688b74"),
    "constant lambdas": ("0ab2aee5ab", "a09132ae01"),
    "nested lambdas": ("f32a315cfe", "f3ee9beb68"),
    "lambda as a default": ("b9fc8d250d", "b1c4f07191"),
    "redefinition": ("3ddb9223a7", "c1e5c1fa66"),
    "inner class": ("d70cc1128c", "2a9740c304"),
    "partial": ("1190c1be66", "7a24ec8d92"),
    "cache": ("c08515a9a9", "62effc29c3"),
    "context manager": ("0b8a3e7f8d", "a456b61ef1"),
    "path": ("07d2373ac4", "3fec823f62"),
    "values": ("9f0db828ef", "8289b7b69a"),
    "instance": ("f1cc5243f6", "b9120c91d8"),
    "private name": ("2c423f3490", "6cff686028"),
    "dataclass": ("36c90c24ae", "82db9c9edd"),
    "dataclass instance": ("748e45d8d3", "98d3bbb84f"),
    "dataclass order": ("1811f657ca", "7b0751dbad"),
    "dataclass field": ("5a30f0603e", "526320eff5"),
    "dataclass method": ("d1e269bd7f", "1fea6ca482"),
    "namedtuple": ("e96d21052c", "22a1167791"),
    "namedtuple defaults": ("47f33ad05a", "498c9e0d7b"),
    "typed namedtuple": ("43d332ddc5", "686ae5c909"),
    "enum": ("477cdb17ed", "d0f439ed7f"),
    "enum member": ("68a2669262", "f10bf8b78c"),
    "enum method": ("29af1db292", "04197c631f"),
    "enum state": ("fdfec1ab47", "ea3f88d516"),
    "flags": ("f1d414f817", "26227c2394"),
    "generic": ("fd2d7e894d", "1532f0f34d"),
    "copied docstring": ("6497dec03b", "3ff5dc4f2b"),
}


def variant(name, index):
    first, *rest = (HEADER + SAMPLES[name]).split("«")
    swaps = (part.split("»") for part in rest)
    return first + "".join(texts.split("|")[index] + after for texts, after in swaps) + "\n"


def imported(folder, source):
    file = folder / f"{uuid.uuid4().hex}.py"
    file.write_text(source, encoding="utf-8")
    scope = {"__name__": "__main__"}
    exec(compile(source, str(file), "exec"), scope)
    return scope["f"], file


def hashes(folder, source):
    return code_hash(source.encode())[:10], Digest(imported(folder, source)[0]).hex()[:10]


@pytest.mark.parametrize("name", SAMPLES)
def test_hashes_are_the_same_on_every_python(tmp_path, name):
    assert hashes(tmp_path, variant(name, 0)) == PINNED[name]


@pytest.mark.parametrize("name", SAMPLES)
def test_an_edit_changes_both_hashes(tmp_path, name):
    assert not set(hashes(tmp_path, variant(name, 0))) & set(hashes(tmp_path, variant(name, 1)))


def test_an_integer_may_be_too_long_to_print():
    assert code_hash(b"N = 0x" + b"f" * 4000) != code_hash(b"N = 0x" + b"e" * 4000)


def test_comments_docstrings_and_layout_change_neither_hash(tmp_path):
    plain = "def f(x):\n  async def g(): pass\n  return g, x + 16, 'ab'"
    dressed = (
        '"Doc."\n\ndef f(\n  x,\n):\n    "Doc."\n    async def g():\n        "Doc."\n'
        '    return (g,  # Why.\n        (x) + 0x10, u"a" "b")'
    )
    assert hashes(tmp_path, plain) == hashes(tmp_path, dressed)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("def f(x): return x + 1", "def f(x): return x + 2"),
        ("def f(x): return 1", "def f(x): return 1.0"),
        ("def f(x=1): return x", "def f(x=2): return x"),
        ("def f(*x): return x", "def f(**x): return x"),
        ("def f(x): return lambda: 1", "def f(x): return lambda: 2"),
        ("f, g = lambda: 1, lambda: 2", "f, g = lambda: 2, lambda: 1"),
    ],
)
def test_a_file_edited_after_import_does_not_speak_for_the_running_code(tmp_path, one, other):
    running, file = imported(tmp_path, one)
    file.write_text(other)
    assert Digest(running).hex() != Digest(imported(tmp_path, other)[0]).hex()


@pytest.mark.parametrize("spoil", [Path.unlink, lambda file: file.write_text("def f(")])
def test_functions_whose_source_is_lost_are_still_told_apart(tmp_path, spoil):
    (one, file), (two, other) = (imported(tmp_path, f"def f(): return {n}") for n in (1, 2))
    spoil(file)
    spoil(other)
    assert Digest(one).hex() != Digest(two).hex()


def test_a_comment_added_after_import_changes_nothing(tmp_path):
    source = "def f(x):\n  return [v + 1 for v in x]\n"
    running, file = imported(tmp_path, source)
    file.write_text("# Why.\n" + source)
    assert Digest(running).hex() == Digest(imported(tmp_path, source)[0]).hex()


def test_a_reloaded_file_is_read_again(tmp_path):
    before, file = imported(tmp_path, "def f(x): return 1")
    Digest(before)
    file.write_text(source := "def f(x): return 22")
    exec(compile(source, str(file), "exec"), scope := {"__name__": "__main__"})
    assert Digest(scope["f"]).hex() == Digest(imported(tmp_path, source)[0]).hex()


def test_a_notebook_cell_hashes_as_a_file_does(tmp_path, monkeypatch):
    source = "import math\ndef f(x): return math.sin(x)\n"
    monkeypatch.setitem(linecache.cache, "<cell>", (0, None, source.splitlines(True), "<cell>"))
    scope = {"__name__": "__main__"}
    for statement in ast.parse(source).body:
        exec(compile(ast.Module([statement], []), "<cell>", "exec"), scope)
    assert Digest(scope["f"]).hex() == Digest(imported(tmp_path, source)[0]).hex()


def test_imports_inside_a_function_are_found(tmp_path):
    function, _ = imported(tmp_path, "def f():\n  import a\n  def g():\n    from b import c")
    assert Digest(function).imports == Digest(function).imports == {"a", "b", "b.c"}


def test_a_package_is_known_by_its_code_and_not_by_its_build(tmp_path, monkeypatch):
    package = ModuleType("scipy")
    package.__path__ = [str(tmp_path)]
    monkeypatch.setitem(sys.modules, "scipy", package)
    versions = []
    for code, python in [("N = 1", "3.11"), ("N = 1", "3.12"), ("N = 2", "3.12")]:
        (tmp_path / "core.py").write_text(code)
        (tmp_path / "__config__.py").write_text(f"PYTHON = {python!r}")
        versions.append(installed_hash("scipy.core"))
    assert versions[0] == versions[1] != versions[2]
