"""The misfit near its minimum, as a quadratic."""

from dataclasses import dataclass

import numpy as np

from rpvm.arrays import Floats, Mask

_INVOLVED = 4.0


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
    kinked: bool = False

    @property
    def errors(self) -> Floats:
        return np.asarray(np.linalg.norm(self.axes, axis=1))

    @property
    def in_flat(self) -> Mask:
        """For each variable, the flat moves that it takes part in."""
        return np.asarray(np.abs(self.flat) > _INVOLVED * self.errors[:, None])

    @property
    def undetermined(self) -> Mask:
        return np.asarray(self.in_flat.any(axis=1))
