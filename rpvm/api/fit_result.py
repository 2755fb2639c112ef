"""The result of a fit: that of any run, with its parameters' errors, its table and its figures."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import OptimizeResult

from rpvm.fitting.fit import Fit
from rpvm.fitting.request import NONE
from rpvm.text import printable

if TYPE_CHECKING:
    from rpvm.storage.sample_tables import Frame


class FitResult(OptimizeResult):
    """What `minimize` gives with `observed` or `uncertainty`. Printing it shows its table.

    Beside the usual fields it has `chi2`, `reduced_chi2`, `dof`, `nll`, `aic`, `bic`, the counts of
    `observations` and of `missing` ones, the estimated noise levels `sigmas`, the `predicted`
    series, and `notes`. With `uncertainty` it has `stderr` (n,), `cov` and `corr` (n, n),
    `intervals` (n, 2) at 95%, `verdicts`, and `nfev_uncertainty`, which `nfev` includes. What
    cannot be claimed is NaN, and the open side of an interval is infinite.
    """

    _fit: Fit

    @property
    def parameters(self) -> "Frame":
        """A row for each variable, as in a study's table `parameters`."""
        from rpvm.storage.sample_tables import Frame  # Loads pandas.

        return Frame(self._fit.rows())

    def plot(self, kind: str | None = None, **keywords: Any) -> Any:
        """The same as `rpvm.report.fit(result, kind, ...)`."""
        from rpvm.report.plots.fits import fit

        return fit(self, kind, **keywords)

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
