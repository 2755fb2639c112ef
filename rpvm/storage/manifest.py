"""study.json: all that is needed to turn the store into tables, without the user's code."""

from typing import Any

from pydantic import BaseModel, ConfigDict

from rpvm.files.formats import FORMAT
from rpvm.study.info import StudyInfo


class _Stored(BaseModel):
    model_config = ConfigDict(ser_json_inf_nan="constants")


class StoredInstance(_Stored):
    problem: str
    label: str
    arguments: dict[str, Any]
    variables: int
    f_star: float | None
    model: str = ""
    identity: str = ""
    version: str = ""
    start_value: float | None = None
    """For the size of f, where a user's solver may never evaluate the start."""
    fit: str = ""
    """The key of its fit, if it is one."""


class StoredSetting(_Stored):
    method: str
    label: str
    block: int
    options: dict[str, Any]
    version: str = ""


class StoredCell(_Stored):
    key: str
    version: str
    instance: int
    setting: int
    max_evals: int | None
    f_target: float | None


class Manifest(_Stored):
    """Arguments and options stand under the names of their columns."""

    rpvm_format: int = FORMAT
    info: StudyInfo
    instances: list[StoredInstance]
    settings: list[StoredSetting]
    cells: list[StoredCell]
    noisy: list[str] = []
    """The model of each noisy instance, so that noise is looked for once."""
    older_models: dict[str, tuple[str, bool]] = {}
    """For the families of runs that format 2 has journaled: their model, and if it is noisy."""
