"""Sobol's indices of a fitted Gaussian process, and their errors, in closed form."""

from dataclasses import dataclass

import numpy as np

from rpvm.arrays import Floats
from rpvm.stats.surrogate import Fit, factor


@dataclass(frozen=True)
class Effect:
    """A sum g of ANOVA terms of the posterior mean. Orthogonal effects add, field by field."""

    variance: float  # of g
    hidden: float  # the variance that the posterior expects beyond g's
    prior: float  # the prior variance of ⟨g, f⟩
    covariance: Floats  # of ⟨g, f⟩ with the value at each point
    values: Floats  # of g at each point

    def __add__(self, other: "Effect") -> "Effect":
        return Effect(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


def effects_of(fit: Fit, grams: Floats) -> tuple[list[Effect], list[Effect], Effect]:
    """The main effect and the total effect of each input, and the whole."""
    weights, alpha = fit.weights, fit.alpha
    mains, spectra = [], []
    for features, gram, alone, joint in zip(
        fit.features, grams, weights.alone, weights.joint, strict=True
    ):
        basis, spectrum = _orthonormal(features, gram, alone + weights.scale * joint)
        mains.append(_main(fit, basis, spectrum))
        spectra.append(_orthonormal(features, gram, joint))
    # Integrating a product of two kernels over an input squares its spectrum.
    products = np.ones((3, len(alpha), len(alpha)))
    for basis, spectrum in spectra:
        for power, product in enumerate(products, 1):
            product *= factor(basis, spectrum**power)
    sizes = np.array([1 + spectrum.sum() for _, spectrum in spectra])
    totals, whole = [], _joint(fit, list(products - 1), sizes.prod() - 1)
    for main, (basis, spectrum), features, gram, alone, size in zip(
        mains, spectra, fit.features, grams, weights.alone, sizes, strict=True
    ):
        kernels = [
            product - product / factor(basis, spectrum**power)
            for power, product in enumerate(products, 1)
        ]
        counted = _main(fit, basis, weights.scale * spectrum)
        extra = main + Effect(*(-field for field in vars(counted).values()))
        totals.append(_joint(fit, kernels, sizes.prod() * (1 - 1 / size)) + extra)
        whole += extra
    return mains, totals, whole


def _orthonormal(features: Floats, gram: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The same kernel, from orthonormal functions and their variances."""
    root = np.sqrt(weights)
    spectrum, vectors = np.linalg.eigh(root[:, None] * gram * root)
    kept = spectrum > 1e-12 * spectrum[-1]
    return (features * root) @ vectors[:, kept] / np.sqrt(spectrum[kept]), spectrum[kept]


def _main(fit: Fit, basis: Floats, spectrum: Floats) -> Effect:
    weighted = basis * spectrum
    terms = fit.alpha @ weighted
    hidden = spectrum.sum() - np.vdot(weighted, fit.inverse @ weighted)
    return Effect(terms @ terms, hidden, terms**2 @ spectrum, weighted @ terms, basis @ terms)


def _joint(fit: Fit, kernels: list[Floats], size: float) -> Effect:
    scale, alpha = fit.weights.scale, fit.alpha
    once, twice, thrice = (scale**power * (k @ alpha) for power, k in enumerate(kernels, 1))
    hidden = scale * size - scale**2 * np.vdot(fit.inverse, kernels[1])
    return Effect(alpha @ twice, hidden, alpha @ thrice, twice, once)


def share_of(part: Effect, whole: Effect, fit: Fit) -> tuple[float, float]:
    """The share of the variance, and its posterior standard deviation to first order."""
    variance = whole.variance + whole.hidden
    share = float(np.clip((part.variance + part.hidden) / variance, 0, 1))
    prior = (1 - 2 * share) * part.prior + share**2 * whole.prior
    covariance = part.covariance - share * whole.covariance
    return share, 2 * max(prior - covariance @ fit.inverse @ covariance, 0) ** 0.5 / variance
