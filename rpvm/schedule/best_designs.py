"""The best feasible point of each instance, around which a sample can scatter."""

from typing import Any

import numpy as np

from rpvm.model.returned import FUN
from rpvm.schedule.sample_plan import Centre
from rpvm.stats.candidates import best_points_in, candidates_of
from rpvm.stats.design import Design
from rpvm.storage.building import bring_up_to_date
from rpvm.storage.results import Results
from rpvm.storage.sample_tables import SampledPoints
from rpvm.storage.store import Store
from rpvm.study.plan import Plan
from rpvm.study.samples import is_around_best


def best_designs(plan: Plan, store: Store) -> dict[str, Centre]:
    """By label: that of the runs or, in a study without any, of its other samples."""
    if not plan.cells:
        names = [name for name, spec in plan.samples.items() if not is_around_best(spec)]
        found = SampledPoints(store.samples, store.required_manifest()).winners(names)
        return {label: Centre(x, _plain(outputs)) for label, (x, outputs) in found.items()}
    bring_up_to_date(store)
    design = Design(Results(store.folder, store.folder))
    models, centres = design.info.models_by_instance(), {}
    for row in design.records().to_dict("records"):
        if row["instance"] not in models:
            centres[row["instance"]] = Centre(row["x_best"].tolist(), {FUN: row["fun_best"]})
    for label, point in best_points_in(design, candidates_of(design, design.instances)).items():
        if point.feasible:
            outputs = point.outputs | {point.model.goal.output: point.value}
            centres[label] = Centre(point.x.tolist(), _plain(outputs))
    return centres


def _plain(outputs: dict[str, Any]) -> dict[str, Any]:
    return {name: np.asarray(value).tolist() for name, value in outputs.items()}
