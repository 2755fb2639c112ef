"""The turns of the global search. Each ends in descents, and returns their lowest value."""

import math

import numpy as np

from rpvm.arrays import Floats
from rpvm.methods.adaptive import hops
from rpvm.methods.adaptive.chain import Chain
from rpvm.methods.adaptive.chart import Chart
from rpvm.methods.adaptive.cloud import SMALLEST, Cloud, pairs_for
from rpvm.methods.adaptive.findings import Findings
from rpvm.methods.adaptive.guided_cloud import MOST_VARIABLES, GuidedCloud
from rpvm.methods.adaptive.opening import FIRST_STEP
from rpvm.methods.adaptive.units import Units
from rpvm.methods.adaptive.view import View
from rpvm.methods.protocol import Asking, Detail

CLOUD_RADIUS = 0.2
"""In units."""

# The radii, as shares of the last, at which descents leave a cloud.
FIRST_HANDOVER, NEXT_HANDOVER = 0.4, 0.2
NEARLY, SAME = 0.25, 0.01

MOST_DRAWS = 4
"""Sets of n + 1 random points for a fresh start, while no point is feasible."""


def hop(findings: Findings, units: Units) -> Asking[float]:
    """Descend from the best of some random points around the best point."""
    view = units.view.fork(findings.hops)
    record, (points, lengths) = view.best_f, hops.hop(view, units.reach(1.0))
    values = yield from view.values(points)
    middle, place = float(np.sort(values)[len(values) // 2]), values.argmin()
    if (values == middle).sum() > 1 and middle > record:
        view.learnt.wall = middle
    elif middle != view.learnt.wall:
        findings.high = min(findings.high, middle)
    yield view.iteration
    known = None if view.has_parts else Detail(float(values[place]))
    return (yield from findings.descend(Chain(view, points[place], lengths, known), record))


def fresh_start(findings: Findings, units: Units, effects: Floats | None = None) -> Asking[float]:
    """Descend from a random point. With `effects`, most variables keep their best values."""
    view, (x, lengths) = units.view.fork(findings.hops), units.anywhere()
    if effects is not None:
        x = np.where(hops.to_draw_anew(view, effects), x, view.best_x)
    elif view.has_parts and findings.leader and not units.loose:
        # This saves many steps from a great height. Without a box it would favour the best basin.
        others = np.array([x, *(units.anywhere()[0] for _ in range(view.n))])
        if view.infeasible:
            x = yield from _nearest_to_feasible(view, units, others)
        else:
            x = others[(yield from view.values(others, mirrored=False)).argmin()]
    start = object() if effects is None else None
    return (yield from findings.descend(Chain(view, x, FIRST_STEP * lengths), view.best_f, start))


def _nearest_to_feasible(view: View, units: Units, points: Floats) -> Asking[Floats]:
    """The best of `points` and of further random ones, which are drawn until one is feasible."""
    details = yield from view.details(points)
    while view.infeasible and len(points) < MOST_DRAWS * (view.n + 1):
        more = np.array([units.anywhere()[0] for _ in range(view.n + 1)])
        points, details = np.vstack([points, more]), details + (yield from view.details(more))
    assert view.ranges
    nearest: Floats = points[view.worst_misses(*view.ranges.values_and_misses(details)).argmin()]
    return nearest


def sweep(findings: Findings, units: Units, number: int) -> Asking[float]:
    """Let a cloud contract, and descend from its centre each time that it is much smaller."""
    plain = findings.plain.view
    if plain.in_decades.any():  # Its descents take those as whole numbers again.
        units = Units(plain.through(Chart(plain.box, plain.in_decades)))
    view, reach = units.view.fork(findings.clouds), units.reach(1.7)
    guided = not number and view.batch == 1 and view.n <= MOST_VARIABLES
    kind, pairs = GuidedCloud if guided else Cloud, pairs_for(view, -0.6 if guided else number % 9)
    cloud = kind(view, units.centre(reach), CLOUD_RADIUS * reach, pairs)
    radius, last, least, start = FIRST_HANDOVER, math.inf, math.inf, object()
    while radius > SMALLEST and not cloud.stalled:
        yield from cloud.contract(radius)
        record = view.best_f
        own, x, lengths = view, cloud.centre, cloud.deviations
        if plain.in_decades.any():
            own, x = plain, view.true_points(view.mirror.image(x))
            lengths = lengths * np.where(plain.in_decades, x, 1.0)
        chain = Chain(own.fork(findings.clouds), x, lengths)
        lowest = yield from findings.descend(chain, record, start)
        # Go on only while there may be a better basin within the cloud.
        depth, least = cloud.level - lowest, min(least, lowest)
        if not lowest - record <= NEARLY * depth or abs(last - lowest) <= SAME * depth:
            break
        radius, last = min(radius, NEXT_HANDOVER * cloud.radius), lowest
    return least
