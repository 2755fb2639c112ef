"""The best value against evaluations, in bounded space."""

import numpy as np

from rpvm.arrays import Floats, Ints

_POINTS_PER_DECADE = 20
_DECADES = 12
_EDGES = np.unique(
    np.round(np.logspace(0, _DECADES, _POINTS_PER_DECADE * _DECADES + 1)).astype(np.int64)
)


class History:
    """Keeps each run's last improvement in each of a fixed set of logarithmic bins.

    The bins do not depend on the budget, so a short run's history starts a long run's.
    """

    def __init__(self, runs: int) -> None:
        self._nfev = np.zeros((runs, len(_EDGES) + 2), dtype=np.int64)
        self._fun = np.empty(self._nfev.shape)

    def note(self, runs: Ints, nfev: Ints, fun: Floats) -> None:
        bins = _EDGES.searchsorted(nfev)
        self._nfev[runs, bins] = nfev
        self._fun[runs, bins] = fun

    def ending_at(self, nfev: Ints, fun: Floats) -> tuple[Ints, Ints, Floats]:
        """Each run's count of points, then the points of all runs, closed by the given ones."""
        width = int(_EDGES.searchsorted(nfev.max())) + 1
        counts = np.column_stack([self._nfev[:, :width], nfev])
        values = np.column_stack([self._fun[:, :width], fun])
        kept = (counts > 0) & (counts < nfev[:, None])
        kept[:, -1] = ~np.isnan(fun)
        return kept.sum(axis=1), counts[kept], values[kept]
