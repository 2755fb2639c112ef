"""Your objective. It may import files beside it, and read those that the study lists as data."""

import numpy as np


def loss(x, ripple=3.0):
    """Take a point as a NumPy array, and return one number: the lower, the better."""
    offset = x - 1.5
    return np.sum(np.abs(offset) + ripple * np.abs(np.sin(np.pi * offset)))
