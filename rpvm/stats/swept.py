"""A model's best point against the arguments that a study sweeps."""

from typing import Any, NamedTuple

import pandas as pd

from rpvm.stats.candidates import BestPoint
from rpvm.stats.design import Design
from rpvm.stats.signs import turned
from rpvm.study.columns import names_behind
from rpvm.study.info import OUTPUT, Model


class Swept(NamedTuple):
    """Both tables have a row for each instance, in the study's order."""

    problem: str
    model: Model
    arguments: pd.DataFrame
    quantities: pd.DataFrame
    """The best value, the variables and the outputs, in that order. Names may repeat."""
    errors: pd.Series
    """Under noise the minimum is the mean of the best setting's runs, with this standard error."""


def swept_models(design: Design, points: dict[str, BestPoint]) -> list[Swept]:
    """`points` has the best of the instances with requirements."""
    models, found = design.info.models_by_instance(), []
    cells = design.cells[design.cells["instance"].isin(models)].drop_duplicates("instance")
    records = turned(design.records(), design.info).set_index("instance")
    records = records.rename(columns=names_behind(records.columns))
    if known := {name: _record(one) for name, one in points.items() if one.standings}:
        others = records.drop(index=[*known], errors="ignore")
        pooled = pd.DataFrame.from_dict(known, orient="index").dropna(subset="fun_best")
        records = pd.concat([others, pooled]) if len(others) else pooled
    means = _noisy_means(design, [name for name, model in models.items() if model.noisy])
    means = (
        means[[name not in points or points[name].found_for == name for name in means.index]]
        if len(means)
        else means
    )
    for problem, instances in cells.set_index("instance").groupby("problem", sort=False):
        arguments, best = instances[design.info.arguments], records.reindex(instances.index)
        arguments = arguments.loc[:, arguments.nunique(dropna=False) > 1]
        ends = best["x_best"].dropna()
        if arguments.empty or ends.empty:
            continue
        model = models[instances.index[0]]
        params = [models[str(name)].space.params(x) for name, x in ends.items()]
        outputs = best.loc[:, best.columns.str.startswith(OUTPUT)].dropna(axis=1, how="all")
        unwanted = [OUTPUT + name for name in (model.goal.output, *model.predictions)]
        outputs = outputs.drop(columns=unwanted, errors="ignore")
        noisy = means.reindex(best.index)
        tables = [
            (model.goal.sign * noisy["mean"])
            .fillna(best["fun_best"])
            .rename(model.goal.extreme)
            .to_frame(),
            pd.DataFrame(params, ends.index).reindex(best.index),
            outputs.rename(columns=lambda name: name.removeprefix(OUTPUT)),
        ]
        found.append(Swept(str(problem), model, arguments, pd.concat(tables, axis=1), noisy["sem"]))
    return found


def _record(point: BestPoint) -> dict[str, Any]:
    outputs = {OUTPUT + name: value for name, value in point.outputs.items()}
    return {"fun_best": point.value if point.feasible else None, "x_best": point.x, **outputs}


def _noisy_means(design: Design, instances: list[str]) -> pd.DataFrame:
    """The lowest of several means is a lucky one, and more so the larger the noise."""
    leaders = design.leaders()["instance"]
    if (leaders := leaders[leaders.isin(instances)]).empty:
        return pd.DataFrame(columns=["mean", "sem"], dtype=float)
    error = design.run_column("fun_se")
    runs = design.read("runs", ["fun", error], leaders.index.to_numpy())
    groups = runs.groupby(runs["row"].map(leaders))
    found = groups["fun"].agg(["mean", "sem"])
    return found.assign(sem=found["sem"].fillna(groups[error].mean()))
