"""Which point is the best under constraints. Each constraint is called once per evaluation."""

from typing import Any

import numpy as np

from rpvm.arrays import Floats
from rpvm.goal.constraint_system import System
from rpvm.goal.goal import Goal
from rpvm.methods.protocol import NO_DETAIL, ONLY, Asking, ConstraintRanges, Detail, Pack, Request
from rpvm.model.call import Answer, Call
from rpvm.run.constrained.projection import project, stencil, units_at
from rpvm.run.spec import RunSpec

WIDE = 0.1
"""A move by this share of a typical length shows how large a row's values are."""

_RECENT = 256


class Judge:
    """The best point is the lowest feasible one, or else the one that misses by least."""

    def __init__(self, pack: Pack, spec: RunSpec, counts: tuple[int, int]) -> None:
        self._pack, self._spec, self.box = pack, spec, spec.box
        self._x0 = self.box.whole(pack.x0[0])
        self._units = units_at(self._x0, self.box)
        samples = stencil(self._x0, WIDE * self._units, self.box)
        self.system = system = System(spec.rules, self.box, samples, counts)
        self.tolerance, self._sizes = np.zeros((2, len(system.lower)))
        self._sizes[_requirement_rows(spec.goal, counts, len(system.lower))] = 1.0
        self._first_rows: Floats | None = None
        self._left_to_size = pack.n + 1
        self._recent: dict[bytes, Detail] = {}
        self.misses = np.zeros(len(system.lower))
        """Those of the best point."""
        self.ranges = ConstraintRanges(
            system.lower, system.upper, np.zeros(len(system.lower)), self.tolerance
        )
        self.has_gradient = pack.has_gradient and system.has_jacobian

    def weigh(
        self, points: Floats, call: Call, answer: Answer
    ) -> tuple[list[Detail], int | None, tuple[Any, ...]]:
        """The points' details and, for a new best point, its index and (f, maxcv, feasible)."""
        pack, system, whole = self._pack, self.system, self.box.whole(points)
        rows = system.values(whole, answer.extras)
        with np.errstate(all="ignore"):
            if self._left_to_size > 0 and (not system.needs_model or answer.values.min() < np.inf):
                self._size_up(whole, rows)
            winner, best = self._winner(answer.values, self.ranges.misses(rows))
        slopes = system.jacobian(whole[0]) if call.gradient and self.has_gradient else None
        details = details_of(self._spec, answer, rows, slopes)
        if system.needs_model:
            self._recent.update(zip((x.tobytes() for x in points), details, strict=True))
            while len(self._recent) > _RECENT + 2 * pack.n:
                del self._recent[next(iter(self._recent))]
        return details, winner, best

    def details(self, points: Floats) -> Asking[list[Detail]]:
        """Those of recent points cost no evaluation."""
        known = [self._recent.get(x.tobytes()) for x in self._pack.box.allowed(points)]
        new = [place for place, detail in enumerate(known) if not detail]
        found = iter((yield Request(ONLY, points[None, new], details=True)) if new else ())
        return [detail or next(found) for detail in known]

    def rows(self, points: Floats) -> Asking[Floats]:
        """The constraints at whole points. The model is called only if it gives some of them."""
        if not self.system.needs_model:
            return self.system.values(points)
        return self.ranges.rows_of((yield from self.details(points[:, self.box.free])))

    def projected(self, x: Floats) -> Asking[Floats]:
        jacobian = self.system.jacobian if self.system.has_jacobian else None
        return project(self.rows, jacobian, self.ranges, self.box, x)

    def nearest_feasible(self, points: list[Floats]) -> Asking[list[Floats]]:
        """For each point from which the feasible set can be reached by the constraints alone."""
        found = []
        for x in points:
            near = yield from self.projected(self.box.whole(x))
            if (self.ranges.misses((yield from self.rows(near[None]))) <= self.tolerance).all():
                found.append(near[self.box.free])
        return found

    def _size_up(self, points: Floats, rows: Floats) -> None:
        """A tolerance must not swallow a tiny row, so it shrinks with one that stays below 1."""
        points, rows = points[: self._left_to_size], rows[: self._left_to_size]
        self._left_to_size -= len(points)
        first = self._first_rows = rows[0] if self._first_rows is None else self._first_rows
        distances = np.fmax.reduce(np.abs(points - self._x0) / self._units, axis=1, keepdims=True)
        farther = first + (rows - first) * WIDE / distances
        seen = np.abs(np.vstack([self._sizes, rows, farther, self.system.lower, self.system.upper]))
        self._sizes = np.where(np.isfinite(seen), seen, 0.0).max(axis=0)
        unknown = 0.0 if self._left_to_size else 1.0
        self.tolerance[:] = self._spec.rules.tolerance * np.where(
            self._sizes, np.minimum(self._sizes, 1), unknown
        )

    def _winner(self, f: Floats, misses: Floats) -> tuple[int | None, tuple[Any, ...]]:
        pack, weights = self._pack, self.ranges.weights
        valued = f < np.inf
        feasible = valued & (misses <= self.tolerance).all(axis=1)
        had_one = pack.feasible[0] and pack.best_f[0] < np.inf
        if feasible.any():
            # Ranking them with their penalty keeps the answer from using up the tolerance.
            ranks = np.where(feasible, f + (misses * weights).sum(axis=1), np.inf)
            record = pack.best_f[0] + (self.misses * weights).sum() if had_one else np.inf
        elif had_one or not valued.any():
            return None, ()
        else:
            ranks = np.where(valued, np.minimum(misses.max(axis=1), 1e308), np.inf)
            record = np.fmin(pack.maxcv[0], np.inf)
        place = int(ranks.argmin())
        if not ranks[place] < record:
            return None, ()
        self.misses = misses[place]
        return place, (f.item(place), self.misses.max(initial=0.0), feasible[place])


def _requirement_rows(goal: Goal, counts: tuple[int, int], rows: int) -> list[int]:
    """The rows of the requirements. They end the model's inequalities, and its equalities."""
    ends = zip((rows - counts[1], rows), goal.counts, strict=True)
    return [row for end, count in ends for row in range(end - count, end) if any(counts)]


def details_of(
    spec: RunSpec, answer: Answer, rows: Floats | None = None, slopes: Floats | None = None
) -> list[Detail]:
    """`rows` are the constraints' values, and `slopes` their Jacobian."""
    parts = answer.values[:, None] if answer.parts is None else answer.parts
    parts = parts if rows is None else np.concatenate([parts, rows], axis=1)
    jacobian = answer.gradient
    if jacobian is not None:
        jacobian = np.vstack([jacobian] if slopes is None else [jacobian, slopes])[:, spec.box.free]
    pairs = zip(answer.values.tolist(), parts, strict=True)
    return [Detail(value, row, jacobian) if value < np.inf else NO_DETAIL for value, row in pairs]
