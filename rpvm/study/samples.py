"""A study's [[samples]] entries, by their names."""

from typing import Any

from rpvm.study.source import StudyText
from rpvm.study.spec import SampleSpec, checked


def read_samples(given: list[Any], source: StudyText) -> dict[str, SampleSpec]:
    """One without a name is called after its design."""
    found: dict[str, SampleSpec] = {}
    for index, keys in enumerate(given):
        spec = checked(SampleSpec, keys, source, "samples", index)
        name = " ".join((spec.name or "").split()) or ("scatter" if spec.scatter else spec.kind)
        if name.lower() == "earlier":
            cause = "a sample cannot be named 'earlier', since start_from uses that word"
            raise source.fault(cause, "samples", index, "name")
        if name in found:
            cause = f"two samples are named {name!r}. Give each its own name"
            raise source.fault(cause, "samples", index, "name")
        found[name] = spec
    return found


def is_around_best(spec: SampleSpec) -> bool:
    return isinstance(spec.around, str) and spec.around.strip().lower() == "best"
