"""The model to explore. It may import other files in this folder."""

from math import pi


def pipe(p):
    """Replace this with your own model, which must return a dict of the outputs that you want.

    `p` is a dict with a value for each variable in study.toml. This example is the laminar flow of
    oil through a pipe, in SI units. The diameter matters most, and the density not at all.
    """
    flow = pi * p["diameter"] ** 4 * p["pressure"] / (128 * p["viscosity"] * p["length"])
    return {"litres_per_minute": 60_000 * flow}
