"""A fit with all that is known of it, as a study stores it and a result holds it."""

from math import nan
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict

from rpvm.arrays import Floats
from rpvm.goal.error_model import ErrorModel, LikelihoodUnit
from rpvm.goal.loss import Loss

DETERMINED, UNDETERMINED, NO_INTERVAL = "determined", "not determined", "no interval"
BETTER_POINT = "found a better point than the search"
OPEN_BELOW, OPEN_ABOVE, HELD = "open below", "open above", "held"
NO_MINIMUM, NOT_AT_MINIMUM = "no minimum", "not at the minimum"
FROM_BOUND = "end comes from the bound of "


class _Stored(BaseModel):
    model_config = ConfigDict(ser_json_inf_nan="constants")


class Parameter(_Stored):
    """In true values. An unknown number is NaN, and an open end of an interval is infinite."""

    name: str
    value: float
    label: str = ""
    """For a listed value that is no number."""
    log: bool = False
    stderr: float = nan
    low: float = nan
    high: float = nan
    verdict: str = ""
    trades_off: list[str] = []
    remarks: list[str] = []
    profile: list[tuple[float, float]] = []
    """The parameter's values in order, each with the rise of the negative log-likelihood."""
    threshold: float = nan
    """The rise at which its interval ends."""


class Curve(_Stored):
    """A series, or one part of a complex one, at the observations that are present."""

    name: str
    axis_name: str
    dates: bool
    axis: list[float]
    observed: list[float]
    predicted: list[float]
    sigma: list[float] = []
    low: list[float] = []
    high: list[float] = []
    """The interval of the model's prediction, and not of a new observation."""
    line: list[tuple[float, float]] = []
    """The model's predictions in order along the axis, if it gave more than are observed."""


class Fit(_Stored):
    uncertainty: str
    loss: Loss | None
    x: list[float]
    searched: list[float]
    """The search's best point, at which the analysis began."""
    fun: float
    misfit: float
    """The negative log-likelihood, with all its constants."""
    parameters: list[Parameter]
    outputs: dict[str, Any] = {}
    """Without the predictions."""
    cov: list[list[float]] = []
    residuals: list[float] = []
    """The predictions minus the observations, in multiples of their noise levels."""
    curves: list[Curve] = []
    missing: int = 0
    dof: int | None = None
    chi2: float = nan
    known_sigma: bool = False
    aic: float = nan
    bic: float = nan
    sigmas: dict[str, float] = {}
    """The estimated noise levels by series. A level that all series share has an empty name."""
    notes: list[str] = []
    resamples: int = 0
    evaluations: int = 0
    failures: int = 0

    @property
    def covariance(self) -> Floats:
        return np.array(self.cov or np.full((len(self.x),) * 2, nan), dtype=float)

    @property
    def correlations(self) -> Floats:
        errors = np.sqrt((covariance := self.covariance).diagonal())
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.asarray(np.clip(covariance / errors / errors[:, None], -1, 1))

    @property
    def statistics(self) -> dict[str, Any]:
        return {
            "observations": len(self.residuals),
            "missing": self.missing,
            "dof": self.dof,
            "chi2": self.chi2,
            "reduced_chi2": self.chi2 / self.dof if self.dof and self.dof > 0 else nan,
            "nll": self.misfit,
            "aic": self.aic,
            "bic": self.bic,
        }

    def by_curve(self, numbers: Floats) -> list[tuple[Curve, Floats]]:
        """Split an array whose last axis has an entry for each residual."""
        ends = np.cumsum([len(one.axis) for one in self.curves], dtype=int)
        return [*zip(self.curves, np.split(numbers, ends, axis=-1), strict=False)]

    def shortfalls(self, values: Floats, best: float, unit: LikelihoodUnit | None) -> Floats:
        """How far values lie above `best`, in log-likelihood. Plain residuals have no `unit`."""
        unit = unit or ErrorModel.unknown(self.loss or "l2", len(self.residuals)).unit()
        return unit.difference(values, best)

    def rows(self) -> list[dict[str, Any]]:
        """The rows of the table `parameters`."""
        return [
            one.model_dump(include={"name", "value", "stderr", "low", "high"})
            | {
                "interval": None if np.isnan([one.low, one.high]).all() else self.uncertainty,
                "verdict": one.verdict,
                "trades_off": ", ".join(one.trades_off),
                "remark": "; ".join([one.label] * bool(one.label) + one.remarks),
            }
            for one in self.parameters
        ]
