"""What the tests of fits share."""

import numpy as np

import rpvm

TIMES = np.linspace(0, 5, 30)
TRUTH, START = np.array([2.0, 0.7, 0.3]), [1.0, 1.0, 0.0]


def decay(p):
    return p[0] * np.exp(-p[1] * TIMES) + p[2]


def slopes_of_decay(p):
    falling = np.exp(-p[1] * TIMES)
    return np.c_[falling, -p[0] * TIMES * falling, np.ones(len(TIMES))]


def errors(seed=0, size=0.03):
    return size * np.random.default_rng(seed).normal(size=len(TIMES))


DATA = decay(TRUTH) + errors()


def rounded(model, digits=6):
    return lambda p: np.vectorize(lambda one: float(f"{one:.{digits}g}"))(model(p))


def fitted(model=decay, x0=START, **keywords):
    """With a single descent."""
    return rpvm.minimize(model, x0, **{"seed": 0, "restarts": 0} | keywords)


class Counted:
    def __init__(self, model):
        self.model, self.points = model, []

    def __call__(self, p):
        self.points.append(tuple(p.values() if isinstance(p, dict) else p))
        return self.model(p)
