"""The length in which each variable is measured, and how far the global search reaches."""

import numpy as np

from rpvm.arrays import Floats, Mask
from rpvm.methods.adaptive.mirror import Mirror
from rpvm.methods.adaptive.view import View
from rpvm.methods.linalg import median
from rpvm.methods.protocol import Asking

_LOOSE, _VAST = 1e3, 1e4
_MOST_DECADES = 15
_AT_ZERO, _WHOLE = 5.0, 10.0


class Units:
    """A variable's unit is the width of its box. Where the box is open or vast, f tells it."""

    def __init__(self, run: View) -> None:
        self.view = run
        self._width = run.box.upper - run.box.lower
        self._guess_at(run.best_x)

    def _guess_at(self, x: Floats, least: float = 1e-100) -> None:
        """A variable is loose if its box is far wider than its size."""
        self._origin, at_zero = x, np.abs(x) < least
        self._loose = self._width > np.where(at_zero, _VAST, _LOOSE * np.abs(x))
        self._loose &= ~self.view.logarithmic
        guess = np.where(at_zero, _AT_ZERO, 5 * np.abs(x))
        self._guess = np.where(self._loose, guess, np.minimum(self._width, 1e300))
        self._guess[self.view.integral] = np.maximum(self._guess, _WHOLE)[self.view.integral]
        self.lengths, self.loose = np.minimum(self._guess, self._width), bool(self._loose.any())
        self.rise = np.inf
        """How much f changes over a unit, if that has been measured."""
        self.measured, self._steep = not self.loose, np.zeros(len(x), dtype=bool)
        self.view.mirror = Mirror(self.view.box, self.lengths)

    def too_coarse(self) -> bool:
        """Whether the best point has come down from a vast start."""
        sizes = np.maximum(np.abs(self.view.best_x), 1.0)
        return bool((np.abs(self._origin) > _VAST * sizes).any())

    def begin_anew(self) -> Asking[None]:
        self._guess_at(self.view.best_x, 1e-200)
        yield from self.measure()

    @property
    def far_out(self) -> bool:
        """Whether the best point has run off beyond all reason, where no bound will stop it."""
        far = np.abs(self.view.best_x - self._origin) > 1e50 * self.lengths
        return bool((far & (self._width >= 1e300)).any())

    def leave_plateaus(self) -> Asking[None]:
        """A start of 0 says nothing of a variable's size, and a probe may land far beyond it."""
        view, f, x = self.view, self.view.best_value, self.view.best_x
        doubtful = self._loose & (x == 0) & ~view.integral & (0 < abs(f) < np.inf)
        steps = np.where(view.box.upper > 0, 1e-6, -1e-6) * self.lengths * doubtful

        def changes(moves: Floats) -> Asking[Floats]:
            return np.abs((yield from view.values(x + moves, mirrored=False)) / f - 1)

        # What no step is too short for is noise, or a jump.
        if not doubtful.any() or (yield from changes(steps[None])) < 1e-3:
            return
        doubtful &= (yield from changes(1e-60 * steps[None])) < 1e-9
        lengths = np.minimum(self.lengths, 300 * np.abs(steps))
        while doubtful.any():
            found = np.zeros(view.n)
            found[doubtful] = yield from changes(np.diag(steps)[doubtful])
            lengths = np.where(found > 0.03, 10 * np.abs(steps), lengths)
            self._steep |= (
                (found > 1e-7) & (found < 1e-3) & (np.abs(steps) < 1e-6 * self.lengths / 2)
            )
            doubtful, steps = found >= 1e-3, steps / 10
        self.lengths[self._steep] = self._guess[self._steep] = lengths[self._steep]
        view.mirror = Mirror(view.box, self.lengths)

    def measure(self) -> Asking[None]:
        """Correct the guess for loose variables by powers of ten, around the best point."""
        if not self.measured:
            self.measured = True
            self._origin, f = self.view.best_x, self.view.best_value
            changes = yield from self._stop_overshooting(f)
            yield from self._equalise(f, changes)
            self.rise = 10 * median(changes)
            least = _WHOLE * self.view.integral
            self.lengths = np.minimum(np.maximum(self.lengths, least), self._width)
            self.view.mirror = Mirror(self.view.box, self.lengths)

    def reach(self, decades: float) -> Floats:
        """The size of the region to search. A loose variable's may be `decades` too large."""
        if not self._loose.any():
            return self.lengths
        run, loose = self.view, self._loose
        travelled = np.abs(run.best_x - self._origin) / self.lengths
        near = max(1.0, 3 * median(travelled[loose]))
        # A start next to a local minimum gives small units, which say little about the rest.
        widest = np.where(self._width < 1e300, self._width, self._guess)
        far = max(near, median((widest / self.lengths)[loose]))
        share = min(max(run.random.uniform(-0.7, 1.3), 0.0), 1.0)
        stretch = near * (far / near) ** share * 10 ** run.random.uniform(-0.3, decades)
        reach: Floats = np.minimum(self.lengths * np.where(loose, stretch, 1.0), self._width)
        return reach

    def centre(self, reach: Floats) -> Floats:
        """A random point near the middle of the box, or the best one where there is no middle."""
        inside = self.view.box.lower + reach * self.view.random.uniform(0.3, 0.7, self.view.n)
        return np.where(self._loose, self.view.best_x, inside)

    def anywhere(self) -> tuple[Floats, Floats]:
        """A random start, and its lengths. A loose variable's unit may hold one basin alone."""
        view, reach, shares = self.view, self.reach(0.5), self.view.random.random(self.view.n)
        near = view.best_x + reach * (shares - 0.5)
        if self.loose and view.random.random() < 0.5:
            near = view.best_x * np.exp(view.random.standard_normal(view.n))
            reach = np.where(self._loose, np.maximum(reach, np.abs(near)), reach)
        x = np.where(self._loose, near, view.box.start(None, shares))
        return x, np.where(view.in_decades, x, reach)

    def _stop_overshooting(self, f: float) -> Asking[Floats]:
        """Shorten a unit while f rises alike on both sides, as it does when x is shifted."""
        rises = yield from self._rises(f, np.ones(self.view.n, dtype=bool))
        first, shrinking = rises.copy(), self._loose & _alike(rises)
        for _ in range(_MOST_DECADES - 5):
            if not shrinking.any():
                break
            self.lengths[shrinking] /= 10
            rises[:, shrinking] = yield from self._rises(f, shrinking)
            shrinking &= _alike(rises)
        # A variable that is at its own minimum overshoots at every length.
        in_vain = shrinking | (_change(rises) <= 1e-12 * abs(f))
        self.lengths[in_vain], rises[:, in_vain] = self._guess[in_vain], first[:, in_vain]
        return _change(rises)

    def _equalise(self, f: float, changes: Floats) -> Asking[None]:
        """Go on until all variables change f about as much."""
        before, felt = self.lengths.copy(), (changes > 1e-12 * abs(f)) & (changes < np.inf)
        if felt.any():
            usual = np.sort(changes[felt])[(felt.sum() - 1) // 2]
            least, most = usual / 30, usual * 30
        else:
            least, most = max(1e-6 * abs(f), 1e-300), 1e300
        growing, shrinking = (
            self._loose & ~self._steep & (changes < least),
            self._loose & (changes > most),
        )
        for _ in range(_MOST_DECADES):
            moving = growing | shrinking
            if not moving.any():
                break
            self.lengths[moving] *= np.where(growing[moving], 10.0, 0.1)
            changes[moving] = _change((yield from self._rises(f, moving)))
            growing &= changes < 3 * least
            shrinking &= changes > most / 3
        # A variable that never came into line has a jump, has no effect, or is as good as 0.
        self.lengths[shrinking] = before[shrinking]
        self.lengths[growing] = np.maximum(before[growing], _AT_ZERO)

    def _rises(self, f: float, chosen: Mask) -> Asking[Floats]:
        """How f changes when each chosen variable moves by a tenth of its unit, up and down."""
        steps = np.diag(0.1 * self.lengths)[chosen]
        points = self.view.box.clip(self._origin + np.concatenate([steps, -steps]))
        values, moved = np.full(len(points), f), (points != self._origin).any(axis=1)
        values[moved] = yield from self.view.values(points[moved], mirrored=False)
        return np.reshape(values - f, (2, -1))


def _alike(rises: Floats) -> Mask:
    low, high = rises.min(axis=0), rises.max(axis=0)
    alike: Mask = (low > 0) & (low >= 0.8 * high)
    return alike


def _change(rises: Floats) -> Floats:
    """The larger change. One side without a value may be the edge of f's domain."""
    low, high = np.abs(rises).min(axis=0), np.abs(rises).max(axis=0)
    change: Floats = np.where(high < np.inf, high, low)
    return change
