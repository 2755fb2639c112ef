"""What a results folder says about its study, beside the tables."""

import numpy as np
from pydantic import BaseModel, ConfigDict

from rpvm.arrays import Floats
from rpvm.formatting import listed
from rpvm.goal.error_model import LikelihoodUnit
from rpvm.goal.goal import Goal
from rpvm.goal.targets import size_of
from rpvm.model.variables import Variable, Variables
from rpvm.study.sample_info import SampleInfo

PARAM, OUTPUT = "param_", "output_"
"""What the columns of a model's variables and outputs begin with."""
ARGUMENT, OPTION = "arg_", "option_"
"""And those of an argument and an option whose name is taken."""
LIMITS = ("max_evals", "f_target")
"""The limits of a run, which the tables list among the options."""


class Block(BaseModel):
    """One [[solvers]] entry: what it sweeps, and its cells, each base before its changes."""

    method: str
    label: str | None = None
    grid: list[str]
    vary: list[str]
    cells: list[str]
    drawn: list[str] = []
    """The options whose values `count` has drawn. It then has no grid."""


class Launch(BaseModel):
    """One start of the study: when, where and with what."""

    started: str
    finished: str | None = None
    host: str
    executor: str
    versions: dict[str, str]
    git_commit: str | None = None
    runs: int = 0
    points: int = 0
    fits: int = 0
    undeclared: dict[str, str] = {}
    """Files that an objective was seen to read though the study does not list them, with hashes."""
    written: list[str] = []
    """Files that an objective without a folder of its own was seen to write."""
    constrained: dict[str, bool] = {}
    """By problem: whether its model was seen to return constraints of its own."""
    source: str | None = None


class Activity(BaseModel):
    """What a driver was doing at a time, for those who watch."""

    model_config = ConfigDict(ser_json_inf_nan="constants")

    time: float
    busy: int
    workers: int
    seconds_left: float


def written_note(names: list[str]) -> str:
    return (
        f"An objective writes {listed(names)}. Evaluations that run at once overwrite each other's "
        "files, and may then give wrong values. Give each a folder of its own, with scratch = true."
    )


class Model(BaseModel):
    """A user's model, as the instances with these labels share it."""

    model_config = ConfigDict(ser_json_inf_nan="constants", arbitrary_types_allowed=True)

    problem: str
    instances: list[str]
    variables: list[Variable]
    named: bool
    """If not, the variables are called x[0], x[1] and so on."""
    loss: str | None
    noisy: bool
    has_constraints: bool
    """Beside any that the model gives itself."""
    constraint_tol: float
    kept_folders: str | None
    """For a program, their place in the results folder."""
    goal: Goal = Goal()
    """Without its observations."""
    pool: str = ""
    """With requirements: the same for the instances that differ in their limits alone."""
    unit: LikelihoodUnit | None = None
    """Set if its values are judged by their differences."""
    predictions: list[str] = []
    """The outputs that are compared with observations."""
    is_fit: bool = False

    @property
    def space(self) -> Variables:
        return Variables(tuple(self.variables))


class StudyInfo(BaseModel):
    """The present study. `arguments` and `options` name the key columns of the tables."""

    model_config = ConfigDict(ser_json_inf_nan="constants")

    title: str
    repeats: int
    seed: int
    tolerance: float
    planned: int
    arguments: list[str]
    options: list[str]
    blocks: list[Block]
    best_known: list[str]
    source: str | None = None
    launches: list[Launch] = []
    models: list[Model] = []
    as_published: list[str] | None = None
    """The instances that are built-in problems as they stand. None if that was not stored."""
    absolute: list[str] = []
    """Those whose tolerance is a gap as it stands."""
    start_gaps: dict[str, float] = {}
    noise_margins: dict[str, float] = {}
    """Both by instance, for users' models, and from the runs that are stored."""
    notes: list[str] = []
    """What a reader of joined results must know."""
    samples: list[SampleInfo] = []

    def target_gaps(self, instances: list[str], minima: Floats) -> Floats:
        """How far above its minimum a run on each of these may end, and count as a success."""
        starts = np.array([self.start_gaps.get(name, 1.0) for name in instances])
        noise = [self.noise_margins.get(name, 0.0) for name in instances]
        sizes = size_of(minima, starts, np.isin(instances, self.absolute))
        units = {name: one.unit for one in self.models if one.unit for name in one.instances}
        for place in np.flatnonzero(np.isin(instances, [*units])).tolist() if units else ():
            sizes[place] = units[instances[place]].at(minima[place])
        return np.asarray(np.fmax(self.tolerance * sizes, noise))

    def has_constraints(self, model: Model) -> bool:
        """Whether it is known to have any, apart from its requirements."""
        seen = {name: has for launch in self.launches for name, has in launch.constrained.items()}
        return model.has_constraints or seen.get(model.problem, False)

    @property
    def has_fits(self) -> bool:
        return any(one.is_fit for one in self.models)

    @property
    def label_column(self) -> str:
        return OPTION + "label" if OPTION + "label" in self.options else "label"

    def models_by_instance(self) -> dict[str, Model]:
        return {label: model for model in self.models for label in model.instances}
