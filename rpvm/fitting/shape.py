"""The misfit near its minimum, as a quadratic."""

from dataclasses import dataclass

import numpy as np

from rpvm.arrays import Floats, Mask

_INVOLVED, _LINKED = 4.0, 0.02


@dataclass(frozen=True)
class Shape:
    axes: Floats
    """Each column is a move of one standard error, and they are independent of each other."""
    flat: Floats
    """Each column is a long move that changes nothing which can be told from the model's error."""
    slopes: Floats
    """The Jacobian of the residuals. For a likelihood, the gradient as its one row."""
    hessian: Floats
    """For a likelihood. Residuals have zeros here."""
    lengths: Floats
    """For each coordinate, about how far its slopes hold."""
    noise: float
    leverages: Floats
    """A column for each axis: its change of the weighted residuals, of length 1."""
    held: Mask
    """The variables that could not be moved, for a bound or for lack of a value."""
    blocked: bool
    """Whether a constraint is missed right beside the minimum."""
    blurred: bool
    """Whether the model's error hides a direction that the data may well determine."""
    kinked: bool = False

    @property
    def errors(self) -> Floats:
        return np.asarray(np.linalg.norm(self.axes, axis=1))

    @property
    def _flat_parts(self) -> Floats:
        """The flat moves, without the entries that may be errors of the finite differences."""
        return np.where(np.abs(self.flat) > _INVOLVED * self.errors[:, None], self.flat, 0.0)

    @property
    def undetermined(self) -> Mask:
        return np.asarray(self._flat_parts.any(axis=1))

    @property
    def partners(self) -> Mask:
        """Which variables make up for each other. The projection is the same for any flat moves."""
        moves = self._flat_parts / self.lengths[:, None]
        moves /= np.maximum(np.linalg.norm(moves, axis=0), 1e-300)
        projection = moves @ np.linalg.pinv(moves)
        sizes = np.sqrt(np.abs(projection.diagonal())) * self.undetermined
        return np.asarray(
            (np.abs(projection) > _LINKED * sizes * sizes[:, None]) & (sizes * sizes[:, None] > 0)
        )
