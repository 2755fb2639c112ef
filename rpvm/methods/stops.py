"""Why a run ended."""

from enum import IntEnum


class Stop(IntEnum):
    """The `status` of a result. Its name, in lower case, is the `stop` column of a study."""

    CONVERGED = 0
    TARGET = 1
    ITERATIONS = 2
    BUDGET = 3
    CALLBACK = 4
    INTERRUPTED = 5
    UNBOUNDED = 6
    STILL_FALLING = 7
    NO_VALUE = 8
    INFEASIBLE = 9
    FAILED = 10
    RETURNED = 11
    RUNNING = 12
    TIME = 13
    FAILING = 14
    FLAT = 15
    LEVELS_OFF = 16

    @property
    def success(self) -> bool:
        return self in (Stop.CONVERGED, Stop.TARGET, Stop.ITERATIONS, Stop.RETURNED)

    @property
    def message(self) -> str:
        return _MESSAGES[self]


FROM_OUTSIDE = [Stop.FAILED, Stop.FAILING, Stop.TIME, Stop.INTERRUPTED, Stop.CALLBACK]

_MESSAGES = {
    Stop.CONVERGED: "Converged: further search found no better point.",
    Stop.TARGET: "Reached f_target.",
    Stop.ITERATIONS: "Made all the iterations asked for.",
    Stop.BUDGET: "Spent max_evals evaluations. Raise max_evals to search further.",
    Stop.CALLBACK: "Stopped by the callback.",
    Stop.INTERRUPTED: "Interrupted. x is the best point found so far.",
    Stop.UNBOUNDED: "The function seems to be unbounded below. Check its sign, or give bounds.",
    Stop.STILL_FALLING: (
        "The last step was as long as omega_max allows, so f may be unbounded below. "
        "Give bounds, or raise omega_max or k_max."
    ),
    Stop.NO_VALUE: (
        "The function was NaN or infinite at every point tried. "
        "Check it at x0, or give bounds within which it is defined."
    ),
    Stop.INFEASIBLE: (
        "No point that was tried meets the constraints: x comes nearest, and misses by maxcv. "
        "Check that one exists, or raise max_evals or constraint_tol."
    ),
    Stop.FAILED: "The function raised an exception.",
    Stop.RETURNED: "The solver returned.",
    Stop.RUNNING: "The run has not ended. x is the best point found so far.",
    Stop.TIME: "Spent max_time seconds. Raise max_time to search further.",
    Stop.FAILING: (
        "Evaluations failed: nearly all of them, or the last ones and then the best point too. "
        "Mend the function, or give bounds within which it works."
    ),
    Stop.FLAT: (
        "The function was flat: it had the same value at every point tried. "
        "Give a start or bounds within which it varies."
    ),
    Stop.LEVELS_OFF: (
        "The function levels off as x runs far away: it seems bounded below, but has no lowest "
        "point. Give bounds."
    ),
}
