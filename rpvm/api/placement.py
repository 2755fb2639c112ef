"""Where `minimize` and `sample` call the model: here, in a child process, by a map, or on Ray."""

import math
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

from rpvm.api.arguments import Keywords
from rpvm.cluster.choice import many_workers
from rpvm.cluster.connection import chosen_address
from rpvm.errors import InputError
from rpvm.evaluate import isolation
from rpvm.evaluate.evaluator import Asker, Licence, Terms, answers_to
from rpvm.evaluate.isolation import Loadable, OneObjective
from rpvm.evaluate.users_map import Mapped, Submitted, mapped, shared_out, submitted
from rpvm.evaluate.workers import Workers
from rpvm.goal.objective import Objective, thread_pools
from rpvm.model.call import Answer, Call
from rpvm.model.failure import CUT_OFF
from rpvm.model.seeding import Seeding
from rpvm.usercode.collector import Collector
from rpvm.usercode.payload import Payload

_UNFORKABLE = {"jax", "torch", "tensorflow", "cupy", "numba", "polars", "mpi4py"}
_POOLS = ("concurrent.futures", "multiprocessing", "joblib")


def stays_here(workers: Any) -> bool:
    return (
        workers is map or workers is None or (isinstance(workers, Integral) and workers in (0, 1))
    )


def executor_of(workers: Any) -> Executor | None:
    """An asynchronous run needs the executor behind a map, since a map answers in order."""
    if stays_here(workers) or not callable(workers):
        return None
    if isinstance(executor := getattr(workers, "__self__", None), Executor):
        return executor
    raise InputError(
        "asynchronous=True needs each answer as soon as it is ready, and this map gives them in "
        'rounds. Give workers a number, "ray", or the map of a concurrent.futures executor.'
    )


class Placement(NamedTuple):
    terms: Terms
    left: Callable[[], float]
    workers: Workers
    nearby: Workers | None
    """The workers for a lone call, if that is quicker in this process."""

    def answer(self, call: Call) -> Answer:
        """For a call that is no part of the run or the sample."""
        return answers_to([(Asker(self.terms, self.left), call)], self.nearby or self.workers)[0]


def terms_of(keywords: Keywords, workers: Any, guarded: bool) -> Terms:
    """A `guarded` model is called in a child process, unless `workers` is `map` itself."""
    if keywords.eval_timeout and workers is map:
        raise InputError(
            "eval_timeout needs a process that can be ended, and workers=map keeps fun in this one"
        )
    licence = Licence(0, keywords.max_concurrent) if keywords.max_concurrent else None
    isolated = guarded and workers is not map
    return Terms(0, isolated, keywords.eval_timeout, keywords.retries, licence)


@contextmanager
def placed(
    workers: Any,
    objective: Objective,
    seeding: Seeding,
    terms: Terms,
    left: Callable[[], float] = lambda: math.inf,
    executor: Executor | None = None,
) -> Iterator[Placement]:
    using = partial(Placement, terms, left)

    def call_here(call: Call) -> Answer:
        return seeding(objective, call) if left() > 0 else Answer.failed(call, CUT_OFF)

    here = Mapped(partial(map, call_here))
    if not (stays_here(workers) or callable(workers)):
        with _many(workers, objective) as many:
            yield using(many, here if many.driver_has_cpus and not terms.isolated else None)
    elif terms.isolated and (
        (source := _source(objective)).portable or hasattr(os, "fork") or terms.timeout
    ):
        make = partial(isolation.isolated_answer, source, 0, terms.timeout, left)
        each: Workers = Mapped(partial(mapped, workers, make), sys.maxsize)
        each = Submitted(executor, lambda: make) if executor else each
        try:
            yield using(Mapped(partial(map, make)) if stays_here(workers) else each, None)
        finally:
            each.abandon()
            isolation.release(source.key)
    elif stays_here(workers):
        yield using(here, None)
    elif executor:
        each = submitted(executor, objective, seeding)
        try:
            yield using(each, None)
        finally:
            each.abandon()
    else:
        yield using(Mapped(partial(shared_out, workers, objective, seeding), sys.maxsize), here)


def _source(objective: Objective) -> Loadable:
    """A fork has all of this process's state, but libraries with their own threads hang in it."""
    threaded = any(pool["user_api"] == "openmp" for pool in thread_pools().info())
    pooled = any(map(_serves_a_pool, threading.enumerate()))
    if threaded or pooled or _UNFORKABLE & sys.modules.keys() or sys.platform != "linux":
        with suppress(InputError):  # It cannot be pickled.
            return _payload(objective)
    if pooled:
        warnings.warn(
            "fun is called in a fork of this process, where a pool of threads or processes that "
            "has already started would hang. If fun uses one, give workers=map.",
            RuntimeWarning,
            stacklevel=2,
        )
    return OneObjective(objective)


def _serves_a_pool(thread: threading.Thread) -> bool:
    code = getattr(thread, "_target", None) or type(thread)
    return str(getattr(code, "__module__", "")).startswith(_POOLS)


def _payload(objective: Objective) -> Payload[OneObjective]:
    collector = Collector(Path.cwd())
    subject = f"the objective {getattr(objective.fun, '__qualname__', objective.fun)}"
    collector.value(objective, subject)
    collector.data(objective.files)
    return Payload(OneObjective(objective), collector.code_files, subject)


def _many(workers: Any, objective: Objective) -> Any:
    """A number of local workers, -1 for all cores, or "ray" for a cluster."""
    if workers != "ray" and not (isinstance(workers, Integral) and int(workers) >= -1):
        raise InputError(
            f'workers must be a number, -1 for all cores, "ray" or a map, not {workers!r}'
        )
    count = None if workers in ("ray", -1) else int(workers)
    address = chosen_address(None, None) if workers == "ray" else None
    return many_workers(
        _payload(objective), count, address, lambda text: print(text, file=sys.stderr)
    )
