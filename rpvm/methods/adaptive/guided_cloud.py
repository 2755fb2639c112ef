"""A cloud that also fits a quadratic to its samples, and jumps to its lowest point if that pays."""

from functools import cache

import numpy as np

from rpvm.arrays import Floats
from rpvm.methods.adaptive.cloud import Cloud
from rpvm.methods.adaptive.view import View
from rpvm.methods.linalg import median
from rpvm.methods.protocol import Asking

MOST_VARIABLES = 8
LEAST_SAMPLES, MOST_SAMPLES = 1.3, 6.0
"""For each coefficient."""
REACH, FLATTEST = 1.5, 0.02

# If the jump lands among the best samples, the cloud shrinks and takes on some of the curvature.
PLACE, SHRINK, ROUNDING = 0.18, 0.83, 0.22

_upper_places = cache(np.triu_indices)


class GuidedCloud(Cloud):
    def __init__(self, run: View, centre: Floats, lengths: Floats, pairs: int) -> None:
        super().__init__(run, centre, lengths, pairs)
        self._points, self._values = np.empty((0, run.n)), np.empty(0)
        self._count = (run.n + 1) * (run.n + 2) // 2

    def generation(self, others: Floats | None = None) -> Asking[tuple[Floats, Floats]]:
        values, rest = yield from super().generation(others)
        self._keep(self.samples, values)
        if len(self._values) >= LEAST_SAMPLES * self._count and (fit := self._fitted()):
            aim, rounding = fit
            value = yield from self._run.values(aim[None])
            self._keep(aim[None], value)
            if value[0] <= np.sort(values)[int(PLACE * (len(values) - 1))]:
                self.centre, self._shape = aim, rounding @ self._shape
                self.radius = float(np.sqrt((self._shape**2).sum() / self._run.n))
                self.resize(SHRINK)
        return values, rest

    def _keep(self, points: Floats, values: Floats) -> None:
        most, valued = round(MOST_SAMPLES * self._count), values < np.inf
        images = self._run.mirror.image(points[valued])
        self._points = np.concatenate([self._points, images])[-most:]
        self._values = np.concatenate([self._values, values[valued]])[-most:]

    def _fitted(self) -> tuple[Floats, Floats] | None:
        """The quadratic's lowest point nearby, and a change of shape that makes it rounder."""
        n, axes = self._run.n, self._shape * self._lengths
        centre = self._run.mirror.image(self.centre)
        z = np.linalg.lstsq(self._shape.T, ((self._points - centre) / self._lengths).T)[0].T
        rises, (i, j) = self._values - self._values.min(), _upper_places(n)
        if not (np.isfinite(z).all() and 0 < (usual := median(rises)) < np.inf):
            return None
        weights = 1 / (1 + rises / usual)
        terms = np.column_stack([np.ones(len(z)), z, z[:, i] * z[:, j]]) * weights[:, None]
        found = np.linalg.lstsq(terms, 1 - weights)[0]
        hessian = np.zeros((n, n))
        hessian[i, j] = found[1 + n :]
        bends, directions = np.linalg.eigh(hessian + hessian.T)
        if not bends[-1] > 0:
            return None
        bends = np.maximum(np.abs(bends), FLATTEST * bends[-1])
        step = -directions @ (found[1 : 1 + n] @ directions / bends)
        step *= min(1.0, REACH * np.sqrt(n) / (np.linalg.norm(step) + 1e-300))
        factors = (bends / np.exp(np.log(bends).mean())) ** -ROUNDING
        return centre + step @ axes, (directions * factors) @ directions.T
