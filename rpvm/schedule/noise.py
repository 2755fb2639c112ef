"""Noticing that a model is noisy, from calls at its start that differ in their seeds."""

import math
from collections.abc import Iterable
from functools import partial

import numpy as np

from rpvm.evaluate.evaluator import Asker, answers_to
from rpvm.evaluate.workers import Workers
from rpvm.goal.goal import Goal
from rpvm.methods.streams import Streams
from rpvm.model.call import Answer, Call
from rpvm.study.plan import Workload
from rpvm.study.seeds import run_seeds

_ROUNDING = 1e-9


class NoiseNoticed(Exception):
    """The study is to be planned again, with these instances as noisy."""

    def __init__(self, instances: Iterable[int]) -> None:
        self.instances = sorted(instances)


def start_call(workload: Workload, index: int, repeat: int) -> Call:
    """At the point where a run begins, so that the answer serves it too."""
    instance = workload.instances[index]
    seeds = run_seeds(workload.seed, instance.name, np.array([repeat]))
    shares = Streams(seeds.tolist(), instance.n).generators[0].random(instance.n)
    x = instance.box.true(instance.box.allowed(instance.box.start(instance.x0, shares)))
    if all(starts := [workload.starts_of(instance, setting) for setting in workload.settings]):
        points = starts[0].points if starts[0] else []
        x = np.array(points[repeat % len(points)]) if points else x
    return Call(
        x[None], repeat, to_beat=math.inf if instance.own and instance.own.is_program else None
    )


def differ(answers: list[Answer], goal: Goal) -> bool:
    """Whether a value or a constraint varies by more than sums in another order would."""
    tables = [
        np.column_stack([one.values, *(one.extras or ())[:2], goal.required(one)])
        for one in answers
    ]
    rows = [row for table in tables for row in table if np.isfinite(row).all()]
    if len({len(row) for row in rows}) != 1:
        return False
    return bool((np.ptp(rows, axis=0) > _ROUNDING * np.abs(rows).max(axis=0)).any())


def compare_on_workers(
    workload: Workload, undecided: list[int], workers: Workers
) -> dict[int, tuple[Call, Answer]]:
    """For models too slow to wait for: two calls at once, for the last instance of each entry.

    Returns the first of each pair.
    """
    instances, firsts, noisy = workload.instances, {}, set()
    last = {instances[index].entry: index for index in undecided}.values()
    for needs in {instances[index].needs for index in last}:
        calls = []
        for index in (index for index in last if instances[index].needs == needs):
            terms, call = instances[index].terms(index), start_call(workload, index, 0)
            left = partial(float, instances[index].time_limit or math.inf)
            calls += [
                (Asker(terms._replace(isolated=True), left), call._replace(seed=s)) for s in (1, 2)
            ]
        answers = answers_to(calls, workers)
        for (asker, call), *pair in zip(calls[::2], answers[::2], answers[1::2], strict=True):
            firsts[asker.terms.instance] = call, pair[0]
            instance = instances[asker.terms.instance]
            noisy |= {instance.entry} if differ(pair, instance.goal) else set()
    if noisy:
        raise NoiseNoticed(index for index in undecided if instances[index].entry in noisy)
    return firsts
