"""`goal`, `require` and `observed`: what is minimised or maximised, and the limits on outputs."""

import difflib
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpvm.arrays import Floats, Mask
from rpvm.errors import InputError, unknown
from rpvm.goal.error_model import LikelihoodUnit
from rpvm.goal.observed import Observed
from rpvm.goal.requirements import Requirement, Standing, read_requirements
from rpvm.model.call import Answer, Call
from rpvm.model.failure import TO_MEND, Failure
from rpvm.model.returned import FUN, Extras

_WAYS = {
    **dict.fromkeys(["min", "minimize", "minimise"], False),
    **dict.fromkeys(["max", "maximize", "maximise"], True),
}
_OPPOSITES = {"below": "above", "lowest": "highest", "lower": "higher", "minimum": "maximum"}


@dataclass(frozen=True)
class Goal:
    """An answer's value is the goal's output with its true sign. Only the loop negates a maximum.

    If the goal is another output or a fit to observations, the model's own "fun" is kept among the
    outputs. An answer therefore holds all that the model gave, and can be reused for any goal.
    """

    output: str = FUN
    maximize: bool = False
    requirements: tuple[Requirement, ...] = ()
    observed: Observed | None = None
    likelihood: bool = False
    """Whether the user has said that the value is a negative log-likelihood."""

    def __bool__(self) -> bool:
        """Whether the goal is anything but to minimise "fun"."""
        return self.output != FUN or self.maximize or bool(self.requirements or self.observed)

    @property
    def sign(self) -> float:
        return -1.0 if self.maximize else 1.0

    @property
    def noun(self) -> str:
        return "value" if self.output == FUN else self.output

    @property
    def best(self) -> str:
        return f"{'highest' if self.maximize else 'lowest'} {self.noun}"

    @property
    def extreme(self) -> str:
        """What its best value is called in a table."""
        return self.output if self.output != FUN else "maximum" if self.maximize else "minimum"

    @property
    def names(self) -> list[str]:
        return [self.output, *(one.name for one in self.requirements)]

    @property
    def needed(self) -> list[str]:
        """The outputs that a search needs, and that a program's `read` must therefore have."""
        return self.needed_by_sample if self.observed else self.names

    @property
    def needed_by_sample(self) -> list[str]:
        return (self.observed.outputs if self.observed else []) + self._sampled_names

    @property
    def _sampled_names(self) -> list[str]:
        """A sample minimises nothing, so it does not need the default goal's "fun"."""
        return self.names[1:] if self.output == FUN and not self.maximize else self.names

    @property
    def unit(self) -> LikelihoodUnit | None:
        """For a fit, whose values are compared by their difference in log-likelihood."""
        if self.observed:
            return self.observed.unit
        return LikelihoodUnit() if self.likelihood else None

    @property
    def size(self) -> int:
        """The number of residuals and constraints that the goal adds to the model's own."""
        return sum(self.counts) + (self.observed.size if self.observed else 0)

    def to_search_scale(self, value: Any) -> Any:
        """From a value to minimise to the value that a method sees. See `Observed`."""
        observed = self.observed
        return observed.to_search_scale(value) if observed and observed.estimates else value

    def from_search_scale(self, value: Any) -> Any:
        observed = self.observed
        return observed.from_search_scale(value) if observed and observed.estimates else value

    @property
    def key(self) -> list[Any]:
        each = sorted(self.requirements, key=lambda one: one.name)
        limits = [[one.name, one.limits] for one in each]
        return [self.output, self.maximize, limits, *([self.observed.key] if self.observed else [])]

    @property
    def counts(self) -> tuple[int, int]:
        """The inequalities and equalities that the requirements add to the model's own."""
        kinds = [kind for one in self.requirements for kind in one.limits]
        return len(kinds) - kinds.count("equal"), kinds.count("equal")

    def worded(self, message: str) -> str:
        """Reword a message about a minimum if the goal is a maximum."""
        for word, opposite in _OPPOSITES.items() if self.maximize else ():
            message = message.replace(word, opposite)
        return message

    def chosen(self, answer: Answer) -> Answer:
        """Give an answer the values of this goal, whichever goal it was made for."""
        extras = answer.extras
        if self.observed and not answer.failure:
            return _compared(self.observed, answer)
        if answer.failure or (self.output == FUN and not (extras and FUN in extras.outputs[0])):
            return answer
        each = answer.all_outputs()
        values = np.array([_number(outputs.get(self.output)) for outputs in each])
        if self.output == FUN and each[0][FUN] is not None:
            each = [{name: one[name] for name in one if name != FUN} for one in each]
        return answer._replace(values=values).with_outputs(each)

    def checked(self, call: Call, answer: Answer) -> Answer:
        """Turn the answer into a failure if it lacks an output that a search needs."""
        names = self.names[1:] if self.observed else self.names
        failure = None if answer.failure else self.lacking(answer, names)
        return Answer.failed(call, failure, answer.seconds) if failure else answer

    def lacking(self, answer: Answer, names: list[str] | None = None) -> Failure | None:
        """A failure if one of these outputs is missing: by default, of those that a sample needs.

        A point at which the model is not defined needs no outputs.
        """
        for value, outputs in zip(answer.values.tolist(), answer.all_outputs(), strict=True):
            if self.observed and math.isnan(value):
                try:
                    self.observed.compared(outputs)
                except InputError as error:
                    return Failure.of(InputError(str(error)))
                continue
            undefined = isinstance(outputs[FUN], float) and not math.isfinite(outputs[FUN])
            undefined |= self.output in outputs and _is_nan(outputs[self.output])
            for name in () if undefined else names or self._sampled_names:
                if cause := self._fault(name, outputs):
                    return Failure.of(InputError(cause))
        return None

    def _fault(self, name: str, outputs: Mapping[str, Any]) -> str | None:
        value, given = outputs.get(name), [one for one in outputs if outputs[one] is not None]
        if value is None and name == FUN:
            return (
                f'the objective gave a dict without "fun", the value to minimise: {given!r:.200}. '
                'To minimise or maximise another, give goal, as in "min NAME".'
            )
        if value is None:
            others = [one for one in given if one not in self.names]
            near = difflib.get_close_matches(name, others, n=1, cutoff=0.7)
            mend = "".join(f"\n{TO_MEND} {one!r} in its place." for one in near)
            return f"the model gave no output {name!r}, but only {given!r:.200}.{mend}"
        if isinstance(value, list) and name == self.output and len(value) > 1:
            return (
                f"the output {name!r} must be one number, not {value!r:.80}.\n"
                f'{TO_MEND} take = "max" or the like in its read, or return one number.'
            )
        if isinstance(value, str) or value == []:
            return f"the output {name!r} must be a number, not {value!r:.80}"
        return None

    def for_search(self, answer: Answer) -> Answer:
        """Negate a maximum, and add each requirement as constraints, divided by their limits."""
        if self.requirements:
            own = answer.extras or Extras.of_outputs([{}] * len(answer.values))
            rows = np.array([*map(self._rows, answer.all_outputs())])
            count, _ = self.counts
            ineq, eq = rows[:, :count], rows[:, count:]
            extras = Extras(np.hstack([own.ineq, ineq]), np.hstack([own.eq, eq]), own.outputs)
            answer = answer._replace(extras=extras)
        if self.maximize:
            gradient = None if answer.gradient is None else -answer.gradient
            answer = answer._replace(values=-answer.values, gradient=gradient)
        return answer

    def _rows(self, outputs: Mapping[str, Any]) -> list[float]:
        pairs = [row for one in self.requirements for row in one.rows(outputs.get(one.name))]
        return [share for _, share in sorted(pairs, key=lambda pair: pair[0] == "equal")]

    def required(self, answer: Answer) -> Floats:
        """The outputs that have limits, with a row for each point."""
        each = answer.all_outputs() if self.requirements else [{}] * len(answer.values)
        rows = [[r.standing(one.get(r.name), 0.0).value for r in self.requirements] for one in each]
        return np.array(rows, dtype=float)

    def miss(self, outputs: Mapping[str, Any]) -> float:
        """The most by which a requirement is missed, in proportion to its limit."""
        shares = (one.standing(outputs.get(one.name), 0.0).share for one in self.requirements)
        return max([0.0, *(-share if share == share else math.inf for share in shares)])

    def standings(
        self, value: float, outputs: Mapping[str, Any], tolerance: float
    ) -> list[Standing]:
        """How a point stands against each requirement. `value` has its true sign."""
        given = {self.output: value} | dict(outputs)
        return [one.standing(given.get(one.name), tolerance) for one in self.requirements]


def _compared(observed: Observed, answer: Answer) -> Answer:
    """Predictions that do not match the observations are kept, and `checked` says what is wrong."""
    each = answer.all_outputs()
    values, parts = np.full(len(each), np.nan), np.full((len(each), observed.size), np.nan)
    for place, outputs in enumerate(each):
        with suppress(InputError):
            values[place], parts[place] = observed.compared(outputs)
    return answer._replace(values=values, parts=parts).with_outputs(each)


def with_any_value(answer: Answer) -> Answer:
    """For a sample of a model without "fun": use another output as the value.

    The journal takes a point without a value for one at which the model does not work.
    """
    outputs = answer.extras.outputs if answer.extras else [{}]
    if FUN not in outputs[0] or answer.parts is not None or not np.isnan(answer.values).all():
        return answer
    finite = (filter(math.isfinite, map(_first_number, one.values())) for one in outputs)
    return answer._replace(values=np.array([next(each, math.nan) for each in finite]))


def has_value(answer: Answer) -> Mask:
    return np.asarray(~np.isnan(with_any_value(answer).values))


def _first_number(value: Any) -> float:
    """A text counts as 0."""
    return 0.0 if isinstance(value, str) else _number(value[:1] if type(value) is list else value)


def _is_nan(value: Any) -> bool:
    return isinstance(value, float) and math.isnan(value)


def _number(value: Any) -> float:
    value = value[0] if isinstance(value, list) and len(value) == 1 else value
    return float(value) if isinstance(value, int | float) else math.nan


def read_goal(
    goal: Any,
    require: Any,
    has_loss: bool,
    has_jac: bool,
    observed: Observed | None = None,
    likelihood: bool = False,
) -> Goal:
    way, _, output = " ".join(str("min fun" if goal is None else goal).split()).partition(" ")
    if not isinstance(goal, str | None) or way.lower() not in _WAYS:
        raise InputError(f'goal must read "min NAME" or "max NAME", not {goal!r:.80}')
    found = Goal(
        output or FUN, _WAYS[way.lower()], read_requirements(require), observed, likelihood
    )
    if observed and (found.maximize or found.output != FUN):
        raise InputError("with observed, the goal is the best fit: leave goal out")
    if observed and has_jac:
        raise InputError("with observed, the Jacobian comes from finite differences: leave jac out")
    if observed and likelihood:
        raise InputError("with observed, the likelihood follows from sigma: leave likelihood out")
    if has_loss and (found.maximize or found.output != FUN):
        raise InputError('with loss, the goal is "min fun": give the residuals as "fun"')
    if has_jac and found.output != FUN:
        raise InputError(f'jac is the gradient of "fun", and the goal is {found.output!r}')
    for name in {"ineq", "eq"} & {*found.names}:
        raise InputError(
            f"{name!r} holds the model's own constraints, so it cannot be used as an output"
        )
    return found


def check_names(names: list[str], outputs: list[str]) -> None:
    """For a program, whose outputs are known beforehand. The first name is the goal's."""
    for place, name in enumerate(names):
        if name == FUN and not place and FUN not in outputs:
            raise InputError(f'say which output is the goal, as in goal = "min {outputs[0]}"')
        if name not in outputs:
            raise InputError(f"in goal, require or observed: {unknown('output', name, outputs)}")
