"""The keys of a study, checked for their names and types."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ByteSize,
    ConfigDict,
    Field,
    ValidationError,
)

from rpvm.goal.constraints import Rules
from rpvm.goal.objective import BLOCK_SIZE
from rpvm.keys.advice import unknown_key
from rpvm.keys.tables import SAMPLE, TOP
from rpvm.methods.options import Count, LossName, Positive, PositiveCount, Real, Seconds, explain
from rpvm.sampling.designs import DesignOptions
from rpvm.study.source import StudyText
from rpvm.usercode.command import Command

Function = Annotated[str | Callable[..., Any], Field(union_mode="left_to_right")]
Spec = TypeVar("Spec", bound=BaseModel)
OF_OWN_MODELS = (
    *("jac", "vectorized", "block_size", "data", "on_error", "eval_timeout", "journal"),
    *("share_calls", "loss", "noisy", "integrality", "variables", "constraints"),
    *("constraint_tol", "templates", "output", "scratch", "retries", "max_concurrent"),
    *("read", "success_text", "failure_text", "goal", "require"),
    *("observed", "uncertainty", "resamples", "likelihood"),
)


def _listed(value: Any) -> Any:
    return list(value) if isinstance(value, list | tuple) else [value]


def _paths(value: Any) -> Any:
    return [str(path) if hasattr(path, "__fspath__") else path for path in _listed(value)]


def _with_unit(size: int) -> int:
    if size < 10**6:
        raise ValueError('give a unit, as in "8GB"')
    return size


def _whole_or_part_of_one(gpus: float) -> float:
    if not (gpus % 1 == 0 or 1e-4 <= gpus < 1):
        raise ValueError("give a whole number, or a part of one GPU such as 0.5")
    return gpus


class StudySpec(BaseModel):
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)

    problems: Annotated[list[Any], BeforeValidator(_listed), Field(min_length=1)]
    solvers: Annotated[list[Any], BeforeValidator(_listed)] = ["adaptive"]
    samples: Annotated[list[Any], BeforeValidator(_listed)] = []
    title: str | None = None
    repeats: PositiveCount = 10
    seed: Count = 0
    tolerance: Positive = 1e-6
    stop_at_target: bool = False
    random_start: bool = False
    evals_per_variable: PositiveCount | None = None

    def model_post_init(self, _: Any) -> None:
        if self.samples and "solvers" not in self.model_fields_set:
            self.solvers = []


class ProblemSpec(BaseModel):
    """Further keys are the sizes of a built-in problem."""

    model_config = ConfigDict(
        extra="allow", coerce_numbers_to_str=True, arbitrary_types_allowed=True
    )

    name: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    builtin: str | None = None
    objective: Function | Command | None = None
    command: Any = None
    templates: Any = None
    output: Any = None
    read: Any = None
    success_text: Any = None
    failure_text: Any = None
    goal: Any = None
    require: Any = None
    observed: Any = None
    uncertainty: Any = None
    resamples: PositiveCount | None = None
    likelihood: bool = False
    scratch: bool = False
    jac: bool | Function | None = None
    vectorized: bool = False
    block_size: PositiveCount = BLOCK_SIZE
    args: dict[str, Any] = {}
    data: Annotated[list[str], BeforeValidator(_paths)] = []
    x0: Any = None
    bounds: Any = None
    variables: Any = None
    constraints: Annotated[list[Any], BeforeValidator(_listed)] = []
    constraint_tol: Positive = Rules.tolerance
    f_star: Real | None = None
    random_start: bool | None = None
    evals_per_variable: PositiveCount | None = None
    timeout: Seconds | None = None
    max_time: Seconds | None = None
    eval_timeout: Seconds | None = None
    on_error: Literal["raise", "skip"] | None = None
    retries: Count = 0
    max_concurrent: PositiveCount | None = None
    journal: bool | None = None
    share_calls: bool = False
    loss: LossName | None = None
    noisy: bool | None = None
    integrality: Any = None
    cpus: PositiveCount = 1
    gpus: Annotated[Real, Field(ge=0), AfterValidator(_whole_or_part_of_one)] = 0
    memory: Annotated[ByteSize, AfterValidator(_with_unit)] | None = None


class SolverSpec(BaseModel):
    """Further keys are the method's options."""

    model_config = ConfigDict(extra="allow")

    method: Annotated[list[Function], BeforeValidator(_listed), Field(min_length=1)] = ["adaptive"]
    vary: dict[str, Any] = {}


class SampleSpec(DesignOptions):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    name: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    problems: Annotated[list[str], BeforeValidator(_listed)] | None = None
    variables: dict[str, Any] = Field(default_factory=dict)
    repeats: PositiveCount | None = None
    seed: Count | None = None


def checked(model: type[Spec], keys: Any, source: StudyText, *place: str | int) -> Spec:
    if not isinstance(keys, Mapping):
        raise source.fault(f"expected a name or a table of keys, not {keys!r:.80}", *place)
    try:
        return model.model_validate(dict(keys))
    except ValidationError as error:
        # A misspelt key is the likely cause of a missing one, so it is reported first.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        key = str(fault["loc"][0]) if fault["loc"] else str(place[0])
        if fault["type"] == "extra_forbidden":  # The other two tables take further keys.
            message = unknown_key(key, TOP if model is StudySpec else SAMPLE)
        elif fault["type"] == "missing":
            message = f"{key} is missing"
        else:
            message = explain(fault)
        raise source.fault(message, *place, key) from None
