"""The result of a fit: that of any run, with its parameters' errors, its table and its figures."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import OptimizeResult

from rpvm.fitting.fit import Fit
from rpvm.fitting.request import NONE
from rpvm.keys.other_words import FIT_HINTS
from rpvm.text import printable

if TYPE_CHECKING:
    from rpvm.storage.sample_tables import Frame


class FitResult(OptimizeResult):
    """The result of `minimize` with `observed` or `uncertainty`. Print it to see the parameters.

    It has the usual fields of a result, and the following. A number that the data do not support is
    NaN, and the end of an interval that is open on one side is infinite.

    Attributes
    ----------
    chi2, reduced_chi2, dof
        The sum of squares of the residuals (each divided by its `sigma`, if that is given), that
        sum per degree of freedom, and the number of degrees of freedom.
    nll, aic, bic
        The negative log-likelihood, and Akaike's and the Bayesian information criterion.
    observations, missing
        The number of observations that were fitted, and the number that were missing.
    sigmas
        The noise levels that were estimated from the residuals.
    predicted
        The model's prediction of each series, by name.
    notes
        Sentences on what to know about the fit, such as why an interval is not given.
    stderr, intervals
        With `uncertainty`, the standard errors, of shape (n,), and the 95% confidence intervals, of
        shape (n, 2).
    cov, corr
        With `uncertainty`, the covariance matrix and the correlation matrix, of shape (n, n).
    verdicts
        With `uncertainty`, a short text for each variable that says whether the data determine it.
    nfev_uncertainty
        With `uncertainty`, the number of evaluations that it took. `nfev` includes them.
    """

    _fit: Fit

    @property
    def parameters(self) -> "Frame":
        """A DataFrame with a row for each variable, like the table `parameters` of a study."""
        from rpvm.storage.sample_tables import Frame  # Loads pandas.

        return Frame(self._fit.rows())

    def plot(self, kind: str | None = None, **keywords: Any) -> Any:
        """Draw a figure of the fit. This is the same as `rpvm.report.fit(result, kind, ...)`."""
        from rpvm.report.plots.fits import fit

        return fit(self, kind, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name in FIT_HINTS and name not in self:
            raise AttributeError(f"this fit has no {name!r}. {FIT_HINTS[name]}")
        return super().__getattr__(name)

    def __repr__(self) -> str:
        from rpvm.report.fits.text import summary

        return printable(f"{self['message']}\n\n{summary(self._fit)}")


def fit_result(fields: dict[str, Any], fit: Fit) -> FitResult:
    result = FitResult(**fields | fit.statistics | {"notes": fit.notes})
    vars(result)["_fit"] = fit
    result["sigmas"] = fit.sigmas
    result["predicted"] = {one.name: np.array(one.predicted) for one in fit.curves}
    if fit.uncertainty != NONE:
        result["stderr"] = np.array([one.stderr for one in fit.parameters])
        result["cov"], result["corr"] = fit.covariance, fit.correlations
        result["intervals"] = np.array([(one.low, one.high) for one in fit.parameters])
        result["verdicts"] = [one.verdict for one in fit.parameters]
        result["nfev_uncertainty"] = fit.evaluations
    return result
