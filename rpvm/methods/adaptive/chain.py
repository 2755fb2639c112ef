"""A chain of descents: the quickest descent that applies, and then a sturdier one."""

import math

import numpy as np

from rpvm.arrays import Floats
from rpvm.methods.adaptive.bfgs import Bfgs
from rpvm.methods.adaptive.bundle import Bundle
from rpvm.methods.adaptive.descent import Descent
from rpvm.methods.adaptive.lookahead import Lookahead
from rpvm.methods.adaptive.parts_descent import PartsDescent
from rpvm.methods.adaptive.quadratic import QuadraticDescent
from rpvm.methods.adaptive.view import View
from rpvm.methods.adaptive.whole_descent import WholeDescent
from rpvm.methods.protocol import Asking, Detail

LEADERS_SHARE = 0.5
"""Of each round."""
MOST_BUNDLED, MOST_FITTED = 60, 20
EARLY = 200
"""For so many evaluations a variable, it is worth the arithmetic to begin on a fitted quadratic."""
REOPENING = 2.0
MOST_RISES, RISE = 6, 4.0

# An infeasible chain must cut its miss to this share within some iterations.
MENDED, FEW_ITERATIONS, MORE_ITERATIONS = 0.9, 4, 10
LONGER_AFTER = 50
"""It gets one more iteration each time that the run has spent so many evaluations a variable."""


class Chain:
    """It takes up to `share` of each round, and never less than one gradient does."""

    def __init__(
        self,
        view: View,
        x: Floats,
        lengths: Floats,
        known: Detail | None = None,
        share: float = 0.0,
        by_value: bool = False,
    ) -> None:
        """`x` is before the mirror, unless its parts are `known`."""
        self.view, self._share, self._lengths = view, share, lengths
        self._lowest, self._rises, self._begun, self._base = math.inf, 0, False, x
        self.start: object = None
        """Stands for the independent start that it belongs to, if any."""
        self.checked = False
        """Whether it is known to have ended in a minimum."""
        self.stalled = False
        """Whether it was left because it stayed infeasible."""
        self.descent: Descent
        if view.has_parts and not by_value:
            self.descent = PartsDescent(view, x if known else view.mirror.image(x), lengths, known)
        elif view.integral.any():
            self.descent = WholeDescent(view, x, lengths)
        elif self._may_fit and not by_value:
            self.descent = QuadraticDescent(
                view, view.mirror.image(x), lengths, known and known.value
            )
        else:
            self.descent = self._by_value(x, self._axes(lengths), known and known.value)

    @property
    def _may_fit(self) -> bool:
        view = self.view
        plain = view.batch == 1 and not (view.integral.any() or view.pack.has_gradient)
        return plain and view.n <= MOST_FITTED and view.nfev < EARLY * view.n

    @property
    def lowest(self) -> float:
        """Under constraints, of the feasible points alone."""
        if self.view.ranges:
            return self.view.lowest_feasible
        return min(self._lowest, self.descent.lowest)

    @property
    def ended(self) -> bool:
        return self.descent.ended

    def beats(self, other: "Chain") -> bool:
        if self.lowest == other.lowest == math.inf:
            return self.view.least_miss <= other.view.least_miss
        return self.lowest < other.lowest

    def settle(self, rival: float = math.inf) -> Asking[None]:
        """Descend until it ends or crawls, or plainly will not get feasible or below `rival`.

        Among others it returns once it is overtaken, or is below and deserves a larger share.
        """
        among_others = self.view.batch > 1 and not self.view.has_parts
        misses: list[float] = []
        while not self.ended:
            descent, self.view.recent_miss = self.descent, math.inf
            yield from descent.iterate() if self._begun else descent.begin()
            overtaken = self.view.best_f < self.lowest - descent.hope
            changed = among_others and (overtaken or (self.lowest < rival and not self._share))
            if not self._hand_over() and (changed or descent.settled(rival)):
                return
            if self.view.ranges:
                misses.append(self.view.recent_miss)
                self.stalled = self._stays_infeasible(misses)
                if self.stalled:
                    return

    def _stays_infeasible(self, misses: list[float]) -> bool:
        """By the least miss of each iteration."""
        view = self.view
        # A kinked valley takes time to learn, so the first chain and the nearest one get longer.
        hurried = view.infeasible and not self._share and view.least_miss > view.best_miss
        span = FEW_ITERATIONS if hurried else MORE_ITERATIONS + view.n
        span += view.nfev // (LONGER_AFTER * view.n)
        if len(misses) <= span:
            return False
        if view.infeasible:
            return min(misses[-span:]) > MENDED * min(misses[:-span])
        # A miss that rises and falls belongs to a descent along the edge of the feasible set.
        return min(misses[-span:]) > MENDED * max(misses[-span:])

    def go_on(self, iterations: int) -> Asking[None]:
        for _ in range(iterations):
            if not self.ended:
                yield from self.descent.iterate() if self._begun else self.descent.begin()
                self._hand_over()

    def lead(self) -> None:
        self._share = LEADERS_SHARE
        self.descent.slots = self._slots()

    def _axes(self, lengths: Floats) -> Floats:
        return np.array(np.diag(lengths)[~self.view.integral])

    def _slots(self) -> int:
        batch, size = self.view.batch, int((~self.view.integral).sum())
        return min(batch, max(round(self._share * batch), size + 2)) if self._share else size + 1

    def _by_value(
        self, x: Floats, axes: Floats, value: float | None = None, bundled: bool = True
    ) -> Descent:
        view, slots = self.view, self._slots()
        if view.batch == 1:
            return Bfgs(view, x, axes, value)
        if bundled and 0 < len(axes) <= MOST_BUNDLED:
            return Bundle(view, x, axes, slots)
        return Lookahead(view, x, axes, value, slots)

    def _hand_over(self) -> bool:
        """Returns whether another descent has taken over."""
        descent, self._begun = self.descent, True
        if descent.ran_off or not (descent.ended or self.view.strayed):
            return False
        if not (following := self._following()):
            descent.ended = True
            return False
        self._lowest, self.descent, self._begun = self.lowest, following, False
        return True

    def _following(self) -> Descent | None:
        descent, view = self.descent, self.view
        if isinstance(descent, PartsDescent):
            self.checked, self._base = not descent.stuck, view.mirror.source(descent.x)
            descent.price_all_rows()
            lengths = np.clip(descent.lengths, 1e-2 * self._lengths, self._lengths)
            return self._by_value(self._base, self._axes(lengths)) if descent.stuck else None
        if view.strayed:
            return self._with_higher_prices(self._base)
        if isinstance(descent, WholeDescent | QuadraticDescent):
            return self._by_value(view.mirror.source(descent.x), descent.axes)
        if isinstance(descent, Bundle):
            self._share, axes = min(self._share, LEADERS_SHARE), REOPENING * descent.axes
            axes = axes if np.isfinite(axes).all() else self._axes(self._lengths)
            return self._by_value(descent.x, axes, bundled=False)
        if view.ranges and self.lowest - descent.lowest > 1e-7 * abs(descent.lowest):
            return self._with_higher_prices(descent.x)
        return None

    def _with_higher_prices(self, x: Floats) -> PartsDescent | None:
        """It has paid to miss a constraint. Go back to the feasible set."""
        view, self._rises = self.view, self._rises + 1
        view.strayed, view.widest_misses = False, None
        if not view.ranges or self._rises > MOST_RISES:
            return None
        view.ranges.weights[:] *= RISE
        view.least_weights = view.ranges.weights.copy()
        return PartsDescent(view, view.mirror.image(x), self._lengths, None)
