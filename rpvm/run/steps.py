"""A method with all that wraps it: what the loop drives. Wrappers read the state, and yield."""

from rpvm.methods.protocol import Asking, ConstraintsShown, Offer, Request
from rpvm.run.constrained.judge import Judge
from rpvm.run.constrained.stages import Stages
from rpvm.run.ends import checked_run
from rpvm.run.fresh_mean import with_fresh_mean
from rpvm.run.state import State
from rpvm.run.whole_numbers import without_repeats


def whole_run(state: State) -> Asking[None]:
    steps = _again_if_constrained(state)
    if state.spec.noisy:
        return with_fresh_mean(state, steps)
    return (
        without_repeats(state.pack, state.spec.box, steps)
        if state.spec.box.repeats_points
        else steps
    )


def _method_run(state: State) -> Asking[None]:
    if state.judge and not state.spec.method.sees_parts:
        return Stages(state, state.judge).solve()
    return checked_run(state.pack, state.spec)


def _again_if_constrained(state: State) -> Asking[None]:
    """A model shows its own constraints with its first value. The method then begins again."""
    judge, steps, reply = state.judge, _method_run(state), None
    again: Judge | None = None
    while True:
        try:
            message = steps.send(reply)
        except StopIteration:
            return
        except ConstraintsShown:
            judge = again = state.judge
            steps, reply = _method_run(state), None
            continue
        if again and isinstance(message, Request):  # Its first points are not evaluated twice.
            reply, again = (yield from again.details(message.points[0])), None
        else:
            again = again if again and not isinstance(message, Offer) else None
            reply = yield message
        if state.judge is not judge:
            steps.close()
            judge = again = state.judge
            steps, reply = _method_run(state), None
