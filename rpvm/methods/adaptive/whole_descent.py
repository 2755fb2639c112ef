"""A descent in the integer variables: a step up and down in each, and then all that pay at once."""

import numpy as np

from rpvm.arrays import Floats
from rpvm.methods.adaptive.descent import Descent
from rpvm.methods.adaptive.view import View
from rpvm.methods.protocol import Asking


class WholeDescent(Descent):
    """A variable's step doubles while it pays, and halves otherwise."""

    def __init__(self, view: View, x: Floats, lengths: Floats) -> None:
        self._view, self.x = view, view.box.allowed(view.mirror.image(x))
        self._steps = np.maximum(np.rint(lengths[view.integral]), 1.0)
        self.axes = np.diag(lengths)[~view.integral]
        """Those of the other variables, for the descent that follows."""

    def begin(self) -> Asking[None]:
        self.lowest = (yield from self._view.values(self.x[None], mirrored=False)).item()

    def iterate(self) -> Asking[None]:
        view, steps = self._view, self._steps
        moves = np.eye(view.n)[view.integral] * steps[:, None]
        points = view.box.allowed(self.x + np.vstack([moves, -moves]))
        values = yield from view.values(points, mirrored=False)
        up, down = values.reshape(2, -1)
        pays = np.minimum(up, down) < self.lowest
        if pays.sum() > 1:
            joined = view.box.allowed(self.x + (np.where(up < down, 1, -1) * pays) @ moves)[None]
            points = np.vstack([points, joined])
            values = np.r_[values, (yield from view.values(joined, mirrored=False))]
        if pays.any():
            self.x, self.lowest = points[values.argmin()], float(values.min())
        self.age += 0.02
        unbounded = np.isinf(view.box.upper - view.box.lower)[view.integral]
        self.ran_off = bool((steps * unbounded).max() > 1e15)
        self.ended = self.ran_off or self.age > 5 or not (pays.any() or steps.max() > 1)
        self._steps = np.where(pays, 2 * steps, np.ceil(steps / 3))
        yield view.iteration
