"""Random points around the best point, from the lowest of which a descent begins."""

import numpy as np

from rpvm.arrays import Floats, Mask
from rpvm.methods.adaptive.view import View
from rpvm.methods.linalg import median

# Lengths, as shares of the reach.
HOP_ALL, HOP_FEW = (0.05, 1.0), (0.17, 0.6)
SHARE_OF_FEW = 0.4


def hop(view: View, reach: Floats) -> tuple[Floats, Floats]:
    """The points, and the lengths of the descent's first step."""
    few = view.random.random() < SHARE_OF_FEW
    shortest, longest = HOP_FEW if few else HOP_ALL
    lengths = reach * shortest * (longest / shortest) ** view.random.random()
    steps = _steps_of_few(view) if few else view.random.standard_normal((view.n, view.n))
    points = view.mirror.off_bounds(view.best_x) + steps * lengths
    if few and view.box.finite:
        # Reflected, a long step could come back to where it began.
        points = view.box.lower + (points - view.box.lower) % (view.box.upper - view.box.lower)
    return points, lengths * (1 if few else 0.4)


def _steps_of_few(view: View) -> Floats:
    """Steps in a few neighbouring variables, which often describe one thing: a peak, a centre.

    All are equally long, or the best of them would be the one that changes least.
    """
    n, random = view.n, view.random
    count, tries = min(n, int(random.geometric(0.5))), min(4 * n, 400)
    moves = random.standard_normal((tries, count))
    moves /= np.sqrt((moves * moves).mean(axis=1, keepdims=True))
    steps = 1e-3 * random.standard_normal((tries, n))
    moved = (random.integers(n, size=(tries, 1)) + np.arange(count)) % n
    steps[np.arange(tries)[:, None], moved] = moves
    return steps


def to_draw_anew(view: View, effects: Floats) -> Mask:
    """Some variables, and most of those without effect: no descent brings them off a plateau."""
    draws = view.random.random(view.n)
    chosen: Mask = draws < np.where(effects < 0.05 * median(effects), 0.85, 0.2)
    chosen[draws.argmin()] = True
    return chosen
