"""Reading the arguments that `minimize`, `Optimizer` and `sample` share."""

import tempfile
from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np

from rpvm.errors import InputError
from rpvm.files.kept_folders import JOURNAL_PLACE, KeptFolders
from rpvm.goal.constraints import Rules
from rpvm.goal.goal import Goal
from rpvm.goal.objective import BLOCK_SIZE, Objective
from rpvm.goal.observed import Observed
from rpvm.methods.options import Count, LimitOptions, LossName, Positive, PositiveCount, Seconds
from rpvm.model.variables import Variables
from rpvm.usercode.command import Command, prepared

if TYPE_CHECKING:  # It loads PyArrow.
    from rpvm.api.journaled import RunJournal


class Keywords(LimitOptions):
    vectorized: bool = False
    progress: bool = False
    constraint_tol: Positive = Rules.tolerance
    block_size: PositiveCount = BLOCK_SIZE
    blas_threads: PositiveCount | None = None
    on_error: Literal["raise", "skip"] = "raise"
    eval_timeout: Seconds | None = None
    max_time: Seconds | None = None
    loss: LossName | None = None
    noisy: bool = False
    scratch: bool = False
    retries: Count = 0
    max_concurrent: PositiveCount | None = None
    resamples: PositiveCount | None = None
    likelihood: bool = False


K = TypeVar("K", bound=Keywords)


def read_keywords(kind: type[K], given: Mapping[str, Any]) -> tuple[K, Observed | None]:
    """The observations are read too, since they set the default loss."""
    keywords = kind.read_among(given)
    if given["observed"] is None:
        return keywords, None
    from rpvm.userdata.observations import read_observed  # Loads pandas.

    observed = read_observed(given["observed"], keywords.loss, Path.cwd())
    return keywords.model_copy(update={"loss": observed.loss}), observed


def read_objective(
    given: Mapping[str, Any],
    keywords: Keywords,
    variables: Variables | None,
    goal: Goal,
    needed: list[str],
) -> Objective:
    """`needed` names the outputs that a program's `read` must have."""
    fun, args, jac = given["fun"], given["args"], given["jac"]
    if isinstance(fun, Command):
        if jac or keywords.vectorized or not (isinstance(args, Mapping) or args == ()):
            raise InputError("a Command takes neither jac nor vectorized, and args must be a dict")
        listed = {name: [value] for name, value in dict(args).items()}
        ready = prepared(fun, Path.cwd(), variables, listed, bool(keywords.loss), needed)
        written = {name: values[0] for name, values in ready.args.items()}
        return Objective(
            ready.program,
            (),
            written,
            loss=keywords.loss,
            variables=ready.variables,
            data=ready.data,
            goal=goal,
        )
    if not callable(fun):
        raise InputError(f"fun must be a function of x, not {fun!r:.80}")
    if isinstance(jac, bool | np.bool_):
        jac = bool(jac) or None
    elif isinstance(jac, str) and jac in ("2-point", "3-point", "cs"):
        jac = None  # Each method takes its own differences.
    elif not (jac is None or callable(jac)):
        raise InputError(f"jac must be a function, True or None, not {jac!r:.80}")
    args = args if isinstance(args, tuple) else (args,)
    calling = keywords.vectorized, jac, keywords.block_size, keywords.blas_threads
    data: dict[str, str] | None = {} if keywords.scratch else None
    return Objective(
        fun, args, {}, *calling, loss=keywords.loss, variables=variables, data=data, goal=goal
    )


def read_seed(seed: Any) -> int | None:
    if seed is None:
        return None
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        return int.from_bytes(seed.bytes(4))
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(
            f"seed must be a whole number from 0 on, a Generator or None, not {seed!r}"
        )
    return int(seed)


def kept_folders(journal: "RunJournal | None", kind: type[KeptFolders]) -> KeptFolders:
    """A program's folders are kept in the journal, or else in a temporary folder."""
    from rpvm.files.folder import Folder  # Loads PyArrow.

    if journal:
        return kind(journal.folder, JOURNAL_PLACE)
    return kind(Folder(tempfile.mkdtemp(prefix="rpvm-folders-")), "")
