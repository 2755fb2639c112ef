"""How a search begins: a point with a value, the variables' units, and the first descent."""

import math

import numpy as np

from rpvm.methods.adaptive.chain import Chain
from rpvm.methods.adaptive.findings import Findings
from rpvm.methods.adaptive.view import Account, View
from rpvm.methods.protocol import Asking, Detail
from rpvm.methods.stops import Stop

FIRST_STEP = 0.38
"""In units."""


class Opening:
    def __init__(self, findings: Findings, patience: float, one_descent: bool) -> None:
        """It looks for a value with up to `patience` evaluations."""
        self._findings, self._patience, self._one_descent = findings, patience, one_descent
        self.descending = self.done = False

    def steps(self) -> Asking[None]:
        view, start = self._findings.view, None
        # With many workers the start shares a round with its differences.
        if view.batch == 1 or self._findings.preferred.loose:
            start = yield from _at_start(view)
        if start and start.value == math.inf:
            yield from self._look_around()
        if not self._findings.verdict:
            yield from self._descend(start)
        if view.lost and not self._findings.verdict:
            yield from self._look_around()
            if not self._findings.verdict:
                yield from self._descend(None)
        self.done = True

    def _descend(self, start: Detail | None) -> Asking[None]:
        findings, units = self._findings, self._findings.preferred
        findings.high = findings.view.best_value
        yield from units.leave_plateaus()
        if not findings.view.has_parts:  # The parts' slopes tell the variables' scales.
            yield from units.measure()
        view = units.view.fork(Account())
        informed = self._one_descent or view.has_parts or view.pack.known
        if not (informed or units.loose or view.batch > 1):
            # A random start lies far from most of the box, and its middle does not.
            steps = 0.1 * view.random.standard_normal((4, view.n))
            yield from view.values(view.box.lower + (0.5 + steps) * units.lengths)
        x = view.best_x if view.has_parts else view.mirror.source(view.best_x)
        if not view.has_parts and view.nfev and np.array_equal(x, view.best_x):
            start = Detail(view.best_value)
        elif not (view.has_parts and start and start.value == view.best_value):
            start = None
        chain, self.descending = Chain(view, x, FIRST_STEP * units.lengths, start, 1.0), True
        yield from findings.descend(chain, start=object())

    def _look_around(self) -> Asking[None]:
        """Look ever nearer and farther for a point at which f has a value, or another one."""
        findings, run = self._findings, self._findings.view
        level, count = run.best_value, max(20, run.batch)
        while run.lost if level < math.inf else run.best_value == math.inf:
            if run.nfev > self._patience:
                findings.verdict = Stop.NO_VALUE if level == math.inf else Stop.FLAT
                return
            units = findings.plain if run.random.random() < 0.5 else findings.preferred
            decades = min(12.0, 1 + run.nfev / (50 * run.n))
            sizes = 10 ** run.random.uniform(-decades, decades / 2, (count, 1))
            sizes[::2] = 0.5  # These cover the box.
            steps = units.lengths * sizes * run.random.standard_normal((count, run.n))
            points = units.view.best_x + steps
            points[1::6] *= 10 ** run.random.uniform(-decades, 0, points[1::6].shape)
            yield from units.view.values(points)
            yield run.iteration
        if run.best_value < level < math.inf:
            run.learnt.wall = level


def _at_start(view: View) -> Asking[Detail]:
    if view.has_parts:
        return (yield from view.details(view.best_x[None], view.pack.has_gradient))[0]
    return Detail((yield from view.values(view.best_x[None], mirrored=False)).item())
