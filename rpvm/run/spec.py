"""The specification of a run, or of a pack of runs that differ in their seeds alone."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import psutil

from rpvm.arrays import Floats
from rpvm.errors import InputError
from rpvm.goal.constraints import Rules
from rpvm.goal.goal import Goal
from rpvm.goal.loss import Loss
from rpvm.methods.options import Options
from rpvm.methods.protocol import Known, Limits, Method
from rpvm.model.box import Box


@dataclass(frozen=True)
class RunSpec:
    """With the model's answers, it decides all that the runs do."""

    method: Method
    options: Options
    x0: Floats | None
    """Without it, or where it is NaN, each run draws its start from the box."""
    box: Box
    seeds: Sequence[int]
    limits: Limits = field(default_factory=Limits)
    rules: Rules = field(default_factory=Rules)
    has_gradient: bool = False
    skips: bool = False
    """Whether a run goes on after a call has failed."""
    loss: Loss | None = None
    noisy: bool = False
    levels: Floats | None = field(default_factory=lambda: np.empty(0))
    """Values at which a run's history must stay exact. None keeps all of it."""
    near_minimum: tuple[float, float] | None = None
    """f* and a tolerance, which make the target closer where f is small throughout."""
    known: Known | None = None
    shared: bool = False
    """Whether one loop serves several runs or horizons, which it cannot under constraints."""
    goal: Goal = field(default_factory=Goal)
    length: int = 0
    """How many residuals and constraints the model is known to give. Fewer are a failure."""

    @property
    def target(self) -> float | None:
        """`f_target`, as the method sees it."""
        target = self.limits.f_target
        return None if target is None else float(self.goal.to_search_scale(self.goal.sign * target))


def check_method(method: Method, box: Box) -> None:
    """Refuse at once what the method cannot do, or what this machine cannot hold."""
    if method.needs_box and not (box.upper / 2 - box.lower / 2 < 1e300).all():
        raise InputError(f"method {method.name!r} needs finite bounds on every variable")
    n = len(box.lower)
    needed, present = 8 * method.matrices * n * n, psutil.virtual_memory().total
    if needed > present:
        raise InputError(
            f"method {method.name!r} needs {needed / 2**30:,.0f} GiB of memory for {n:,} "
            f"variables, and this machine has {present / 2**30:,.0f} GiB"
        )
