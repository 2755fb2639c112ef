"""Beginning runs at the best distinct points of earlier results."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rpvm.arrays import Floats, Mask
from rpvm.goal.constraint_system import System, misses_of
from rpvm.goal.constraints import Rules
from rpvm.methods.protocol import Known
from rpvm.model.box import Box
from rpvm.model.variables import Variables
from rpvm.run.spec import RunSpec
from rpvm.usercode.identity import key_of

_DISTINCT = 0.01
"""Points are distinct if a variable differs by this share of its range."""

_MOST_KNOWN = 500


class Earlier(NamedTuple):
    """A row for each point. x is NaN for a variable that the earlier results lack."""

    x: Floats
    values: Floats
    misses: Floats
    """The most by which it misses a constraint that its model gave."""
    holds: Mask
    """Whether the present model is known to give that value."""


@dataclass(frozen=True)
class Starts:
    """In true values, the best first."""

    points: list[list[float]] = field(default_factory=list)
    known_points: list[list[float]] = field(default_factory=list)
    known_values: list[float] = field(default_factory=list)

    @cached_property
    def key(self) -> str:
        return key_of(self.points, self.known_points, self.known_values)

    def applied(self, spec: RunSpec, repeat: int) -> RunSpec:
        """If there are more repeats than points, the points are used in turn."""
        if not self.points:
            return spec
        x, box, known = np.array(self.points[repeat % len(self.points)]), spec.box, None
        if box.variables:  # So that the model gets this very x, which a logarithm would round.
            pairs = zip(box.variables.members, x.tolist(), strict=True)
            members = (replace(one, start=at) if one.in_logarithms else one for one, at in pairs)
            box = replace(box, variables=Variables(tuple(members)))
        if self.known_points:
            points = box.coordinates(np.array(self.known_points))[:, box.free]
            known = Known(points, spec.goal.to_search_scale(np.array(self.known_values)))
        return replace(spec, x0=box.coordinates(x[None])[0], box=box, known=known)


def best_starts(earlier: Earlier, x0: Floats | None, box: Box, rules: Rules, count: int) -> Starts:
    """Points inside the box rank before those that are moved into it, and then feasible ones."""
    valued = np.isfinite(earlier.values)
    x, values, misses = earlier.x[valued], earlier.values[valued], earlier.misses[valued]
    if not len(x):
        return Starts()
    given = box.coordinates(x)
    points = box.allowed(np.where(np.isnan(given), box.start(x0, np.array(0.5)), given))
    moved = (points != given).any(axis=1)
    x[moved] = box.true(points[moved])
    if rules.constraints:
        system = System(rules, box, points[[0, -1]], (0, 0))
        outside = misses_of(system.values(points), system.lower, system.upper)
        misses = np.fmax(misses, outside.max(axis=1))
    misses = np.where(misses > rules.tolerance, misses, 0.0)
    left = ranked = np.lexsort([values, misses, moved])
    width = box.upper - box.lower
    size = np.where(width < np.inf, width, np.fmax(np.abs(points[ranked[0]]), points.std(axis=0)))
    near = _DISTINCT * size if box.integral is None else np.where(box.integral, 0, _DISTINCT * size)
    chosen: list[int] = []
    while len(left) and len(chosen) < count:
        chosen.append(left[0])
        left = left[(np.abs(points[left] - points[left[0]]) > near).any(axis=1)]
    known = ranked[(earlier.holds[valued] & ~moved & (misses == 0))[ranked]][:_MOST_KNOWN]
    return Starts(x[chosen].tolist(), x[known].tolist(), values[known].tolist())
