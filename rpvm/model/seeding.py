"""The global generators, `np.random` and `random`, for a function that draws from them.

Such a function gets them seeded before each call, so that its run can be replayed. Seeding costs
more than a cheap function, and disturbs other threads, so any other function is only watched.
"""

import ctypes
import random
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any, Self

import numpy as np

from rpvm.model.call import Answer, Call

TURNS = threading.RLock()
"""Threads share the generators, so they take turns at seeded calls."""

_SLOW_SECONDS = 1e-3
_put_aside: list[tuple[Any, Any]] = []


def seed_global_generators(seed: int) -> None:
    np.random.seed(seed & 0xFFFFFFFF)
    random.seed(seed)


def seeded(objective: Callable[[Call], Answer], call: Call) -> Answer:
    """For a process of our own, whose generators nobody misses."""
    seed_global_generators(call.seed)
    before = (position := position_reader())()
    answer = objective(call)
    return answer if position() == before else answer._replace(drew=True)


def _states() -> tuple[Any, Any]:
    return np.random.get_state(legacy=False), random.getstate()


@contextmanager
def global_generators_kept(states: tuple[Any, Any] | None = None) -> Iterator[None]:
    """Threads share one stack, so that the last to leave puts back what the first one found."""
    _put_aside.append(states or _states())
    try:
        yield
    finally:
        numpy_state, python_state = _put_aside.pop()
        np.random.set_state(numpy_state)
        random.setstate(python_state)


def position_reader() -> Callable[[], Any]:
    """A function whose result changes with each draw. Asking for the states is far slower.

    It reads each Mersenne Twister's position, and the word of its state that lies beside it.
    """
    bits = np.random.get_bit_generator()  # type: ignore[attr-defined, unused-ignore]
    if type(bits) is not np.random.MT19937 or not _layout_is_known():
        return lambda: repr(_states())
    numpys, pythons = _numpys_words(bits), _pythons_words(vars(random)["_inst"])
    return lambda owner=bits: (numpys.raw, pythons.raw)  # type: ignore[misc]


def _numpys_words(bits: np.random.MT19937) -> Any:
    return (ctypes.c_char * 8).from_address(bits.ctypes.state_address + 4 * 623)


def _pythons_words(generator: random.Random) -> Any:
    return (ctypes.c_char * 8).from_address(id(generator) + object.__basicsize__)


@cache
def _layout_is_known() -> bool:
    bits, generator = np.random.MT19937(0), random.Random(0)
    numpys, pythons = bits.state["state"], generator.getstate()[1]
    expected = np.array([numpys["key"][-1], numpys["pos"], pythons[-1], pythons[0]], np.uint32)
    return bool(_numpys_words(bits).raw + _pythons_words(generator).raw == expected.tobytes())


class Seeding:
    """Makes the calls of one function. On leaving, the caller has its generators as they were.

    In the main thread the first call is seeded, to see whether the function draws. One that begins
    to draw later is called again at that point.
    """

    def __init__(self, always: bool = False) -> None:
        self._main = threading.current_thread() is threading.main_thread()
        self._always = always and self._main
        self.active = self._main
        """Whether the next call is seeded."""
        self.drawn = False
        self.position: Callable[[], Any] = position_reader()
        self._kept: ExitStack | None = None

    def __enter__(self) -> Self:
        self._callers = _states()
        return self

    def __exit__(self, *_: object) -> None:
        if self._kept:
            self._kept.close()
        self._kept = None

    def __call__(self, objective: Callable[[Call], Answer], call: Call) -> Answer:
        if self.active:
            return self._seeded(objective, call)
        before = self.position()
        answer = objective(call)
        return answer if self.position() == before else self.again(objective, call, answer)

    def again(self, objective: Callable[[Call], Answer], call: Call, unseeded: Answer) -> Answer:
        """Somebody drew during this call. If it was another thread, watching tells nothing."""
        if self._main or objective(call).values.tobytes() != unseeded.values.tobytes():
            answer = self._seeded(objective, call)
            if self.drawn:
                return answer
        self.position = lambda: None
        return unseeded

    def begin(self) -> None:
        """From now on, every call is seeded."""
        self.active = self.drawn = True
        self._keep(self._callers)

    def _keep(self, states: tuple[Any, Any] | None) -> None:
        if not self._kept:
            self._kept = ExitStack()
            self._kept.enter_context(global_generators_kept(states))

    def _seeded(self, objective: Callable[[Call], Answer], call: Call) -> Answer:
        with nullcontext() if self._main else TURNS:
            mid_run = not self.active
            self._keep(None)
            seed_global_generators(call.seed)
            before = self.position()
            answer = objective(call)
            self.drawn |= self.position() != before
            if mid_run and self.drawn:  # Its unseeded draws are undone too.
                _put_aside[-1] = self._callers
            # Alone in the process, a slow function is better seeded in vain than called twice.
            cheap_to_seed = answer.seconds > _SLOW_SECONDS and threading.active_count() == 1
            self.active = self.drawn or self._always or cheap_to_seed
            # A normal number that is held over can be drawn without a change of position.
            held_over = self._callers[0]["has_gauss"] or self._callers[1][2] is not None
            if not (self.active or (held_over and self._main)):
                self.__exit__()
        return answer
