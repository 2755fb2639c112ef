"""Observations, and how a model's predictions become residuals and one value."""

import difflib
import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from rpvm.arrays import Floats, Mask
from rpvm.errors import InputError
from rpvm.goal.error_model import ErrorModel, Group, LikelihoodUnit
from rpvm.goal.loss import Loss, loss_of
from rpvm.keys.tables import SERIES
from rpvm.model.call import Answer
from rpvm.model.failure import TO_MEND
from rpvm.model.returned import COMPLEX_PARTS, DATES, FUN

_SAME_PLACE = 1e-5
"""A share of an axis's span. A program prints its own axis with few digits."""
_PERFECT = 1e-6
"""Residuals below this share of the observations count as none."""


@dataclass(frozen=True, eq=False)
class Series:
    name: str
    values: Any
    """Real or complex, and NaN where an observation is missing."""
    sigma: Floats | None = None
    estimated: bool = False
    axis: Floats | None = None
    """Dates are days since 1970."""
    axis_name: str = ""
    dates: bool = False

    @cached_property
    def present(self) -> Mask:
        return np.asarray(~np.isnan(self.values))

    @cached_property
    def _least_length(self) -> int:
        """Missing observations at its end need no predictions."""
        return int(np.flatnonzero(self.present)[-1]) + 1

    @cached_property
    def pieces(self) -> dict[str, Floats]:
        """The observations that are present, by the ending of their output's name."""
        values = self.values[self.present]
        if np.iscomplexobj(values):
            return dict(zip(COMPLEX_PARTS, (values.real, values.imag), strict=True))
        return {"": values}

    @cached_property
    def divisors(self) -> Floats:
        return np.ones(int(self.present.sum())) if self.sigma is None else self.sigma[self.present]

    @property
    def size(self) -> int:
        return len(self.divisors) * len(self.pieces)

    @cached_property
    def own_axes(self) -> list[str]:
        """The outputs that may say where the model's predictions lie."""
        if self.dates:
            return [self.name + DATES, FUN + DATES]
        return [self.axis_name] * bool(self.axis_name)

    def predicted(self, given: Any, outputs: Mapping[str, Any]) -> Floats:
        """The predictions for the observations that are present."""
        if isinstance(given, str):
            raise InputError(f"the prediction of {self.name!r} must be numbers, not {given!r:.80}")
        numbers = np.array(given, dtype=float, ndmin=1)
        if len(numbers) == 1 and not np.isfinite(numbers[0]):
            return np.full(len(self.divisors), np.nan)
        own = next(filter(None, map(outputs.get, self.own_axes)), None)
        if isinstance(own, list) and len(own) == len(numbers) > 1:
            return self._interpolated(np.array(own, dtype=float), numbers)
        if not self._least_length <= len(numbers) <= len(self.values):
            advice = f" Give one for each, or give the model's own {self.axis_name!r} as an output."
            raise InputError(
                f"the model gave {len(numbers):,} predictions of {self.name!r}, which has "
                f"{len(self.values):,} observations, missing ones included."
                + advice
                * bool(self.axis_name and not self.dates)
            )
        return numbers[self.present[: len(numbers)]]

    def _interpolated(self, own: Floats, numbers: Floats) -> Floats:
        assert self.axis is not None
        wanted = self.axis[self.present]
        near = _SAME_PLACE * (
            np.ones(1) if self.dates else np.minimum(np.abs(wanted), np.ptp(wanted))
        )
        slack, name = near.max(), "dates" if self.dates else repr(self.axis_name)
        if len(own) == len(self.axis) and (np.abs(own[self.present] - wanted) <= near).all():
            return numbers[self.present]
        if (np.diff(own) <= 0).all():
            own, numbers = own[::-1], numbers[::-1]
        if not (np.diff(own) >= 0).all():
            raise InputError(f"the model's {name} must be in order, to be interpolated")
        if wanted.min() < own[0] - slack or wanted.max() > own[-1] + slack:
            ends = np.array([own[0], own[-1], wanted.min(), wanted.max()])
            texts = (
                (ends * 1440).round().astype("datetime64[m]")
                if self.dates
                else map("{:g}".format, ends)
            )
            raise InputError(
                "the model predicts {!r} from {} to {}, but it is observed from {} to {}".format(
                    self.name, *texts
                )
            )
        return np.asarray(np.interp(wanted, own, numbers))


class Observed:
    """Its value is the loss of the residuals over `sigma`.

    If a noise level is estimated, the value is the negative log-likelihood instead.
    """

    def __init__(self, series: Sequence[Series], loss: Loss) -> None:
        self.series, self.loss = tuple(series), loss
        given = any(one.sigma is not None or one.estimated for one in series)
        self.estimates = given and loss != "linf" and any(one.sigma is None for one in series)
        ends = [0, *accumulate(one.size for one in series)]
        self.places = [*map(slice, ends, ends[1:])]
        self.size = ends[-1]
        logs = sum(len(one.pieces) * float(np.log(one.divisors).sum()) for one in series)
        groups = [Group("", slice(0, self.size), False)]
        if given and loss != "linf":
            pairs = zip(series, self.places, strict=True)
            groups = [Group(one.name, places, one.sigma is not None) for one, places in pairs]
        self.errors = ErrorModel(loss, tuple(groups), logs)
        digest = hashlib.sha256(loss.encode())
        for one in series:
            digest.update(repr((one.name, one.estimated, one.axis_name, one.dates)).encode())
            for array in (one.values, one.sigma, one.axis):
                digest.update(b"|" if array is None else np.nan_to_num(array, nan=1e308).tobytes())
        self.key = digest.hexdigest()[:16]

    @property
    def outputs(self) -> list[str]:
        """The names of the predictions."""
        return [one.name + ending for one in self.series for ending in one.pieces]

    @property
    def names_of_predictions(self) -> list[str]:
        """`outputs`, and those that may come with them: a bare array, and the model's axes."""
        axes = [name for one in self.series for name in (*one.own_axes, one.name + DATES)]
        return [*self.outputs, *(FUN + ending for ending in ("", *COMPLEX_PARTS)), *axes]

    @property
    def unit(self) -> LikelihoodUnit:
        sizes = [piece / one.divisors for one in self.series for piece in one.pieces.values()]
        floor = float(loss_of(self.loss, _PERFECT * np.concatenate(sizes)))
        return LikelihoodUnit() if self.estimates else self.errors.unit(floor)

    def compared(self, outputs: Mapping[str, Any]) -> tuple[float, Floats]:
        """The value and the residuals. Raises InputError if the predictions do not fit."""
        with np.errstate(all="ignore"):
            parts = np.concatenate([*self._residuals(outputs)])
            value = float(loss_of(self.loss, parts))
            return self.errors.misfit(parts) if self.estimates and value < np.inf else value, parts

    def _residuals(self, outputs: Mapping[str, Any]) -> Iterator[Floats]:
        for one in self.series:
            for ending, values in one.pieces.items():
                given = self._prediction(one.name, ending, outputs)
                yield (one.predicted(given, outputs) - values) / one.divisors

    def _prediction(self, name: str, ending: str, outputs: Mapping[str, Any]) -> Any:
        """A single series may be predicted without its name."""
        own = [name, FUN][: 1 + (len(self.series) == 1)]
        for stem in own:
            if (given := outputs.get(stem + ending)) is not None:
                return given
        lone = [outputs.get(stem) for stem in (name, FUN)]
        if any(isinstance(one, float) and not math.isfinite(one) for one in lone):
            return math.nan
        names = [one for one in outputs if outputs[one] is not None]
        if {stem + other for stem in own for other in ("", *COMPLEX_PARTS)} & {*names}:
            kinds = ("complex", "real") if ending else ("real", "complex")
            raise InputError("{!r} is {}, but its prediction is {}".format(name, *kinds))
        if "values" in (series := {one.name for one in self.series}) and series <= {*SERIES.keys}:
            raise InputError(
                "in observed, the series needs the name of the output that predicts it, as in "
                'observed={"y": {"values": ..., "sigma": ...}}'
            )
        if names == [FUN]:
            raise InputError(
                f"with several series, the model must give a dict of {self.outputs!r:.200}"
            )
        near = difflib.get_close_matches(name, {*names} - {*self.outputs}, n=1, cutoff=0.7)
        raise InputError(
            f"the model gave no prediction of {name!r}, but only {names!r:.200}."
            + "".join(f"\n{TO_MEND} {one!r} as the name under observed." for one in near)
        )

    def residual_name(self, place: int) -> str:
        for one, places in zip(self.series, self.places, strict=True):
            if place < places.stop:
                row = np.flatnonzero(one.present)[(place - places.start) % len(one.divisors)]
                return f"{one.name}[{row}]"
        raise IndexError(place)

    # A method needs a value that is the loss of its residuals, which a negative log-likelihood is
    # not. So with estimated noise levels it sees an increasing function of that, the "search
    # scale". In effect this is the geometric mean of the series' losses.

    @cached_property
    def _usual_misfit(self) -> float:
        """The misfit if each series were missed by its own standard deviation, or its sigma."""
        spreads = [
            1.0 if one.sigma is not None else float(np.std(one.values[one.present])) or 1.0
            for one in self.series
        ]
        return self.errors.misfit(np.repeat(spreads, [one.size for one in self.series]))

    @cached_property
    def _knee(self) -> float:
        """Beyond this the scale is linear, since the loss of a series with sigma grows fast."""
        return 0.0 if any(one.known for one in self.errors.groups) else 600.0

    def to_search_scale(self, misfit: Any) -> Any:
        rise = self.errors.power * (misfit - self._usual_misfit) / self.size
        curved = np.exp(np.minimum(rise, self._knee))
        return self.size * curved * (1 + np.maximum(rise - self._knee, 0.0))

    @np.errstate(divide="ignore", invalid="ignore")
    def from_search_scale(self, value: Any) -> Any:
        share = value / self.size / math.exp(self._knee)
        rise = np.where(share > 1, self._knee + share - 1, np.log(value / self.size))
        return self._usual_misfit + rise * self.size / self.errors.power

    @np.errstate(all="ignore")
    def for_search(self, answer: Answer) -> Answer:
        assert answer.parts is not None
        values = self.to_search_scale(answer.values)
        parts = np.array([row * self.errors.weights(row) for row in answer.parts])
        factors = (values / loss_of(self.loss, parts)) ** (1 / self.errors.power)
        return answer._replace(values=values, parts=parts * np.nan_to_num(factors)[:, None])
