"""Methods' options: their base class, and errors that name the option at fault."""

import inspect
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationError,
)

from rpvm.errors import InputError, unknown
from rpvm.goal.loss import Loss, read_loss


def _plain_number(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        raise ValueError("should be a number")
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str) and not value.strip().isdecimal():
        try:
            return float(value)  # "1e3" is a count too.
        except ValueError:
            return value
    return value


def any_case(name: Any) -> str:
    return str(name).strip().lower()


Numeric = BeforeValidator(_plain_number)
Count = Annotated[int, Field(ge=0, le=10**15), Numeric]
PositiveCount = Annotated[int, Field(ge=1, le=10**15), Numeric]
Real = Annotated[float, Field(allow_inf_nan=False), Numeric]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), Numeric]
Seconds = Annotated[Positive, Field(le=1e8)]
LossName = Annotated[Loss, BeforeValidator(read_loss)]


def function_or(
    parameters: tuple[str, ...], names: Collection[str] = (), number: Any = None
) -> PlainValidator:
    """For an option that is a user's function of `parameters`, one of `names`, or a `number`."""
    numbers = TypeAdapter(number) if number else None
    call = f"a function of ({', '.join(parameters)})"

    def read(value: Any) -> Any:
        if callable(value):
            try:
                with suppress(ValueError):  # Some built-in functions have no signature.
                    inspect.signature(value).bind(*parameters)
            except TypeError:
                raise ValueError(f"should be {call}") from None
            return value
        if isinstance(value, str) and (name := any_case(value)) in names:
            return name
        if isinstance(value, str) and ":" in value:
            raise ValueError("give the function itself. Only a study loads one by its name")
        if numbers:
            try:
                return numbers.validate_python(value)
            except ValidationError as error:
                if not (fault := error.errors()[0])["type"].endswith("_parsing"):
                    raise ValueError(fault["msg"].removeprefix("Input ")) from None
        kinds = [*map(repr, names), *["a number"] * bool(numbers)]
        named = 'A study file names a function as "file.py:function"'
        raise ValueError(f"should be {', '.join(kinds)} or {call}. {named}")

    return PlainValidator(read)


class Options(BaseModel):
    """Checked, frozen settings. A method declares its own as fields of a subclass."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> Self:
        """Check what a user gave. None stands for the default."""
        try:
            known = cls.model_fields
            return cls(**{k: v for k, v in given.items() if v is not None or k not in known})
        except ValidationError as error:
            fault = error.errors()[0]
            if fault["type"] == "extra_forbidden":
                raise InputError(unknown("option", fault["loc"][0], cls.model_fields)) from None
            raise InputError(explain(fault)) from None

    @classmethod
    def read_among(cls, given: Mapping[str, Any]) -> Self:
        """From arguments of which only some are its own."""
        return cls.read({name: given[name] for name in cls.model_fields if name in given})

    def changed(self) -> dict[str, Any]:
        """Those that differ from their defaults, so that a new option makes no setting another."""
        fields = type(self).model_fields
        return {k: v for k, v in self if k not in fields or v != fields[k].default}


def explain(fault: Mapping[str, Any]) -> str:
    """One of pydantic's findings as `name = value: what is wrong`."""
    cause = fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if not fault["loc"]:
        return str(cause)
    return f"{fault['loc'][0]} = {fault['input']!r:.80}: {cause}"


class LimitOptions(Options):
    """The settings that every method takes."""

    max_evals: PositiveCount | None = None
    f_target: Annotated[float, Field(gt=-np.inf, lt=np.inf), Numeric] | None = None


class BatchOptions(Options):
    batch: Annotated[PositiveCount, Field(le=10**6)] = 1
    """How many points can be evaluated at once."""
