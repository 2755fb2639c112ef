"""The tables in which a user writes keys."""

from typing import NamedTuple


class Table(NamedTuple):
    keys: tuple[str, ...]
    place: str
    """It ends the sentence "KEY belongs ..."."""
    parent: str = ""
    """For a table within a problem: the key under which it stands."""


def _table(keys: str, place: str, parent: str = "") -> Table:
    return Table(tuple(keys.split()), place, parent)


# The layers that check these four come later than some that point to them. A test compares them.
TOP = _table(
    "problems solvers samples title repeats seed tolerance stop_at_target random_start "
    "evals_per_variable",
    "at the top of the study, above the first [[table]]",
)
PROBLEM = _table(
    "name builtin objective command templates output read success_text failure_text goal require "
    "observed uncertainty resamples likelihood scratch jac vectorized block_size args data x0 "
    "bounds variables constraints constraint_tol f_star random_start evals_per_variable timeout "
    "max_time eval_timeout on_error retries max_concurrent journal share_calls loss noisy "
    "integrality cpus gpus memory",
    "under [[problems]]",
)
SAMPLE = _table(
    "design count points around scatter name problems variables repeats seed", "under [[samples]]"
)
SOLVER = _table(
    "method vary label start_from count max_evals f_target batch restarts asynchronous k_max n_sto",
    "under [[solvers]]",
)
"""Of the methods' options it has only the usual ones."""

VARIABLE = _table(
    "bounds start scale integer values step distribution", "to a variable", "variables"
)
REQUIREMENT = _table("min max equal", "to a requirement", "require")
SERIES = _table(
    "values file column where against sigma missing date_format", "to a series", "observed"
)
READING = _table("after pattern column file take count decimal", "to a program's output", "read")
CALL = _table("", "")
"""The keywords of `minimize`, `Optimizer` or `sample`, which each has in its signature."""

OF_A_STUDY = TOP, PROBLEM, SAMPLE, SOLVER
OF_A_PROBLEM = VARIABLE, REQUIREMENT, SERIES, READING
