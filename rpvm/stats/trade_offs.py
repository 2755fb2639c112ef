"""A model's best point against a limit that the study sweeps."""

from collections import defaultdict
from typing import Any, NamedTuple

import pandas as pd

from rpvm.goal.requirements import Requirement
from rpvm.stats.design import Design
from rpvm.study.info import Model


class Step(NamedTuple):
    limit: float
    instance: str
    requirement: Requirement


class TradeOff(NamedTuple):
    """Instances that differ in one limit alone, from the loosest limit to the strictest."""

    title: str
    model: Model
    name: str
    kind: str
    steps: list[Step]


def trade_offs(design: Design) -> list[TradeOff]:
    """Where several limits are swept, each curve follows the one with the most values."""
    models, pools = design.info.models_by_instance(), defaultdict(list)
    for instance in design.instances:
        if (model := models.get(instance)) and model.pool:
            pools[model.problem, model.pool].append(instance)
    found = []
    for instances in (names for names in pools.values() if len(names) > 1):
        each = [{one.name: one for one in models[name].goal.requirements} for name in instances]
        limits = pd.DataFrame(
            {(name, kind): v for name, one in own.items() for kind, v in one.limits.items()}
            for own in each
        )
        along: Any = limits.nunique().idxmax()
        curves = defaultdict(list)
        for row, (instance, own) in enumerate(zip(instances, each, strict=True)):
            if along[0] in own and along[1] in own[along[0]].limits:
                step = Step(own[along[0]].limits[along[1]], instance, own[along[0]])
                curves[repr(limits.drop(columns=[along]).iloc[row].tolist())].append(step)
        for steps in (steps for steps in curves.values() if len(steps) > 1):
            steps.sort(key=lambda step: step.limit, reverse=along[1] == "max")
            title = _shared_part([step.instance for step in steps])
            found.append(TradeOff(title, models[steps[0].instance], along[0], along[1], steps))
    return found


def _shared_part(labels: list[str]) -> str:
    """ "amp (load=5)" for "amp (load=5, min_gain=20)" and "amp (load=5, min_gain=30)"."""
    name, opening, _ = labels[0].rpartition(" (")
    parts = [label[len(name + opening) : -1].split(", ") for label in labels]
    kept = [part for part in parts[0] if all(part in others for others in parts)]
    return (name or labels[0]) + f" ({', '.join(kept)})" * bool(kept and name)
