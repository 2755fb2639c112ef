"""The Jacobian of a function's parts, from differences that are as wide as its digits demand."""

from itertools import product

import numpy as np

from rpvm.arrays import Floats, Mask
from rpvm.methods.adaptive.view import View
from rpvm.methods.protocol import Asking, Detail

FINEST, WIDE = 3e-8, 1e-3
"""The shares for all digits, and for measuring the error in fewer."""
NUDGE, AGREEING = 0.03, 0.1
UNDER_NOISE = 0.2
"""The step for a noisy function, as a share of the lengths."""

Ahead = list[Detail] | None
"""The values for differences, if they were taken in the same round as their point."""


def sizes_of(x: Floats, parts: Floats, slopes: Floats) -> Floats:
    """About how large the numbers are from which each part is made."""
    sizes: Floats = np.abs(parts) + np.abs(slopes) @ np.abs(x)
    return sizes


def _mean(one: Floats, other: Floats) -> Floats:
    return np.where(np.isnan(one), other, np.where(np.isnan(other), one, (one + other) / 2))


class Differences:
    """A step is a share of the length over which its variable changes the parts by their size."""

    def __init__(self, view: View, lengths: Floats) -> None:
        self._view, self._lengths, self._spans = view, lengths, np.zeros(view.n)
        self.error = 0.0 if view.pack.noisy or view.pack.has_gradient else view.learnt.error
        """In the parts beyond a float's rounding, as a share of their sizes. NaN until measured."""
        self.central = False

    @property
    def _share(self) -> float:
        """The error's root balances it against curvature (Moré and Wild, 2012)."""
        return 2 * self.error ** (1 / 3 if self.central else 1 / 2) if self.error > 0 else FINEST

    def points(self, x: Floats, share: float | None = None, side: float = 1.0) -> Floats:
        """A step in each variable: a whole one in an integer, and never out of the box."""
        box, spans = self._view.box, np.maximum(np.abs(x), self._spans)
        steps = (share or self._share) * np.where(spans > 0, spans, self._lengths)
        steps = UNDER_NOISE * self._lengths if self._view.pack.noisy else steps
        steps = side * np.where(self._view.integral, 1.0, np.minimum(steps, self._lengths))
        steps = np.where((x + steps > box.upper) | (x + steps < box.lower), -steps, steps)
        return box.allowed(x + np.diag(steps))

    def jacobian(self, x: Floats, parts: Floats, ahead: Ahead = None) -> Asking[Floats]:
        """(parts, n)."""
        if np.isnan(self.error) and not self._view.integral.all():
            slopes = yield from self._with_error(x, parts, ahead)
            self._view.learnt.error = self.error
            return slopes
        return (yield from self._slopes(x, parts, self._share, ahead))

    def _with_error(self, x: Floats, parts: Floats, ahead: Ahead) -> Asking[Floats]:
        """With all digits, a tiny step in all variables does what the slopes foretell."""
        view, smooth = self._view, ~self._view.integral
        tiny = (self.points(x)[smooth] - x).sum(axis=0) * view.random.uniform(0.3, 1, view.n)
        change = yield from self._change(x, parts, tiny)
        for share in (FINEST, WIDE)[bool((change == 0).mean() > AGREEING) :]:
            slopes = yield from self._slopes(x, parts, share, ahead if share < WIDE else None)
            sizes = sizes_of(x, parts, slopes)
            slack = AGREEING / 10 * np.abs(slopes) @ np.abs(tiny) + 1e-15 * sizes
            wrong = np.abs(change - slopes @ tiny) > AGREEING * np.abs(change) + slack
            if wrong.mean() < AGREEING:
                self.error = 0.0
                return slopes
        longer = yield from self._change(x, parts, (times := NUDGE * WIDE / FINEST) * tiny)
        # A kink or a sharp bend spoils the slopes too, but the two steps then agree.
        wrong &= np.abs(longer / times - change) >= AGREEING * np.abs(change)
        # So does a level part, whose change grows far faster than the step.
        for less, more in ((change, longer / times), (longer / times, slopes @ tiny)):
            wrong &= (less == 0) | (np.abs(less) >= AGREEING * np.abs(more))
        if wrong.mean() < AGREEING:
            self.error = 0.0
            return slopes
        shares = ((longer - times * slopes @ tiny) / sizes)[wrong]
        self.error = float(np.clip(np.sqrt((shares**2).mean()), FINEST**2, WIDE))
        fine = self.error < 5 * WIDE**2
        return slopes if fine else (yield from self._slopes(x, parts, self._share))

    def _change(self, x: Floats, parts: Floats, move: Floats) -> Asking[Floats]:
        found = (yield from self._view.details(self._view.box.clip(x + move)[None]))[0].parts
        return np.nan * parts if found is None else found - parts

    def _slopes(
        self, x: Floats, parts: Floats, share: float, ahead: Ahead = None
    ) -> Asking[Floats]:
        (columns,) = yield from self._columns(x, parts, np.ones(len(x), bool), share, [1.0], ahead)
        if (again := np.isnan(columns[:, 0]) | self.central).any():
            (other,) = yield from self._columns(x, parts, again, share, [-1.0])
            columns[again] = _mean(columns, other)[again]
        # Where nothing has changed, go farther: both ways, lest curvature pass for a slope.
        level = ~self._view.integral & ~columns.any(axis=1)
        for wider in (share**0.6, share**0.2):
            if level.any():
                up, down = yield from self._columns(x, parts, level, wider, [1.0, -1.0])
                columns[level], level = _mean(up, down)[level], level & ~up.any(axis=1)
        slopes: Floats = np.nan_to_num(columns.T)
        spans = 1 / np.fmax.reduce(np.abs(slopes) / sizes_of(x, parts, slopes)[:, None], axis=0)
        self._spans = np.fmin(spans, self._lengths)
        return slopes

    def _columns(
        self,
        x: Floats,
        parts: Floats,
        chosen: Mask,
        share: float,
        sides: list[float],
        known: Ahead = None,
    ) -> Asking[Floats]:
        """(sides, n, parts): NaN without a value, and 0 for a change within rounding."""
        columns = np.zeros((len(sides), len(x), len(parts)))
        points = np.vstack([self.points(x, share, side)[chosen] for side in sides])
        details = known or (yield from self._view.details(points))
        for at, point, detail in zip(
            product(range(len(sides)), np.flatnonzero(chosen)), points, details, strict=True
        ):
            change = np.nan if detail.parts is None else detail.parts - parts
            if not np.isfinite(column := change / (point - x)[at[1]]).all():
                columns[at] = np.nan
            elif (np.abs(change) > 1e-13 * np.abs(parts)).any():
                columns[at] = column
        return columns
