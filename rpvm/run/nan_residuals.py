"""Residuals that are NaN at every point. That is a gap in the data, which no search mends."""

import numpy as np

from rpvm.arrays import Mask
from rpvm.formatting import counted, listed
from rpvm.goal.observed import Observed
from rpvm.model.call import Answer

_ENOUGH = 25
"""A model that is undefined in a region mostly has other NaNs at other points, or only NaNs."""


class NanResiduals:
    def __init__(self, n: int, observed: Observed | None) -> None:
        self._n, self._observed = n, observed
        self._seen: dict[int, tuple[Mask, int]] = {}
        self.cleared: set[int] = set()
        """The runs that have met residuals without NaN, or with other NaNs."""
        self.ended: set[int] = set()
        """The runs that have been ended because of such a gap."""

    def note(self, run: int, answer: Answer) -> bool:
        """Returns whether the run should end."""
        assert answer.parts is not None
        for row in np.isnan(answer.parts):
            if (~row).sum() > self._n or not row.any():
                earlier, count = self._seen.get(run, (row, 0))
                self._seen[run] = row, count + 1
                if not (row.any() and np.array_equal(earlier, row)):
                    self.cleared.add(run)
        if run not in self.cleared and run in self._seen and self._seen[run][1] >= _ENOUGH:
            self.ended.add(run)
        return run in self.ended

    def message(self, run: int) -> str:
        """Empty if the run has seen no such gap."""
        if run in self.cleared or run not in self._seen:
            return ""
        row, count = self._seen[run]
        places, points = np.flatnonzero(row).tolist(), counted(count, "point")
        if self._observed:
            names = listed(map(self._observed.residual_name, places), 6)
            return (
                f"The model predicted NaN for {names} at each of {points}, and numbers for the "
                "others. Mend the model there, or mark those observations as missing."
            )
        which = "Residuals {} were" if len(places) > 1 else "Residual {} was"
        return (
            f"{which.format(listed(map(str, places), 6))} NaN at each of {points}, counting from "
            "0, and the others were numbers. If the data have a gap there, mask it with "
            "numpy.ma.masked_invalid(data), or give the data as observed."
        )
