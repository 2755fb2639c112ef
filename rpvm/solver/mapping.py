"""Sharing out a batch through a user's map, with the results of a serial run."""

import os
import random
import threading
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from rpvm.arrays import Floats
from rpvm.errors import InputError
from rpvm.solver.objective import Block, Objective, Raised, blas_limited, seed_global_generators

Answer = Floats | float | Raised

_GLOBAL_GENERATORS = threading.RLock()


class UsersMap:
    """A `Spread` over threads or processes.

    Threads share the global generators. They run side by side until the objective is seen to draw
    from those, and from then on take turns, each reseeding first.
    """

    def __init__(self, users_map: Callable[..., Iterable[Answer]]) -> None:
        self._map, self._draws = users_map, False

    def __call__(self, objective: Objective, blocks: list[Block]) -> Iterator[Answer]:
        if len(blocks) == 1:
            seed_global_generators(blocks[0][1])
            before = _fingerprint()
            answer = objective(blocks[0], reseed=False)
            self._draws |= _fingerprint() != before
            yield answer
            return
        before = _fingerprint()
        answers = self._shared_out(objective, blocks)
        if not self._draws and _fingerprint() != before:
            self._draws = True
            answers = self._shared_out(objective, blocks)
        for block, answer in zip(blocks, answers, strict=True):
            # An exception from another process has lost its traceback, and perhaps its class.
            copied = isinstance(answer, Raised) and answer.error.__traceback__ is None
            yield here if copied and isinstance(here := objective(block), Raised) else answer

    def _shared_out(self, objective: Objective, blocks: list[Block]) -> list[Answer]:
        answers = list(self._map(partial(_answer, objective, os.getpid(), self._draws), blocks))
        if len(answers) != len(blocks):
            raise InputError(
                f"workers must act like map, but gave {len(answers)} results, not {len(blocks)}"
            )
        return answers


def _answer(objective: Objective, home: int, draws: bool, block: Block) -> Answer:
    if os.getpid() != home:
        with _GLOBAL_GENERATORS, blas_limited(objective.threads):
            return objective(block)
    if not draws:
        return objective(block, reseed=False)
    with _GLOBAL_GENERATORS:
        return objective(block)


def _fingerprint() -> tuple[Any, ...]:
    with np.printoptions(threshold=4):  # The ends of the key and the position tell enough.
        return repr(np.random.get_state(legacy=False)), random.getstate()
