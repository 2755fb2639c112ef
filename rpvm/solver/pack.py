"""A pack of runs from start to outcome. `minimize` and studies both come through here."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import psutil

from rpvm.arrays import Floats, Ints
from rpvm.errors import InputError
from rpvm.solver.box import Box
from rpvm.solver.gate import Gate, Limits
from rpvm.solver.methods.method import Method
from rpvm.solver.objective import Objective, Raised, Spread, controlled
from rpvm.solver.options import Options
from rpvm.solver.stops import Stop
from rpvm.solver.streams import Streams

FAR = 1e3
"""An end so many times max(1, |x0|) from the start may lie on an endless slope."""

_OVERFLOWING = 1e150


@dataclass(frozen=True)
class Outcome:
    """Where each run of a pack stands. `fun` is NaN for a run that has found no value."""

    x: Floats
    fun: Floats
    nfev: Ints
    njev: Ints
    nit: Ints
    stop: Ints
    failures: dict[int, Raised]
    history_lengths: Ints
    history_nfev: Ints
    history_fun: Floats


def check_fit(method: Method, box: Box) -> None:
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


class Pack:
    """Runs that differ in their seeds alone. Without x0, each draws its start from the box."""

    def __init__(
        self,
        objective: Objective,
        x0: Floats | None,
        box: Box,
        seeds: Sequence[int],
        limits: Limits,
        spread: Spread = map,
    ) -> None:
        n = len(box.lower)
        self._objective = objective
        self._streams = Streams(seeds, n)
        if x0 is None:
            shares = np.array([generator.random(n) for generator in self._streams.generators])
            starts = box.lower * (1 - shares) + box.upper * shares
        else:
            starts = np.tile(x0, (len(seeds), 1))
        self.gate = Gate(objective, starts, box, seeds, limits, spread)

    def start(self) -> None:
        """Evaluate the starting points."""
        gate = self.gate
        with controlled(self._objective):
            gate.evaluate(gate.running(), gate.x0[:, None])
        if not gate.n:
            gate.finish(gate.running(), Stop.CONVERGED)

    def solve(self, method: Method, options: Options) -> None:
        """Run the method, after `start`."""
        if not self.gate.room.any():
            return
        # Once it has freed a block this large, glibc keeps smaller ones at hand. Otherwise the
        # temporaries of each batch are new pages, which costs a quarter of the time.
        np.empty(2**21)
        # Methods compute with infinite values on purpose. The gate restores the caller's setting.
        with controlled(self._objective), np.errstate(all="ignore"):
            method.solve(self.gate, self._streams, options)
            if not (self.gate.box.finite or method.horizon):
                self._doubt_far_ends()

    def _doubt_far_ends(self) -> None:
        """On an endless slope methods give up, and call that converged. Look twice as far."""
        gate = self.gate
        way = np.where(gate.box.upper - gate.box.lower < np.inf, 0.0, gate.best_x - gate.x0)
        distance = (np.abs(way) / np.maximum(np.abs(gate.x0), 1.0)).max(axis=1)
        gate.stop[(gate.stop == Stop.CONVERGED) & (distance > _OVERFLOWING)] = Stop.UNBOUNDED
        runs = np.flatnonzero((gate.stop == Stop.CONVERGED) & (distance > FAR))
        runs = runs[gate.nfev[runs] < (gate.max_evals or np.inf)]
        before, gate.room[runs] = gate.best_f[runs], 1
        beyond = gate.evaluate(runs, (gate.best_x + way)[runs, None])[:, 0]
        verdict = np.where(beyond < before, Stop.UNBOUNDED, Stop.CONVERGED)
        decided = np.isin(gate.stop[runs], [Stop.FAILED, Stop.TARGET])
        gate.room[runs], gate.stop[runs] = 0, np.where(decided, gate.stop[runs], verdict)

    def outcome(self) -> Outcome:
        """The result if the runs ended now."""
        gate = self.gate
        valued = gate.best_f < np.inf
        fun = np.where(valued, gate.best_f, np.nan)
        from_outside = np.isin(gate.stop, [Stop.FAILED, Stop.INTERRUPTED, Stop.CALLBACK])
        return Outcome(
            gate.whole(gate.best_x.copy()),
            fun,
            gate.nfev.copy(),
            gate.njev.copy(),
            gate.nit.copy(),
            np.where(valued | from_outside, gate.stop, Stop.NO_VALUE),
            dict(gate.failures),
            *gate.history.ending_at(gate.nfev, fun),
        )
