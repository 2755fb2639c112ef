"""The variances of a fitted Gaussian process's effects, and their errors, in closed form."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rpvm.arrays import Floats
from rpvm.stats.surrogate import Fit


@dataclass(frozen=True)
class Effect:
    """A sum g of ANOVA terms of the posterior mean of f."""

    variance: float  # of g
    hidden: float  # the variance that the posterior expects in these terms beyond g's
    prior: float  # the prior variance of ⟨g, f⟩
    covariance: Floats  # of ⟨g, f⟩ with the value at each point
    values: Floats  # of g at each point

    def plus(self, other: "Effect", sign: int = 1) -> "Effect":
        """Every field is a sum over the terms."""
        return Effect(**{key: own + sign * vars(other)[key] for key, own in vars(self).items()})


def effects_of(fit: Fit) -> tuple[list[Effect], list[Effect], Effect]:
    """The main effect and the total effect of each input, and the whole."""
    mains = [
        _main(fit, *_orthonormal(fit, i, weights))
        for i, weights in enumerate(fit.alone + fit.scale * fit.joint)
    ]
    joint = {i: _orthonormal(fit, i, fit.joint[i]) for i in np.flatnonzero(fit.joined).tolist()}
    # Π (1 + kᵢ) − 1 is built without the 1, whose rounding would swamp a nearly linear output's.
    varying, size = np.zeros((3, len(fit.alpha), len(fit.alpha))), 1.0
    for basis, spectrum in joint.values():
        size *= 1 + spectrum.sum()
        for product, kernel in zip(varying, _kernels(basis, spectrum), strict=True):
            product += kernel * (1 + product)
    totals, whole = list(mains), _joint(fit, list(varying), size - 1)
    varying += 1
    for i, main in enumerate(mains):
        if i in joint:
            basis, spectrum = joint[i]
            pairs = zip(varying, _kernels(basis, spectrum), strict=True)
            involving = [product * kernel / (1 + kernel) for product, kernel in pairs]
            main = main.plus(_main(fit, basis, fit.scale * spectrum), -1)  # The product has these.
            totals[i] = _joint(fit, involving, size - size / (1 + spectrum.sum())).plus(main)
        whole = whole.plus(main)
    return mains, totals, whole


def share_of(part: Effect, whole: Effect, fit: Fit) -> tuple[float, float]:
    """The share of the variance, and its posterior standard deviation to first order."""
    variance = whole.variance + whole.hidden
    share = float(np.clip((part.variance + part.hidden) / variance, 0, 1))
    prior = (1 - 2 * share) * part.prior + share**2 * whole.prior
    known = fit.seen((part.covariance - share * whole.covariance)[:, None])[0]
    return share, 2 * max(prior - known, 0) ** 0.5 / variance


def _orthonormal(fit: Fit, i: int, weights: Floats) -> tuple[Floats, Floats]:
    """Input i's kernel with these weights, as orthonormal functions and a spectrum."""
    root = np.sqrt(weights)
    spectrum, vectors = np.linalg.eigh(root[:, None] * fit.data.grams[i] * root)
    kept = spectrum > 1e-12 * spectrum[-1]
    basis = (fit.data.features[i] * root) @ vectors[:, kept] / np.sqrt(spectrum[kept])
    return basis, spectrum[kept]


def _kernels(basis: Floats, spectrum: Floats) -> Iterator[Floats]:
    """Integrating a product of kernels over an input multiplies their spectra."""
    return ((basis * spectrum**power) @ basis.T for power in (1, 2, 3))


def _main(fit: Fit, basis: Floats, spectrum: Floats) -> Effect:
    weighted = basis * spectrum
    terms = fit.alpha @ weighted
    hidden = spectrum.sum() - fit.seen(weighted).sum()
    variance, prior = float(terms @ terms), float(terms**2 @ spectrum)
    return Effect(variance, hidden, prior, weighted @ terms, basis @ terms)


def _joint(fit: Fit, kernels: list[Floats], size: float) -> Effect:
    """`kernels` have the spectrum to the powers 1, 2 and 3, and `size` is its sum."""
    scale, alpha = fit.scale, fit.alpha
    once, twice, thrice = (scale**power * (k @ alpha) for power, k in enumerate(kernels, 1))
    hidden = scale * size - scale**2 * np.vdot(fit.inverse, kernels[1])
    return Effect(float(alpha @ twice), hidden, float(alpha @ thrice), twice, once)
