"""The perturbation ξ_k Z of equation (24): its laws, its schedules and its number of points."""

import copy
import math
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from pydantic import Field, TypeAdapter, ValidationError

from rpvm.arrays import Floats, Ints
from rpvm.errors import InputError
from rpvm.methods.options import Count, Numeric, Options, Positive, function_or
from rpvm.methods.streams import Streams
from rpvm.model.seeding import position_reader

Law = Callable[[np.random.Generator, tuple[int, int]], Any]

_LAWS: dict[str, Law] = {
    "gaussian": lambda rng, shape: rng.standard_normal(shape),
    "cauchy": lambda rng, shape: rng.standard_cauchy(shape),
    "uniform": lambda rng, shape: rng.uniform(-1, 1, shape),
}
# What divides `a` under the square root, given k + d. The first is equation (33).
_SCHEDULES: dict[str, Callable[[float], float]] = {
    "log": math.log,
    "sqrt": lambda time: time,
    "inverse": lambda time: time * time,
}
_Size = Annotated[float, Field(ge=0, allow_inf_nan=False), Numeric]
_COUNT, _SIZE = TypeAdapter(Count), TypeAdapter(_Size)


class PerturbationOptions(Options):
    n_sto: Annotated[Count | Callable[[int], int], function_or(("k",), number=Count)] = 500
    a: Positive = 1.0
    # Equation (33) needs ln(k + d) > 0 from k = 0 on.
    d: Annotated[float, Field(gt=1, allow_inf_nan=False), Numeric] = 2.0
    sigma: Positive = 1.0
    perturbation: Annotated[str | Law, function_or(("rng", "shape"), _LAWS)] = "gaussian"
    xi: Annotated[
        str | float | Callable[[int], float], function_or(("k",), _SCHEDULES, Positive)
    ] = "log"

    def samples(self, k: int) -> int:
        if not callable(self.n_sto):
            return self.n_sto
        return int(_checked(_COUNT, f"n_sto({k})", self.n_sto(k), "count"))

    def xi_at(self, k: int) -> float:
        if callable(self.xi):
            return float(_checked(_SIZE, f"xi({k})", self.xi(k), "finite number from 0 up"))
        if isinstance(self.xi, str):
            return math.sqrt(self.a / _SCHEDULES[self.xi](k + self.d))
        return self.xi


def _checked(kind: TypeAdapter[Any], call: str, value: Any, noun: str) -> Any:
    try:
        return kind.validate_python(value)
    except ValidationError:
        raise InputError(f"{call} gave {value!r:.80}, which is not a {noun}") from None


class Draws:
    """Samples of Z, each run's from its own stream."""

    def __init__(self, law: str | Law, streams: Streams, n: int) -> None:
        self._law, self._streams, self._n = law, streams, n
        self._tried = False

    def __call__(self, runs: Ints, count: int) -> Floats:
        """Shaped (len(runs), n, count)."""
        if self._law == "gaussian":
            return self._streams.normal(runs, self._n, count)
        law = _LAWS[self._law] if isinstance(self._law, str) else self._law
        drawn = np.empty((len(runs), *(shape := (self._n, count))))
        for run, row in zip(runs.tolist(), drawn, strict=True):
            rng = self._streams.generators[run]
            sample = law(rng, shape) if self._tried else self._first(law, rng, shape)
            if np.shape(sample) != shape:
                raise InputError(
                    f"perturbation gave an array of shape {np.shape(sample)}, and not {shape}: "
                    "a row for each variable, and a column for each point"
                )
            row[:] = sample
        if np.isnan(drawn).any():
            raise InputError("perturbation gave NaN")
        return drawn

    def _first(self, law: Law, rng: np.random.Generator, shape: tuple[int, int]) -> Any:
        """Numbers from elsewhere would make runs that no seed repeats."""
        twin, position = copy.deepcopy(rng), position_reader()
        before, sample = position(), law(rng, shape)
        doubtful = position() != before or repr(rng.bit_generator.state) == repr(
            twin.bit_generator.state
        )
        if doubtful and not np.array_equal(sample, law(twin, shape), equal_nan=True):
            raise InputError(
                "perturbation must draw all its numbers from rng, so that a seed repeats the run. "
                "SciPy's distributions take it as random_state=rng."
            )
        self._tried = True
        return sample
