"""What a results folder says about each sample of each instance."""

from typing import Any, Final

from pydantic import BaseModel, ConfigDict

INTERRUPTED: Final = "interrupted"
"""The status of a point that was not reached."""
MEETS = "meets_"
"""What the column of a requirement begins with, in a sample's table."""
CONSTRAINTS = "constraints"
"""They count as one requirement, under a name that no output may have."""


class Axis(BaseModel):
    name: str
    text: str
    """Where its values come from."""
    varied: bool
    log: bool
    scatters: bool = False
    percent_of_zero: bool = False


class SampleInfo(BaseModel):
    model_config = ConfigDict(ser_json_inf_nan="constants")

    name: str
    design: str
    instance: str
    key: str
    """Of its stored rows. Instances that differ in their goal or limits alone have the same."""
    count: int
    repeats: int
    axes: list[Axis]
    centre: list[float] | None = None
    """The x around which it lies."""
    at_centre: dict[str, Any] | None = None
    """For one around the best point: the outputs there."""
    noise_checked: bool = False

    @property
    def planned(self) -> int:
        return self.count * self.repeats
