"""When a failed call has ended a run: where it failed, and how to get past such points."""

from rpvm.arrays import Floats
from rpvm.formatting import listed
from rpvm.model.box import Box
from rpvm.model.call import Call
from rpvm.model.failure import Failure
from rpvm.model.space import numbered

_MOST_SHOWN = 50


def shown_point(box: Box, x: Floats) -> str:
    if box.variables:
        return f"{box.variables.params(x)!r:.2000}"
    return f"x = {str(x[:_MOST_SHOWN].tolist())[:-1]}{', …' * (len(x) > _MOST_SHOWN)}]"


def shown_call(box: Box, call: Call) -> str:
    more = len(call.points) - 1
    return shown_point(box, call.points[0]) + f" or one of {more} more" * bool(more)


def way_past(box: Box, call: Call, failure: Failure, skip: str) -> str:
    """Nothing if the model would fail at any point. `skip` is how the user writes on_error."""
    alone = len(call.points) == 1
    worked_before = alone and call.before and not call.gradient
    if failure.is_misuse and not worked_before:
        return ""
    advice = f"To pass over such points, give {skip}."
    if not (box.has_lower or box.has_upper):
        return f"{advice} To keep the search from them, give bounds."
    x = call.points[0]
    pairs = zip((box.variables or numbered(box, x)).members, x.tolist(), strict=True)
    sides = [(one.name, one.bound_at(number)) for one, number in pairs if alone and not one.values]
    if at := [f"the {side} bound of {name}" for name, side in sides if side]:
        return (
            f"The point lies on {listed(at)}. If the model is not defined on a bound, "
            f"move that bound inwards. {advice}"
        )
    return advice
