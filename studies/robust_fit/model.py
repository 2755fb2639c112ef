"""A damped oscillation, fitted to readings of which some are wild."""

from functools import cache
from pathlib import Path

import numpy as np


@cache
def readings():
    return np.loadtxt(Path(__file__).with_name("readings.csv"), delimiter=",", skiprows=2).T


def misfit(x, keep=1.0):
    """The mean of the smallest absolute residuals: a kink at each one, a basin at each frequency.

    It is vectorized: x has shape (5, S), and the result (S,).
    """
    amplitude, decay, frequency, phase, level = x
    time, reading = (column[:, None] for column in readings())
    model = level + amplitude * np.exp(-decay * time) * np.cos(frequency * time + phase)
    residuals = np.sort(np.abs(model - reading), axis=0)
    return residuals[: round(keep * len(time))].mean(axis=0)
