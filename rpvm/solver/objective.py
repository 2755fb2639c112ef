"""Calling a user's function: on copies, in fixed blocks, with its results checked."""

import pickle
import random
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from rpvm.arrays import Floats
from rpvm.errors import InputError

BLOCK_SIZE = 50
_NOT_THEIRS = f"{Path(__file__).parents[1]}/", "<frozen importlib"

Block = tuple[Floats, int]
"""Points (S, n) for one call of the function, and the seed of the global generators for it."""


@dataclass
class Raised:
    """An exception as a value, so that it keeps its place in a batch and can cross processes."""

    error: BaseException
    text: str = ""

    def __post_init__(self) -> None:
        self.text = self.text or describe(self.error)

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            error = pickle.loads(pickle.dumps(self.error))
        except Exception:  # Many exception classes cannot be rebuilt from their arguments.
            error = RuntimeError(f"{type(self.error).__name__}: {self.error}")
        return Raised, (error, self.text)


def describe(error: BaseException) -> str:
    """The traceback without our own frames, unless they are all there is to show."""
    report = traceback.TracebackException.from_exception(error)
    theirs = [frame for frame in report.stack if not frame.filename.startswith(_NOT_THEIRS)]
    if theirs or isinstance(error, InputError):
        report.stack = traceback.StackSummary.from_list(theirs)
    return "".join(report.format()).rstrip()


@dataclass(frozen=True)
class Objective:
    """A function with its calling convention. Called on a `Block`, it gives values or `Raised`."""

    fun: Callable[..., Any]
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = field(default_factory=dict)
    vectorized: bool = False
    jac: Callable[..., Any] | bool | None = None
    block_size: int = BLOCK_SIZE
    threads: int | None = 1

    @property
    def batch_invariant(self) -> bool:
        """Whether points of several runs may share a call, which only our own formulas promise."""
        return getattr(self.fun, "batch_invariant", False) is True and self.jac is not True

    def blocks(self, points: Floats, seed: int) -> list[Block]:
        """Cut a batch by its size alone, since `@` can round differently for another shape."""
        width = self.block_size if self.vectorized else 1
        return [(points[i : i + width], seed + i) for i in range(0, len(points), width)]

    def __call__(self, block: Block, reseed: bool = True) -> Floats | float | Raised:
        try:
            if reseed:
                seed_global_generators(block[1])
            return self._call(block[0])[0]
        except (Exception, SystemExit) as error:
            return Raised(error)

    def with_gradient(self, point: Floats, seed: int) -> tuple[float, Floats] | Raised:
        """The value and the user's gradient at one point."""
        try:
            seed_global_generators(seed)
            value, gradient = self._call(point[None])
            if callable(self.jac):
                gradient = self.jac(point.copy(), *self.args, **self.kwargs)
            return float(np.ravel(value)[0]), _numbers(gradient, len(point), "the gradient")
        except (Exception, SystemExit) as error:
            return Raised(error)

    def _call(self, points: Floats) -> tuple[Floats | float, Any]:
        x = points.T.copy() if self.vectorized else points[0].copy()
        value, gradient = self.fun(x, *self.args, **self.kwargs), None
        if self.jac is True:
            if not isinstance(value, tuple | list) or len(value) != 2:
                raise InputError("with jac=True the objective must return (value, gradient)")
            value, gradient = value
        if self.vectorized:
            subject = f"with vectorized=True and x of shape {x.shape}, the objective's value"
            return _numbers(value, len(points), subject), gradient
        if not isinstance(value, float):
            value = float(_numbers(value, 1, "the objective's value")[0])
        return value, gradient


Spread = Callable[[Objective, list[Block]], Iterable[Floats | float | Raised]]
"""A way to evaluate the blocks of a batch, in order: `map`, or one that shares them out."""


def real_array(value: Any, subject: str, wanted: str = "real numbers") -> Floats:
    """What a user's function returned, as a new array."""
    try:
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(float), np.nan)
        array = np.asarray(value)
        if value is None or array.dtype.kind not in "fiubO":
            raise TypeError
        return array.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{subject} must be {wanted}, not {value!r:.80}") from None


def _numbers(value: Any, count: int, subject: str) -> Floats:
    wanted = "one real number" if count == 1 else f"{count} real numbers"
    array = real_array(value, subject, wanted)
    if array.size != count or array.squeeze().ndim > 1:
        raise InputError(f"{subject} must be {wanted}, but has shape {array.shape}")
    return array.reshape(count)


@contextmanager
def controlled(objective: Objective) -> Iterator[None]:
    """Fix the threads of BLAS, whose rounding depends on them, and spare the global generators.

    Each call of the objective reseeds those, so the caller gets them back as they were.
    """
    if objective.batch_invariant and not objective.jac:
        yield
        return
    with global_generators_kept(), blas_limited(objective.threads):
        yield


def blas_limited(threads: int | None) -> Any:
    return _thread_pools(len(sys.modules)).limit(limits=threads, user_api="blas")


def seed_global_generators(seed: int) -> None:
    np.random.seed(seed & 0xFFFFFFFF)
    random.seed(seed)


@contextmanager
def global_generators_kept() -> Iterator[None]:
    numpy_state, python_state = np.random.get_state(legacy=False), random.getstate()
    try:
        yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)


@lru_cache(maxsize=1)
def _thread_pools(modules_loaded: int) -> Any:
    """Finding the libraries takes milliseconds, and only an import can bring a new one."""
    return ThreadpoolController()
