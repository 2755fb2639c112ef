"""The findings: a few plain sentences, computed from the data."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rpvm.report.analysis import Analysis
from rpvm.stats.advice import CONFIDENCE
from rpvm.stats.shares import CHANCE, INTERACTIONS
from rpvm.wording import count, counted, listed, measured, number, percent, point

if TYPE_CHECKING:
    from rpvm.study.results import Results

_ONE_BY_ONE = 3  # up to this many problems get sentences of their own
_MOST_SWEEPS = 4
_MATTERS = 0.1  # the share of variance from which an option is said to matter


def findings(results: Results) -> list[str]:
    """What is the minimum, can it be trusted, which option matters, and what budget is needed."""
    return findings_for(Analysis(results))


def findings_for(analysis: Analysis) -> list[str]:
    sentences = list(_progress(analysis))
    if len(analysis.leaders):
        for topic in (_minima, _references, _paper, _basins, _solvers, _options, _budget):
            sentences += topic(analysis)
    return sentences


def _progress(analysis: Analysis) -> Iterator[str]:
    cells, planned = analysis.design.cells, analysis.info.planned
    done, failed = cells["runs"].sum(), cells["failed"].sum()
    if done < planned:
        yield f"The study is unfinished: {count(done)} of its {counted(planned, 'run')} are done."
    if failed and failed == done:
        yield f"No run gave a value: {counted(done, 'run')} failed."
    elif failed:
        where = listed(cells.loc[cells["failed"] > 0, "instance"].unique())
        yield (
            f"{count(failed)} of {counted(done, 'run')} failed, on {where}. They count as misses "
            "in success rates; E and V describe the other runs only."
        )
    if cells["runs"].max() == 1:
        yield "With one run a setting, there is no variance and no interval for E."


def _minima(analysis: Analysis) -> Iterator[str]:
    leaders = analysis.leaders
    if len(leaders) <= _ONE_BY_ONE:
        names = analysis.name_of(leaders["cell"])
        for leader, name in zip(leaders.to_dict("records"), names, strict=True):
            yield _minimum(leader, name if len(analysis.design.cells) > len(leaders) else None)
        return
    known = leaders["f_star"].notna()
    if known.any():
        yield _known_minima(leaders[known], "" if known.all() else " with a known f*")
    if not known.all():
        once = listed(leaders.loc[~known & (leaders["successes"] == 1), "instance"])
        always = (leaders.loc[~known, "success_rate"] == 1).sum()
        yield (
            f"Every run of the best setting agrees on the lowest value on {count(always)} of "
            f"{counted((~known).sum(), 'problem')} with no known f*."
            + (f" Only one of its runs found that value on {once}." if once else "")
        )


def _known_minima(leaders: pd.DataFrame, kind: str) -> str:
    missed = leaders[leaders["successes"] == 0]
    reached, always = len(leaders) - len(missed), int((leaders["success_rate"] == 1).sum())
    gaps = zip(missed["instance"], missed["lowest"] - missed["f_ref"], strict=True)
    nearest = listed(f"{name} (smallest gap {number(gap)})" for name, gap in gaps)
    where = "on each" if always == reached else f"on {count(always)} of them"
    return (
        f"Runs reached the target on {count(reached)} of {counted(len(leaders), 'problem')}{kind}"
        + (f", and {where} the best setting always did." if always else ".")
        + (f" None did on {nearest}." if nearest else "")
    )


def _minimum(leader: dict[Any, Any], setting: str | None) -> str:
    found = (
        f"On {leader['instance']} the lowest value is {measured(leader['lowest'])}, "
        f"at x = {point(leader['x_lowest'])}."
    )
    if not leader["successes"]:
        gap = number(leader["lowest"] - leader["f_ref"])
        return f"{found} That is {gap} above f*, so no run reached the target."
    if np.isnan(leader["f_star"]) and leader["successes"] == 1:
        return f"{found} No setting found it twice, so it is unconfirmed."
    which = f"With the best setting, {setting}, " if setting else ""
    goal = "that value" if np.isnan(leader["f_star"]) else f"f* = {measured(leader['f_star'])}"
    return (
        f"{found} {which}{count(leader['successes'])} of {counted(leader['runs'], 'run')} came "
        f"within the tolerance of {goal} (95% interval for the rate: "
        f"{percent(leader['success_low'])} to {percent(leader['success_high'])})."
    )


def _references(analysis: Analysis) -> Iterator[str]:
    leaders = analysis.leaders
    if names := listed(leaders.loc[leaders["f_star"].isna(), "instance"]):
        yield (
            f"f* is unknown for {names}, so gaps and successes refer to the best value found. "
            "The true minimum may be lower."
        )
    margin = analysis.design.target_gap[analysis.design.leaders().index]
    below = leaders["lowest"] < leaders["f_star"] - np.maximum(
        margin, 1e-9 * leaders["f_star"].abs()
    )
    if names := listed(leaders.loc[below, "instance"]):
        yield f"Runs went below the stated f* on {names}: it is not the minimum."
    records = leaders["instance"].isin(analysis.info.best_known) & ~below
    if names := listed(leaders.loc[records, "instance"]):
        yield f"For {names}, f* is the best value known and no proven minimum."


def _paper(analysis: Analysis) -> Iterator[str]:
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


def _basins(analysis: Analysis) -> Iterator[str]:
    points = analysis.minimisers.groupby("instance", sort=False).size()
    if names := listed(f"{name} ({count(n)} points)" for name, n in points[points > 1].items()):
        yield (
            f"Runs of the best setting end at distinct points on {names}, so the mean of x need "
            "not be a minimiser there."
        )


def _solvers(analysis: Analysis) -> Iterator[str]:
    lines = analysis.rivals
    if lines.empty or not lines["successes"].any():
        return
    rates = lines.groupby("line", sort=False)["success_rate"].mean()
    rates = rates.sort_values(ascending=False, kind="stable")
    shares = "; ".join(f"{percent(rate)} with {name}" for name, rate in rates.items())
    yield f"The share of runs that reached the target is {shares}."
    erts = lines.pivot(index="instance", columns="line", values="ert")[rates.index[:2]].to_numpy()
    ert = erts[np.isfinite(erts).all(axis=1)].clip(min=1)
    if len(ert):
        first, second = np.exp(np.log(ert).mean(axis=0))
        yield (
            f"On the {counted(len(ert), 'problem')} that both solve, {rates.index[0]} needs "
            f"{count(first)} evaluations a success and {rates.index[1]} {count(second)}"
            + (" (geometric means of ERT)." if len(ert) > 1 else " (ERT).")
        )


def _options(analysis: Analysis) -> Iterator[str]:
    for sweep, shares in list(analysis.shares.groupby("sweep", sort=False))[:_MOST_SWEEPS]:
        varying = shares.dropna(subset="share")
        if varying.empty:
            yield f"Sweeping {sweep} changes nothing: all runs end alike or within the target."
            continue
        yield f"Sweeping {sweep}: {_ranking(varying)}"


def _ranking(shares: pd.DataFrame) -> str:
    """Which option leads, and where each of the others matters."""
    table = shares.pivot(index="instance", columns="source", values="share")
    table = table.loc[shares["instance"].unique()]
    means = table.mean().drop([INTERACTIONS, CHANCE], errors="ignore").sort_values(ascending=False)
    scope = f"on average over {len(table)} problems" if len(table) > 1 else f"on {table.index[0]}"
    joint = table[INTERACTIONS].mean() if INTERACTIONS in table else 0.0
    chance = f"Chance accounts for {percent(table[CHANCE].mean())}"
    chance += f", and interactions for {percent(joint)}." if joint >= _MATTERS else "."
    if (table[means.index] < _MATTERS).all(axis=None):
        return f"no option has {_MATTERS:.0%} of the variance in log gap on any problem. {chance}"
    top, *others = means.index
    lead = "matters most, with" if others and means[top] >= _MATTERS else "has"
    parts = [f"{top} {lead} {percent(means[top])} of the variance in log gap {scope}"]
    slight = [name for name in others if table[name].max() < _MATTERS]
    for name in others:
        where = table.index[table[name] >= _MATTERS]
        if len(where) > len(table) / 2:
            parts.append(f"{name} has {percent(means[name])}")
        elif len(where):
            peak = percent(table[name].max())
            parts.append(f"{name} matters only on {listed(where)}, with up to {peak}")
    if slight:
        most = percent(table[slight].to_numpy().max())
        verb = "matters" if len(slight) == 1 else "matter"
        parts.append(f"{listed(slight, 8)} {verb} little ({most} at most)")
    return f"{'; '.join(parts)}. {chance}"


def _budget(analysis: Analysis) -> Iterator[str]:
    advice = analysis.advice.assign(name=analysis.name_of(analysis.advice["cell"]))
    reached, unproven, unreached = (
        advice[advice["verdict"] == verdict] for verdict in ("reached", "unproven", "unreached")
    )
    goal = f"the target in at least {CONFIDENCE:.0%} of runs"
    picks = [
        f"{pick['name']} on {pick['instance']} ({count(pick['nfev_mean'])} evaluations)"
        for pick in reached.sort_values("nfev_mean", kind="stable").to_dict("records")
    ]
    if len(picks) > _ONE_BY_ONE:
        yield (
            f"On {counted(len(picks), 'problem')} a setting is shown to reach {goal}. The cheapest "
            f"ranges from {picks[0]} to {picks[-1]}."
        )
    elif picks:
        yield f"The cheapest setting shown to reach {goal} is {'; '.join(picks)}."
    if len(unproven):
        needed, first = int(unproven["repeats_needed"].max()), unproven.iloc[0]
        remedy = f": that takes {needed} or more" if unproven["runs"].min() < needed else ""
        choice = len(unproven) == 1 and analysis.design.cells["solver"].nunique() > 1
        yield (
            f"On {listed(unproven['instance'])}, the repeats are too few to tell whether a setting "
            f"reaches {goal}{remedy}." + (f" The likeliest is {first['name']}." if choice else "")
        )
    if len(unreached):
        yield f"On {listed(unreached['instance'])}, no setting tried reaches {goal}."
