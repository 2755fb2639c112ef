"""The function to minimise. It may import other files in this folder."""

import numpy as np


def loss(p, ripple):
    """Replace this with your own function, which must return one number.

    `p` is a dict with a value for each variable in study.toml, and `ripple` comes from `args`
    there. This example has many local minima. The lowest is 0, at x = 1.5 and y = 1.5.
    """
    offset = np.array([p["x"], p["y"]]) - 1.5
    return np.sum(np.abs(offset) + ripple * np.abs(np.sin(np.pi * offset)))
