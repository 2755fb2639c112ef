"""The findings on the best values: what they are, where they lie, and how many runs found them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from rpvm.formatting import (
    count,
    counted,
    listed,
    listed_problems,
    measured,
    number,
    percent,
    with_error,
)
from rpvm.goal.goal import Goal
from rpvm.report.analysis import ONE_BY_ONE, Analysis
from rpvm.report.sentences.search import agreement, nearly_as_good

_DIGITS = 7


def best_value(analysis: Analysis, leader: dict[Any, Any]) -> str:
    instance, ends = leader["instance"], analysis.ends.get(leader["instance"])
    goal = _goal_of(analysis, instance)
    value, x = measured(goal.sign * leader["lowest"], _DIGITS), leader["x_lowest"]
    if ends and ends.model.noisy:
        value, x = with_error(goal.sign * ends.best["fun"], ends.best["fun_se"]), ends.best["x"]
    return analysis.on(instance, f"the {goal.best} found is {value}, {analysis.at(instance, x)}.")


def _goal_of(analysis: Analysis, instance: str) -> Goal:
    return analysis.models[instance].goal if instance in analysis.models else Goal()


def on_minima(analysis: Analysis) -> Iterator[str]:
    """For a study of solvers."""
    leaders = analysis.leaders[~analysis.leaders["instance"].isin(analysis.in_trade_offs)]
    if len(leaders) > ONE_BY_ONE:
        yield from successes_on_many(analysis, leaders)
        return
    for leader in leaders.to_dict("records"):
        yield f"{best_value(analysis, leader)} {successes_on_one(analysis, leader)}"


def successes_on_one(analysis: Analysis, leader: dict[Any, Any]) -> str:
    instance, runs = leader["instance"], int(leader["runs"])
    ends, best = analysis.ends.get(instance), "best fit" * (instance in analysis.fits)
    goal, several = _goal_of(analysis, instance), analysis.design.cells["solver"].nunique() > 1
    known = not np.isnan(leader["f_star"])
    name = "f* = " if analysis.about_solvers else "f_star = "
    aim = name + measured(goal.sign * leader["f_star"]) if known else f"the {best or goal.best}"
    which = f"With the best setting, {analysis.name_of(pd.Series([leader['cell']]))[0]}, " * several
    looser = agreement(ends) if ends and not known else ""
    if known and not leader["successes"]:
        gap = number(leader["lowest"] - leader["f_ref"])
        side = "below" if goal.maximize else "above"
        return f"The best run ended {gap} {side} {aim}, so no run reached the target."
    if not known and leader["successes"] <= 1:
        if looser:
            return f"No second run reached {aim} within the tolerance, but {looser}."
        return f"Only one run reached {aim}, so it is unconfirmed." + " Raise repeats." * (
            runs == 1
        )
    if analysis.setting_groups:  # The best of so many rates is a lucky one.
        own = analysis.design.cells[analysis.design.cells["instance"] == instance]
        tally = f"{count(own['successes'].sum())} of {counted(own['runs'].sum(), 'run')}"
        return f"Over all settings, {tally} came within the tolerance of {aim}."
    came = f"came within the tolerance of {aim}"
    if ends and not analysis.about_solvers:
        unit = f"{number(analysis.info.tolerance)} in log-likelihood"
        came = f"reached {aim}, to within {unit if ends.model.unit else number(ends.target_gap)}"
    if leader["cell"] in analysis.identical:
        return f"{which}{count(runs)} identical runs {came}."
    low, high = percent(leader["success_low"]), percent(leader["success_high"])
    return (
        f"{which}{count(leader['successes'])} of {counted(runs, 'run')} {came}"
        + f" (95% interval for the rate: {low} to {high})" * (analysis.about_solvers and runs > 1)
        + "."
        + f" {looser}." * bool(looser)
    )


def successes_on_many(analysis: Analysis, leaders: pd.DataFrame) -> Iterator[str]:
    known = leaders["f_star"].notna()
    # Among settings that form no grid, "the best setting" is the one that ranks first overall.
    best = "some setting" if analysis.setting_groups else "the best setting"
    if known.any():
        best_runs = best if analysis.design.cells["solver"].nunique() > 1 else "they"
        yield _known_minima(leaders[known], " with a known minimum" * (not known.all()), best_runs)
    if known.all():
        return
    if leaders["runs"].max() == 1:
        yield "No best value is confirmed by a second run. Raise repeats."
        return
    rest, several = leaders[~known], analysis.design.cells["solver"].nunique() > 1
    once = rest.loc[(rest["successes"] <= 1) & (rest["runs"] > 1), "instance"]
    nearly = [name for name in once if name in analysis.ends and analysis.ends[name].confirmed]
    margins = " or ".join({nearly_as_good(analysis.ends[name]): None for name in nearly})
    alone = listed_problems(name for name in once if name not in nearly)
    confirmed, whose = (rest["successes"] > 1).sum(), f" of {best}" * several
    scope = counted(len(rest), "case" if rest["problem"].nunique() == 1 else "problem")
    scope += " with no known minimum" * bool(known.any())
    opening = f"A second run{whose} confirms the best value in {count(confirmed)} of {scope}."
    if (rest["success_rate"] == 1).all():
        opening = f"All runs{whose} agree on the best value, in each of {scope}."
    elif not confirmed:
        opening = f"In none of {scope} does a second run{whose} confirm the best value."
    yield (
        opening
        + f" One comes within {margins} of it on {listed_problems(nearly)}." * bool(nearly)
        + f" None comes near it on {alone}." * bool(alone)
    )


def _known_minima(leaders: pd.DataFrame, kind: str, best: str) -> str:
    missed = leaders[leaders["successes"] == 0]
    reached, always = len(leaders) - len(missed), int((leaders["success_rate"] == 1).sum())
    always *= bool(leaders["runs"].max() > 1)
    gaps = zip(missed["instance"], missed["lowest"] - missed["f_ref"], strict=True)
    nearest = listed(f"{name} (missed by {number(gap)})" for name, gap in gaps)
    nearest *= len(missed) <= 2 * ONE_BY_ONE  # Of many, the first few would tell nothing.
    where = "on each" if always == reached else f"on {count(always)} of them"
    return (
        f"Runs reached the target on {count(reached)} of {counted(len(leaders), 'problem')}{kind}"
        + (f", and {where} {best} always did." if always else ".")
        + (f" None did on {nearest}." if nearest else "")
    )


def on_identical_runs(analysis: Analysis) -> Iterator[str]:
    cells = analysis.design.cells
    if (chosen := cells[cells["cell"].isin(analysis.identical) & ~analysis.design.idle]).empty:
        return
    settings, problems, which = chosen["solver"].nunique(), chosen["instance"].unique(), ""
    if cells["solver"].nunique() > 1:
        every = settings == cells["solver"].nunique() and len(chosen) == settings * len(problems)
        which = " of each setting" if every else f" of {counted(settings, 'setting')}"
    if len(problems) < len(analysis.design.instances):
        which += f" on {listed_problems(problems)}"
    yield f"All runs{which} are identical, so they test only one start. Try random_start = true."


def on_references(analysis: Analysis) -> Iterator[str]:
    leaders = analysis.leaders
    unknown = leaders["f_star"].isna()
    wholly = unknown.groupby(leaders["problem"]).transform("all") & leaders["problem"].duplicated(
        False
    )
    names = listed(leaders["problem"].where(wholly, leaders["instance"])[unknown].unique())
    if names and analysis.about_solvers:
        yield (
            f"f* is unknown for {names}, so gaps and successes refer to the best value found. "
            + (
                "A better one may exist."
                if analysis.maximises
                else "The true minimum may be lower."
            )
        )
    margin = analysis.design.target_gap[analysis.design.leaders().index]
    noisy = leaders["instance"].isin(analysis.info.noise_margins)  # One mean of many may be lucky.
    below = leaders["lowest"].mask(noisy, leaders["fun_mean"]) < leaders["f_star"] - np.maximum(
        margin, 1e-9 * leaders["f_star"].abs()
    )
    if names := listed(leaders.loc[below, "instance"]):
        way, best = ("beyond", "best value") if analysis.maximises else ("below", "minimum")
        yield f"Runs went {way} the stated f_star on {names}: it is not the {best}."
    records = leaders["instance"].isin(analysis.info.best_known) & ~below
    if names := listed(leaders.loc[records, "instance"]):
        yield f"For {names}, f* is the best value known and no proven minimum."


def on_paper(analysis: Analysis) -> Iterator[str]:
    found = analysis.published
    found = found[found["descent"].astype(bool) & ~found["row"].isin(["V", "x"])]
    if len(found):
        printed, half_digit = found["published"].astype(float), found["half_digit"]
        higher = found["fun_mean"] > printed + half_digit
        impossible = int((printed + half_digit < found["f_star"]).sum())
        yield (
            f"Our E is as low as the paper's, or lower, for {count((~higher).sum())} of "
            f"{counted(len(found), 'published value')}."
            + (f" In {impossible} of the rest, the paper is below f*." if impossible else "")
        )


def on_distinct_points(analysis: Analysis) -> Iterator[str]:
    if analysis.stops_at_target:  # Runs then end wherever they happen to cross it.
        return
    points = analysis.minimisers.groupby("instance", sort=False).size()
    points = points[
        [not (name in analysis.ends and analysis.ends[name].model.named) for name in points.index]
    ]
    whose = "a problem's own" if analysis.setting_groups else "the"
    if names := listed(f"{name} ({count(n)} points)" for name, n in points[points > 1].items()):
        yield (
            f"Runs of {whose} best setting end at distinct points on {names}, so the mean of x "
            f"need not be a minimiser there.{analysis.scope_of_detail}"
        )
