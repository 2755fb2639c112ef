"""Each variable alone at other powers of ten, which hops and clouds do not reach."""

import math

import numpy as np

from rpvm.arrays import Floats, Mask
from rpvm.methods.adaptive.chart import Chart, spans_decades
from rpvm.methods.adaptive.findings import Findings
from rpvm.methods.adaptive.polishing import follow_best
from rpvm.methods.adaptive.view import View
from rpvm.methods.protocol import Asking

EXPONENTS = np.r_[1:19, 21:307:3].reshape(-1, 6)


def scan_start(findings: Findings, start: Floats) -> Asking[bool]:
    """If f has vanished along with a variable, the others may have been lost from sight.

    That is not so if f is 0 where that variable is, or if it is only a rounding error.
    """
    view, tiny = findings.plain.view.fork(findings.hops), False
    if findings.vanished:
        x, f = view.best_x, view.best_f
        zeroed = np.where(np.abs(x) < 1e-8 * findings.plain.lengths, 0.0, x)
        nudged = (
            yield from view.values(view.box.clip(np.array([x * (1 - 1e-10), zeroed])), False)
        )[0]
        if not (tiny := view.best_f != 0 and abs(nudged - f) < 0.01 * abs(f)):
            return False
    return (yield from scan(findings, start, False, tiny))


def scan(findings: Findings, x: Floats, only_doubtful: bool, tiny: bool = False) -> Asking[bool]:
    """A variable is doubtful if it is far below its length, or its bounds span decades.

    Returns whether the variables' units have been measured anew, as they are if f is `tiny`.
    """
    view, lengths = findings.plain.view.fork(findings.hops), findings.plain.lengths
    box, record, wide = view.box, view.best_f, spans_decades(view.box) | view.in_decades
    chosen = np.maximum(box.lower, -box.upper) <= 1e-3 * np.maximum(np.abs(x), lengths)
    chosen &= (np.abs(x) < 1e-3 * lengths) | (not only_doubtful)
    if not ((chosen := (chosen & ~view.integral) | wide).any() and record < math.inf):
        return False
    tops = np.where(wide, np.maximum(box.upper, -box.lower), np.maximum(np.abs(x), lengths) / 10)
    signs = np.array([[1.0], [-1.0]]) * tops
    signs[signs * x < -1e-3 * lengths * tops] = np.nan
    points, values = yield from _down_to_zero(
        view, x, signs, chosen, 10 * findings.noise * (not tiny)
    )
    least = 1e-6 * abs(record) + 1e-9 * findings.depth
    # A variable that is small, and must not be smaller, hints that others may be so too.
    matters = ((np.abs(points) < np.abs(x)) & (values > record + least)[:, None]).any(axis=0)
    from_zero = spans_decades(box, from_zero=True)
    if (small := matters & from_zero & (np.abs(x) < 1e-3 * (box.upper - box.lower))).any():
        findings.prefer(Chart(box, from_zero, 1e-4 * np.abs(x[small]).min()))
    if not (tiny or view.best_f < record - least):
        return False
    yield from findings.measure_anew()
    yield from follow_best(findings, findings.plain, findings.hops)
    return True


def _down_to_zero(
    view: View, x: Floats, tops: Floats, chosen: Mask, noise: float
) -> Asking[tuple[Floats, Floats]]:
    """A variable goes down until f is what it is at 0, since a plateau may lie in between."""
    alone, shift = np.eye(view.n, dtype=bool), view.random.random()
    points = view.box.clip(np.where(alone, 0.0, x))[chosen]
    values, at_zero = (yield from view.values(points, mirrored=False)), np.zeros(view.n)
    at_zero[chosen] = values
    for turn, exponents in enumerate(EXPONENTS):
        rungs = (10 ** (shift - exponents[:, None, None]) * tops).reshape(-1, view.n)
        rows, moved = np.nonzero(chosen & (view.box.lower <= rungs) & (rungs <= view.box.upper))
        if not len(rows):
            break
        new = np.where(alone[moved], rungs[rows], x)
        found, last = (yield from view.values(new, mirrored=False)), at_zero.copy()
        points, values, last[moved] = np.r_[points, new], np.r_[values, found], found
        comparable = (at_zero != 0) & (at_zero < np.inf) & (not view.pack.noisy)
        differs = np.abs(last - at_zero) > 1e-6 * np.abs(at_zero) + noise
        chosen = chosen & np.where(comparable, differs, turn < 2)
    return points, values
