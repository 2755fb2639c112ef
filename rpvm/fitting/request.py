"""`uncertainty` and `resamples`: what is asked about a fit, checked before any evaluation."""

from dataclasses import dataclass
from typing import Any

from rpvm.errors import InputError, unknown
from rpvm.goal.goal import Goal
from rpvm.goal.loss import Loss

LINEAR, PROFILE, BOOTSTRAP, NONE = KINDS = "linear", "profile", "bootstrap", "none"
RESAMPLES, _FEWEST_RESAMPLES = 500, 40
FIT_VERSION = 1
"""Raise it when the numbers change: that makes stored fits stale."""


@dataclass(frozen=True)
class FitRequest:
    kind: str = NONE
    resamples: int = 0
    by_default: bool = False
    """A study's default request spends few evaluations, and stays at the search's best point."""

    def evaluations(self, n: int) -> int:
        """About how many the analysis takes for n variables."""
        more = {PROFILE: 10 * n * (n + 3), BOOTSTRAP: self.resamples * (n + 4)}
        return 0 if self.kind == NONE else 3 * n + 4 + more.get(self.kind, 0)


def read_request(
    given: Any, resamples: int | None, loss: Loss | None, goal: Goal, in_study: bool
) -> FitRequest | None:
    """None if there is no fit to describe."""
    smooth = loss == "l2" or goal.likelihood
    if given is None and in_study and loss == "l2" and not goal.likelihood and resamples is None:
        return FitRequest(LINEAR, by_default=True)
    usual = {None: NONE, False: NONE, True: LINEAR if smooth or not loss else BOOTSTRAP}
    kind = usual[given] if isinstance(given, bool | None) else str(given).strip().lower()
    if kind not in KINDS:
        raise InputError(unknown("uncertainty", given, KINDS))
    if resamples is not None and kind != BOOTSTRAP:
        raise InputError('resamples goes with uncertainty = "bootstrap"')
    if kind == NONE:
        return FitRequest() if goal.observed else None
    if not (loss or goal.likelihood):
        raise InputError(
            "uncertainty needs to know what the value means. Give the data as observed, or give "
            "residuals and a loss, or give likelihood = true for a negative log-likelihood"
        )
    if kind == BOOTSTRAP and (goal.likelihood or loss == "max"):
        raise InputError(
            'the bootstrap draws from residuals: give observed, or loss "l2", "l1" or "linf"'
            + '. For a likelihood, give uncertainty = "profile"' * goal.likelihood
        )
    if kind != BOOTSTRAP and not smooth:
        raise InputError(
            f"uncertainty = {kind!r} does not hold for the loss {loss!r}, which has kinks. "
            'Give uncertainty = "bootstrap"' + ', and loss = "linf"' * (loss == "max")
        )
    if resamples is not None and resamples < _FEWEST_RESAMPLES:
        raise InputError(f"a 95% interval takes at least {_FEWEST_RESAMPLES} resamples")
    return FitRequest(kind, (resamples or RESAMPLES) * (kind == BOOTSTRAP))
