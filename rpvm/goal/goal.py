"""`goal`, `require` and `observed`: what is minimised or maximised, and the limits on outputs."""

import difflib
import math
from collections.abc import Iterator, Mapping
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
    """An answer's value is the goal's output, with its true sign. Only the loop turns that.

    Where the goal is another output, or a fit of observations, the model's own "fun" is kept among
    the outputs, or None. So an answer still holds all that the model gave, and serves any goal.
    """

    output: str = FUN
    maximize: bool = False
    requirements: tuple[Requirement, ...] = ()
    observed: Observed | None = None
    likelihood: bool = False
    """Whether the value that is minimised is a negative log-likelihood, by the user's word."""

    def __bool__(self) -> bool:
        """Whether it asks more than to minimise "fun"."""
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
        """The outputs that a program's `read` must have."""
        return self.needed_by_sample if self.observed else self.names

    @property
    def needed_by_sample(self) -> list[str]:
        return (self.observed.outputs if self.observed else []) + self.sampled_names

    @property
    def sampled_names(self) -> list[str]:
        """Those that a sample needs. It minimises nothing, so it can do without "fun"."""
        return self.names[self.output == FUN and not self.maximize :]

    @property
    def unit(self) -> LikelihoodUnit | None:
        """Set if values are to be judged by their differences."""
        if self.observed:
            return self.observed.unit
        return LikelihoodUnit() if self.likelihood else None

    @property
    def size(self) -> int:
        """How many of the numbers that a method sees at a point are ours, and not the model's."""
        return sum(self.counts) + (self.observed.size if self.observed else 0)

    def searched(self, value: Any) -> Any:
        """A value that is minimised, as a method sees it."""
        return self.observed.searched(value) if self.observed and self.observed.estimates else value

    def unsearched(self, value: Any) -> Any:
        observed = self.observed
        return observed.unsearched(value) if observed and observed.estimates else value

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
        """One of our own messages on a minimum, for a maximum if that is the goal."""
        for word, opposite in _OPPOSITES.items() if self.maximize else ():
            message = message.replace(word, opposite)
        return message

    def chosen(self, answer: Answer) -> Answer:
        """With this goal's values, from an answer for any goal."""
        extras = answer.extras
        if self.observed and not answer.failure:
            return _compared(self.observed, answer)
        if answer.failure or (self.output == FUN and not (extras and FUN in extras.outputs[0])):
            return answer
        each = [*_named(answer)]
        values = np.array([_number(outputs.get(self.output)) for outputs in each])
        if self.output == FUN and each[0][FUN] is not None:
            each = [{name: one[name] for name in one if name != FUN} for one in each]
        none = np.empty((len(each), 0))
        extras = (extras or Extras(none, none, []))._replace(outputs=each)
        return answer._replace(values=values, extras=extras)

    def checked(self, call: Call, answer: Answer) -> Answer:
        """A failure if it lacks an output that is needed."""
        failure = (
            None if answer.failure else self.lacking(answer, self.names[bool(self.observed) :])
        )
        return Answer.failed(call, failure, answer.seconds) if failure else answer

    def lacking(self, answer: Answer, names: list[str] | None = None) -> Failure | None:
        """Of these names, or of those that a sample needs. A point without a value needs none."""
        for value, outputs in zip(answer.values.tolist(), _named(answer), strict=True):
            if self.observed and math.isnan(value):
                try:
                    self.observed.compared(outputs)
                except InputError as error:
                    return Failure.of(InputError(str(error)))
                continue
            undefined = isinstance(outputs[FUN], float) and not math.isfinite(outputs[FUN])
            undefined |= self.output in outputs and _is_nan(outputs[self.output])
            for name in () if undefined else names or self.sampled_names:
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
        """To be minimised, with each requirement as constraints in proportion to its limits."""
        if self.requirements:
            each, none = [*_named(answer)], np.empty((len(answer.values), 0))
            extras, (count, _) = answer.extras or Extras(none, none, each), self.counts
            rows = np.array([self._rows(outputs) for outputs in each])
            ineq = np.hstack([extras.ineq, rows[:, :count]])
            eq = np.hstack([extras.eq, rows[:, count:]])
            outputs = answer.extras.outputs if answer.extras else [{}] * len(each)
            answer = answer._replace(extras=Extras(ineq, eq, outputs))
        if self.maximize:
            gradient = None if answer.gradient is None else -answer.gradient
            answer = answer._replace(values=-answer.values, gradient=gradient)
        return answer

    def _rows(self, outputs: Mapping[str, Any]) -> list[float]:
        pairs = [row for one in self.requirements for row in one.rows(outputs.get(one.name))]
        return [share for _, share in sorted(pairs, key=lambda pair: pair[0] == "equal")]

    def required(self, answer: Answer) -> Floats:
        """The outputs that have limits, with a row for each point."""
        each = _named(answer) if self.requirements else [{}] * len(answer.values)
        rows = [[r.standing(one.get(r.name), 0.0).value for r in self.requirements] for one in each]
        return np.array(rows, dtype=float)

    def miss(self, outputs: Mapping[str, Any]) -> float:
        """The most by which a requirement is missed, in proportion to its limit."""
        shares = (one.standing(outputs.get(one.name), 0.0).share for one in self.requirements)
        return max([0.0, *(-share if share == share else math.inf for share in shares)])

    def standings(
        self, value: float, outputs: Mapping[str, Any], tolerance: float
    ) -> list[Standing]:
        """At a point with this true value."""
        given = {self.output: value} | dict(outputs)
        return [one.standing(given.get(one.name), tolerance) for one in self.requirements]


def _named(answer: Answer) -> Iterator[dict[str, Any]]:
    for place, value in enumerate(answer.values.tolist()):
        yield {FUN: value} | (answer.extras.outputs[place] if answer.extras else {})


def _compared(observed: Observed, answer: Answer) -> Answer:
    """Predictions that do not fit these observations are kept, and `checked` says what is wrong."""
    each, none = [*_named(answer)], np.empty((len(answer.values), 0))
    values, parts = np.full(len(each), np.nan), np.full((len(each), observed.size), np.nan)
    for place, outputs in enumerate(each):
        with suppress(InputError):
            values[place], parts[place] = observed.compared(outputs)
    extras = (answer.extras or Extras(none, none, []))._replace(outputs=each)
    return answer._replace(values=values, parts=parts, extras=extras)


def with_any_value(answer: Answer) -> Answer:
    """For a sample of a model without "fun": another output tells the journal that it works."""
    outputs = answer.extras.outputs if answer.extras else [{}]
    if FUN not in outputs[0] or answer.parts is not None or not np.isnan(answer.values).all():
        return answer
    finite = (filter(math.isfinite, map(_entry, one.values())) for one in outputs)
    return answer._replace(values=np.array([next(each, math.nan) for each in finite]))


def has_value(answer: Answer) -> Mask:
    return np.asarray(~np.isnan(with_any_value(answer).values))


def _entry(value: Any) -> float:
    """Of a list, the first. A text counts as 0."""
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
        raise InputError("with observed, the slopes come from differences: leave jac out")
    if observed and likelihood:
        raise InputError("with observed, the likelihood follows from sigma: leave likelihood out")
    if has_loss and (found.maximize or found.output != FUN):
        raise InputError('with loss, the goal is "min fun": give the residuals as "fun"')
    if has_jac and found.output != FUN:
        raise InputError(f'jac is the gradient of "fun", and the goal is {found.output!r}')
    for name in {"ineq", "eq"} & {*found.names}:
        raise InputError(f"{name!r} holds the model's own constraints, and is no output")
    return found


def check_names(names: list[str], outputs: list[str]) -> None:
    """Where the outputs are known before any call. A goal's output comes first."""
    for place, name in enumerate(names):
        if name == FUN and not place and FUN not in outputs:
            raise InputError(f'say which output is the goal, as in goal = "min {outputs[0]}"')
        if name not in outputs:
            raise InputError(f"in goal, require or observed: {unknown('output', name, outputs)}")
