"""Studies whose truth is known: the objective is x[0], and the solver jumps to a drawn value."""

import numpy as np

import rpvm

LINE = {"name": "line", "x0": [1e9, 0.0], "f_star": 0.0}


def height(x, scale=1.0):
    if x[1] < 0:
        raise ArithmeticError("fell <off> the $edge$")
    return scale * x[0]


def jump(fun, rng, level=0.0, tilt=0.0, cross=0.0, noise=0.0, delay=0, fails=0.0, style="plain"):
    """Ends at a gap of 10^(level + tilt + cross level tilt + noise z), after `delay` points."""
    if rng.random() < fails:
        fun([0.0, -1.0])
    for _ in range(delay):
        fun([1e9, 0.0])
    z = rng.normal(size=1 + delay + len(style))[-1]
    fun([10 ** (level + tilt + cross * level * tilt + noise * z), 0.0])


def lottery(fun, rng, k_max=1, n_sto=1, chance=0.5):
    """Each of k_max n_sto points is the minimum with probability `chance`."""
    points = np.zeros((2, k_max * n_sto))
    points[0] = rng.random(k_max * n_sto) >= chance
    fun(points)


def on_grid(fun, rng, k_max, n_sto, k_gain=1.0, n_gain=1.0, level=0.0, noise=0.3, bend=0.0):
    """Ten times k_max gains `k_gain` decades. With n_sto = 0 it stays at the start."""
    if not n_sto:
        fun(LINE["x0"])
        return
    k, n = np.log10(k_max), np.log10(n_sto)
    z = np.random.default_rng([rng.integers(2**62), k_max, n_sto]).normal()
    gap = 10 ** (level - k_gain * k - n_gain * n + bend * (k - n) ** 2 + noise * z)
    fun(LINE["x0"])
    fun(np.tile([[gap], [0]], k_max * n_sto))


def study(folder, *solvers, problems=(LINE,), **keys):
    problems = [{"objective": height} | problem for problem in problems]
    solvers = [{"method": jump} | solver for solver in solvers]
    planned = rpvm.Study(problems=problems, solvers=solvers, **keys)
    return planned.run(out=folder, workers=0, report=False, progress=False)
