"""The best value against evaluations."""

import numpy as np

from rpvm.arrays import Floats, Ints

_POINTS_PER_DECADE = 20
_DECADES = 12
_EDGES = np.unique(
    np.round(np.logspace(0, _DECADES, _POINTS_PER_DECADE * _DECADES + 1)).astype(np.int64)
)
_FEW_POINTS = 32
_NO_LEVELS = np.empty(0)


def last_exact(nfev: Floats) -> Ints:
    """The most evaluations up to `nfev` at which a thinned history still has the best value."""
    return _EDGES[np.maximum(_EDGES.searchsorted(nfev, side="right") - 1, 0)]


class History:
    """Every improvement of each run. What is given out may be thinned.

    `levels` are values, rising, at which a run's arrival must stay exact. None keeps every point.
    """

    def __init__(self, runs: int, levels: Floats | None = _NO_LEVELS) -> None:
        self.levels = levels
        self.first = np.full(runs, np.nan)
        """Each run's first value."""
        self._pieces = [(np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64), np.empty(0))]
        self._nfev: list[int] = []
        self._fun: list[float] = []

    def note(self, runs: Ints, before: Ints, best: Floats, values: Floats) -> None:
        """For runs that had `best` after `before` evaluations, and now have a row of `values`."""
        if values.shape[1] == 1:
            piece = runs, before + 1, values[:, 0]
        else:
            earlier = np.minimum.accumulate(np.column_stack([best, values[:, :-1]]), axis=1)
            rows, places = (values < earlier).nonzero()
            piece = runs[rows], before[rows] + places + 1, values[rows, places]
        self._close_list()
        self._pieces.append(piece)
        if best.max() == np.inf:
            new = np.isnan(self.first[piece[0]])
            np.fmax.at(self.first, piece[0][new], piece[2][new])

    def note_row(self, before: int, best: float, values: Floats) -> None:
        """The same for a pack of one."""
        if len(values) > _FEW_POINTS:
            self.note(np.zeros(1, np.int64), np.array([before]), np.array([best]), values[None])
            return
        for number, value in enumerate(values.tolist(), before + 1):
            if value < best:
                self.note_one(number, best := value)

    def note_one(self, nfev: int, fun: float) -> None:
        if not self._nfev and np.isnan(self.first[0]):
            self.first[0] = fun
        self._nfev.append(nfev)
        self._fun.append(fun)

    def _close_list(self) -> None:
        if self._nfev:
            runs = np.zeros(len(self._nfev), dtype=np.int64)
            self._pieces.append((runs, np.array(self._nfev), np.array(self._fun)))
            self._nfev, self._fun = [], []

    def ending_at(self, nfev: Ints, fun: Floats) -> tuple[Ints, Ints, Floats]:
        """Each run's count of points, then the points of all runs, closed by the given ones."""
        self._close_list()
        runs, counts, values = self._thinned()
        self._pieces = [(runs, counts, values)]
        inside, closed = counts < nfev[runs], np.flatnonzero(~np.isnan(fun))
        runs = np.concatenate([runs[inside], closed])
        order = runs.argsort(kind="stable")
        counts, values = np.r_[counts[inside], nfev[closed]], np.r_[values[inside], fun[closed]]
        return np.bincount(runs, minlength=len(nfev)), counts[order], values[order]

    def _thinned(self) -> tuple[Ints, Ints, Floats]:
        """The last point in each of some logarithmic bins, and the first at each level.

        The bins do not depend on the budget, so a short run's history starts a long run's.
        """
        runs, counts, values = (np.concatenate(part) for part in zip(*self._pieces, strict=True))
        kept = runs.argsort(kind="stable")
        if self.levels is not None and len(kept):
            apart = np.diff(runs[kept]) > 0
            last = np.r_[apart | (np.diff(_EDGES.searchsorted(counts[kept])) > 0), True]
            above = self.levels.searchsorted(values[kept])
            before = np.where(np.r_[True, apart], len(self.levels), np.roll(above, 1))
            kept = kept[last | (above < before)]
        return runs[kept], counts[kept], values[kept]
