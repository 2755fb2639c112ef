"""A Gaussian process whose variance splits exactly into the effects of its inputs.

Its kernel is 1 + Σ aᵢ + s Π (1 + kᵢ), an ANOVA kernel. Each aᵢ and kᵢ is a weighted sum of products
of input i's features, which have mean 0. The weights are those of the highest posterior density.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from rpvm.arrays import Floats, Mask

_LEAST_NUGGET = 1e-7
_LONGEST_STEP = 2.0
_FIRST_POINTS, _MORE_POINTS = 256, 512
_ALWAYS_JOINED, _MANY_INPUTS = 9, 14
_FEW_POINTS, _FOLDS = 100, 6
_CLEAR_EFFECT, _LEAST_GAIN = 30, 15
# A row of the parameters has a logarithm for each input, and the last three are common to all.
# Columns: the prior's mean and standard deviation, and the bounds.
_PRIOR = np.array(
    [
        [-3.0, 5.0, -20.0, 5.0],  # the size of aᵢ
        [-3.0, 5.0, -20.0, 5.0],  # the size of kᵢ
        [0.2, 1.0, -2.0, 4.0],  # the width of aᵢ's spectrum
        [0.2, 1.0, -2.0, 4.0],  # the width of kᵢ's spectrum
        [-3.0, 5.0, -20.0, 5.0],  # the weight in kᵢ of the input's main effect
        [0.0, 3.0, -10.0, 8.0],  # the variance of the product
        [-3.0, 8.0, np.log(_LEAST_NUGGET), 1.0],  # the nugget
        [1.0, 1.0, -0.5, 3.5],  # the smoothness
    ]
)


@dataclass(frozen=True)
class Data:
    """Rows come shuffled. An input's features are padded with zeros, at least one of them."""

    features: Floats  # (inputs, points, features)
    grams: Floats  # for each input, the means of its features' products
    degrees: Floats  # of each feature, and 0 for padding
    values: Floats  # with variance 1
    noise: Floats  # the known variance of each value

    def head(self, count: int) -> "Data":
        return self.part(slice(count))

    def part(self, rows: slice | Mask) -> "Data":
        features, values, noise = self.features[:, rows], self.values[rows], self.noise[rows]
        return replace(self, features=features, values=values, noise=noise)


def _factor(features: Floats, weights: Floats) -> Floats:
    """1 + kᵢ between all points."""
    used = weights > 0
    padded = np.ones((len(features), used.sum() + 1))
    padded[:, 1:] = features[:, used] * np.sqrt(weights[used])
    return np.asarray(padded @ padded.T.copy())  # Without the copy, NumPy takes a slower routine.


class Fit:
    """The process with parameters `x`, in which only the inputs in `joined` interact."""

    def __init__(self, data: Data, x: Floats, joined: Mask) -> None:
        self.data, self.x, self.joined = data, x, joined
        n = len(joined)
        self._prior = np.repeat(_PRIOR, [n] * 5 + [1] * 3, axis=0).T
        rows = np.exp(x[:-3]).reshape(5, n, 1)
        variance, self.nugget, smoothness = np.exp(x[-3:])
        shapes, self._by_width, self._by_smoothness = _spectra(data.degrees, rows[2:4], smoothness)
        self.alone, self.joint = rows[:2] * shapes
        self.joint[:, -1] = rows[4, :, 0] * data.grams[:, -1, -1]
        self.joint[~joined] = 0
        self.scale = float(variance / np.prod(1 + self.joint.sum(axis=1)))

        self._product = np.full((len(data.values),) * 2, self.scale)
        for i in np.flatnonzero(joined):
            self._product *= _factor(data.features[i], self.joint[i])
        self._flat = np.hstack(list(data.features))
        weighted = self._flat * np.sqrt(self.alone.ravel())
        covariance = weighted @ weighted.T + 1 + self._product
        diagonal = np.diag_indices_from(covariance)
        covariance[diagonal] *= 1 + 1e-11  # more than rounding takes away
        covariance[diagonal] += self.nugget + data.noise
        self._root = linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
        self.alpha = linalg.cho_solve((self._root, True), data.values, check_finite=False)
        off = (x - self._prior[0]) / self._prior[1]
        self.loss = (self.alpha @ data.values + off @ off) / 2 + np.log(np.diag(self._root)).sum()

    @cached_property
    def inverse(self) -> Floats:
        """Of the covariance of the values."""
        half = linalg.lapack.dpotri(self._root, lower=1)[0]
        inverse: Floats = half + half.T
        inverse[np.diag_indices_from(inverse)] /= 2
        return inverse

    @property
    def left_out_errors(self) -> Floats:
        return np.asarray(self.alpha / np.diag(self.inverse))

    def seen(self, columns: Floats) -> Floats:
        """cᵀ K⁻¹ c for each column c."""
        solved = linalg.solve_triangular(self._root, columns, lower=True, check_finite=False)
        return np.asarray(np.einsum("pc,pc->c", solved, solved))

    def improved(self, steps: int) -> "Fit":
        """Damped Newton steps, with the average information in place of the Hessian."""
        fit, damping = self, 0.3
        low, high = self._prior[2:]
        for _ in range(steps):
            gradient, information = fit._slopes()
            free = ~((fit.x <= low) & (gradient > 0) | (fit.x >= high) & (gradient < 0))
            for _ in range(8):
                # The second term keeps steps short where the curvature is slight.
                added = damping + np.abs(gradient) / _LONGEST_STEP
                step = np.zeros(len(free))
                system = (information + np.diag(added))[np.ix_(free, free)]
                step[free] = np.linalg.solve(system, gradient[free])
                x = np.clip(fit.x - np.clip(step, -_LONGEST_STEP, _LONGEST_STEP), low, high)
                trial = Fit(self.data, x, self.joined)
                if trial.loss < fit.loss:
                    break
                damping = 5 * damping + 1
            else:
                break
            gain, fit, damping = fit.loss - trial.loss, trial, damping / 3
            if gain < 0.1:
                break
        return fit

    def _slopes(self) -> tuple[Floats, Floats]:
        """The loss's gradient and its average information, from tr(K⁻¹ dK) and dK α."""
        features, alpha, inverse = self.data.features, self.alpha, self.inverse
        n, count, width = features.shape
        # For each feature's weight: dK α, and below it the trace.
        each = np.zeros((2, n, count + 1, width))
        each[0, :, :-1] = features * (alpha @ features)[:, None]
        each[0, :, -1] = self.seen(self._flat).reshape(n, width)
        for i in np.flatnonzero(self.joined):
            own = features[i]
            others = _factor(own, self.joint[i])
            np.divide(self._product, others, out=others)
            each[1, i, :-1] = own * (others @ (alpha[:, None] * own))
            others *= inverse
            each[1, i, -1] = np.einsum("pf,pf->f", own, others @ own)
        each *= np.array([self.alone, self.joint])[:, :, None]
        product = np.append(self._product @ alpha, np.vdot(inverse, self._product))
        nugget = self.nugget * np.append(alpha, np.trace(inverse))
        lost = self.joint / (1 + self.joint.sum(axis=1, keepdims=True))  # by the scale
        sizes = each[..., :-1].sum(axis=3)
        sizes[1] -= np.outer(lost[:, :-1].sum(axis=1), product)
        widths = np.einsum("kipf,kif->kip", each, self._by_width)
        mains = each[1, ..., -1] - np.outer(lost[:, -1], product)
        smoothness = np.einsum("kipf,kif->p", each, self._by_smoothness)
        rows = np.vstack([*sizes, *widths, mains, product, nugget, smoothness])
        moves, traces = rows[:, :-1], rows[:, -1]
        mean, spread = self._prior[:2]
        gradient = (traces - moves @ alpha) / 2 + (self.x - mean) / spread**2
        return gradient, moves @ inverse @ moves.T / 2 + np.diag(spread**-2)


def fit(data: Data) -> Fit:
    """With many points, a part of them chooses the weights, and the inputs that may interact."""
    n = len(data.features)
    start = np.repeat(_PRIOR[:, 0], [n] * 5 + [1] * 3)
    found = Fit(data.head(_FIRST_POINTS), start, np.ones(n, dtype=bool))
    if len(data.values) <= _FIRST_POINTS:
        return found.improved(20)
    found = found.improved(5 if n > _MANY_INPUTS else 10)
    sizes = found.joint.sum(axis=1)
    joined = sizes >= min(np.sort(sizes)[-_ALWAYS_JOINED:][0], sizes.max() / 30)
    found = Fit(data.head(_MORE_POINTS), found.x, joined).improved(3)
    return Fit(data, found.x, joined)


def squared_errors(found: Fit) -> Floats:
    """Of each value's prediction from the others.

    The weights have seen that value, which matters among few points. There they are chosen afresh.
    """
    data, errors = found.data, found.left_out_errors
    if len(errors) <= _FEW_POINTS:
        for fold in range(_FOLDS):
            out = np.arange(len(errors)) % _FOLDS == fold
            errors[out] = Fit(data, fit(data.part(~out)).x, found.joined).left_out_errors[out]
    return np.square(errors)


def sharpened(found: Fit) -> Fit:
    """With main effects as features, where that helps: a product's interactions have their shapes.

    Those features come from the values, so the result's left-out errors are too small.
    """
    least = _CLEAR_EFFECT * np.square(found.left_out_errors).mean() / len(found.alpha)
    before = Fit(found.data.head(_FIRST_POINTS), found.x, found.joined)
    costly = len(found.joined) > _MANY_INPUTS and len(found.alpha) > _MORE_POINTS
    for steps in (3,) if costly else (4, 2, 1):
        data = _with_main_effects(found, least)
        after = Fit(data.head(_FIRST_POINTS), found.x, found.joined).improved(steps)
        if after.loss > before.loss - _LEAST_GAIN:
            break
        before = after
        found = after if len(data.values) <= _FIRST_POINTS else Fit(data, after.x, after.joined)
    return found


def _with_main_effects(found: Fit, least: float) -> Data:
    """Each main effect with at least that variance becomes its input's last feature."""
    data = found.data
    terms = (found.alpha @ data.features) * (found.alone + found.scale * found.joint)
    variances = np.einsum("if,ifg,ig->i", terms, data.grams, terms)
    change = np.tile(np.eye(terms.shape[1]), (len(terms), 1, 1))
    change[..., -1] = terms / np.sqrt(np.where(variances > least, variances, np.inf))[:, None]
    grams = change.transpose(0, 2, 1) @ data.grams @ change
    return replace(data, features=data.features @ change, grams=grams)


def _spectra(degrees: Floats, widths: Floats, smoothness: float) -> tuple[Floats, Floats, Floats]:
    """Matérn's spectra with sum 1, and their logarithms' slopes in width and in smoothness."""
    ratio = np.square(degrees / widths) / smoothness
    decay = -smoothness * np.log1p(ratio)
    shapes = np.exp(decay - decay[..., :1]) * (degrees > 0)
    shapes /= shapes.sum(axis=2, keepdims=True)
    by_width = 2 * smoothness * ratio / (1 + ratio)
    slopes = np.array([by_width, decay + by_width / 2])
    slopes = (slopes - (shapes * slopes).sum(axis=3, keepdims=True)) * (degrees > 0)
    return shapes, slopes[0], slopes[1]
