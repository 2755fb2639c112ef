"""Noticing that a model is noisy, from calls at its start that differ in their seeds."""

import math
from collections.abc import Iterable
from functools import partial

import numpy as np

from rpvm.arrays import Floats
from rpvm.evaluate.evaluator import Asker, answers_to
from rpvm.evaluate.workers import Workers
from rpvm.model.call import Answer, Call
from rpvm.study.instances import Instance

_ROUNDING = 1e-9


class NoiseNoticed(Exception):
    """The study is to be planned again, with these instances as noisy."""

    def __init__(self, instances: Iterable[int]) -> None:
        self.instances = sorted(instances)


def start_of(instance: Instance, seed: int) -> Floats:
    shares = np.random.default_rng(seed).random(instance.n)
    return instance.box.allowed(instance.box.start(instance.x0, shares))


def start_call(instance: Instance, seed: int) -> Call:
    return Call(instance.box.true(start_of(instance, seed))[None], seed)


def differ(answers: list[Answer]) -> bool:
    """Whether a value or a constraint varies by more than sums in another group would."""
    tables = [np.column_stack([one.values, *(one.extras or ())[:2]]) for one in answers]
    rows = [row for table in tables for row in table if np.isfinite(row).all()]
    if len({len(row) for row in rows}) != 1:
        return False
    return bool((np.ptp(rows, axis=0) > _ROUNDING * np.abs(rows).max(axis=0)).any())


def compare_on_workers(instances: list[Instance], undecided: list[int], workers: Workers) -> None:
    """For models too slow to wait for: two calls at once, for the last instance of each entry."""
    last = {instances[index].entry: index for index in undecided}
    answers: dict[int, list[Answer]] = {}
    for entry, index in last.items():
        one, call = instances[index], start_call(instances[index], 0)
        asker = Asker(
            one.terms(index)._replace(isolated=True), partial(float, one.time_limit or math.inf)
        )
        calls = [(asker, call._replace(seed=seed)) for seed in (1, 2)]
        answers[entry] = [answer for *_, answer in answers_to(calls, workers)]
    if noisy := [index for index in undecided if differ(answers[instances[index].entry])]:
        raise NoiseNoticed(noisy)
