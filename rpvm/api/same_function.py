"""Whether a function still gives what it once gave at a point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rpvm.model.call import Answer, Call
from rpvm.model.failure import Failure

_ROUNDING, _NOISE_FACTOR, _TRIES = 1e-9, 100.0, 3
_OUTPUT = "the output "


class Comparison(NamedTuple):
    change: str = ""
    """A number that is no longer the same."""
    doubt: str = ""
    failure: Failure | None = None


def compare(make: Callable[[Call], Answer], call: Call, old: Answer) -> Comparison:
    """If a new call differs, a second one tells whether that is noise."""
    had, fresh = _given(old), []
    for _ in range(_TRIES):
        answer = make(call)
        if answer.failure and answer.failure.kind == "cut off":
            return Comparison()
        if not answer.failure:
            fresh.append(_given(answer))
            if not differences(old, answer):
                return Comparison()
            if len(fresh) == 2:
                break
    if not fresh:
        return Comparison(failure=answer.failure)
    doubt = ""
    for name, (was, now, again) in _changes(had, fresh[0], fresh[-1]).items():
        numbers = isinstance(was, float) and isinstance(now, float) and isinstance(again, float)
        # Some outputs differ from call to call, such as a time or a host's name.
        if name.startswith(_OUTPUT) and not (numbers and now == again):
            doubt = doubt or f"{name} is {now!r:.80} where it was {was!r:.80}." * (now == again)
        elif numbers and abs(now - was) < _NOISE_FACTOR * abs(now - again):
            doubt = "fun is noisy, so it cannot be told whether it is still the same function."
        else:
            return Comparison(f"{name} was {was!r}, and is now {now!r}")
    return Comparison(doubt=doubt)


def differences(old: Answer, new: Answer) -> list[str]:
    return [*_changes(_given(old), *[_given(new)] * 2)]


def _given(answer: Answer) -> dict[str, list[Any]]:
    extras = answer.extras
    arrays = {"fun": answer.values, "a part": answer.parts, "the gradient": answer.gradient}
    arrays |= {"ineq": extras.ineq, "eq": extras.eq} if extras else {}
    given = {name: array.ravel().tolist() for name, array in arrays.items() if array is not None}
    for name, value in extras.outputs[0].items() if extras else ():
        each = value if isinstance(value, list) else [value]
        given[_OUTPUT + repr(name)] = [float(v) if type(v) is int else v for v in each]
    return given


def _changes(
    old: dict[str, list[Any]], new: dict[str, list[Any]], again: dict[str, list[Any]]
) -> dict[str, tuple[Any, ...]]:
    """For each name, the entry that has changed most, in the three answers."""
    found: dict[str, tuple[Any, ...]] = {}
    for name in old | new:
        lists = [answer.get(name, []) for answer in (old, new, again)]
        if len({*map(len, lists)}) > 1:
            found[name] = tuple(f"{len(one)} long" if one else "missing" for one in lists)
        elif not all(type(value) is float for one in lists for value in one):
            for one in zip(*lists, strict=True):
                found |= {name: one} if repr(one[0]) != repr(one[1]) else {}
        else:
            was, now = np.array(lists[:2])
            least = 1e-14 * np.abs(was[np.isfinite(was)]).max(initial=0.0)
            if (apart := ~np.isclose(now, was, _ROUNDING, least, equal_nan=True)).any():
                with np.errstate(all="ignore"):
                    place = int(np.where(apart, np.abs(now - was), -1.0).argmax())
                found[name] = tuple(one[place] for one in lists)
    return found
