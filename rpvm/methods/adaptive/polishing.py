"""The leader's turn: its last digits, and a check that it has ended in a minimum."""

import math

import numpy as np

from rpvm.methods.adaptive.chain import LEADERS_SHARE, Chain
from rpvm.methods.adaptive.cloud import SMALLEST, Cloud, pairs_for
from rpvm.methods.adaptive.findings import Findings
from rpvm.methods.adaptive.units import Units
from rpvm.methods.adaptive.view import Account
from rpvm.methods.protocol import Asking

CLOSE_BY = 0.003
"""In units."""


def polish(findings: Findings, leader: Chain) -> Asking[None]:
    if not leader.ended:
        if findings.plain.too_coarse():
            yield from findings.measure_anew()
        yield from leader.go_on(10 + findings.view.n)
    elif not leader.checked or findings.plain.too_coarse():
        yield from _check(findings, leader)
    else:
        yield from _feel_around(findings, leader)


def follow_best(findings: Findings, units: Units, account: Account) -> Asking[None]:
    """The best point is a lucky sample, in a basin that no descent has entered."""
    yield from findings.descend(_from_best(units, account, by_value=False), findings.view.best_f)


def _from_best(units: Units, account: Account, by_value: bool) -> Chain:
    """With short steps, which follow the size of a variable that is far below its unit."""
    view = units.view.fork(account)
    x, lengths = view.best_x, CLOSE_BY * units.lengths
    lengths = np.where((x == 0) | view.logarithmic, lengths, np.minimum(lengths, 0.3 * np.abs(x)))
    start = view.mirror.source(x)
    if by_value or not view.has_parts:  # Near a bound the mirror shortens steps.
        inward = np.where(x - view.box.lower < view.box.upper - x, lengths, -lengths)
        lengths = np.fmax(np.abs(view.mirror.source(x + inward) - start), lengths)
    return Chain(view, start, lengths, share=0.0 if by_value else LEADERS_SHARE, by_value=by_value)


def _check(findings: Findings, leader: Chain) -> Asking[None]:
    """A descent may end above its lowest point, or with a metric that has collapsed."""
    leader.checked, record = True, findings.view.best_f
    if findings.plain.too_coarse():
        yield from findings.measure_anew()
    chain = _from_best(findings.plain, findings.polishing, by_value=True)
    # One that ended above its lowest point was in a narrow valley, whose way takes long to learn.
    yield from chain.go_on(12 + findings.view.n // 4 + 40 * leader.descent.lifted)
    # The leader may have ended because it took curvature for noise.
    noise = max(3 * chain.descent.noise, 1e-10 * abs(record))
    if record - chain.lowest > noise + 1e-18 * findings.depth:
        yield from findings.descend(chain)


def _feel_around(findings: Findings, leader: Chain) -> Asking[None]:
    """Finish with a small cloud, which needs only ranks, where differences have failed."""
    leader.descent.hindered, units = False, findings.preferred
    view = units.view.fork(findings.polishing)
    lengths = CLOSE_BY * units.lengths
    cloud = Cloud(view, view.mirror.source(view.best_x), lengths, pairs_for(view, 0))
    record = math.inf
    while view.best_f < record and cloud.radius > SMALLEST and not cloud.stalled:
        record = view.best_f
        yield from cloud.contract(SMALLEST)
