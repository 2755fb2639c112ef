"""The findings on settings that form no grid: which option matters, and which setting is best."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from rpvm.formatting import count, counted, listed, number, percent
from rpvm.report.analysis import Analysis
from rpvm.stats.setting_groups import SettingGroup

_MOST_OPTIONS = 6
_LARGE = 0.1  # the share from which an option is named on a single problem
_UNLIKE_COSTS = 2.0
_CHEAPER = 0.8
_WHY_NONE = {
    "constant": "all settings end alike or within the target",
    "too few": "the settings are too few",
    "dependent": "the options do not vary independently of each other",
    "unexplained": "the options explain too little of the differences between settings",
    "failed": "too many runs failed",
}
_REMEDIES = {
    "too few": " Draw more, with count.",
    "dependent": " With count, they are drawn independently.",
    "unexplained": " They may matter little beside chance. Else it takes more settings or repeats.",
}


def on_setting_groups(analysis: Analysis) -> Iterator[str]:
    """Two answers for each."""
    for group in analysis.setting_groups:
        if len(ranking := analysis.rankings[group.label]):
            indices, problems = _by_problem(analysis, group)[0], ranking["problems"].iloc[0]
            only = f"on {indices['instance'].iloc[0]}"
            scope = f"over {counted(problems, 'problem')}" if problems > 1 else only
            yield _what_matters(group, indices, scope)
            yield _best(analysis, ranking, scope)


def about_setting_groups(analysis: Analysis) -> Iterator[str]:
    """What qualifies those answers."""
    for group in analysis.setting_groups:
        ranking = analysis.rankings[group.label]
        if ranking.empty:
            yield f"The {_these(group)} cannot be compared until all have run one repeat."
            continue
        whose = f"For {group.label}: " * (len(analysis.setting_groups) > 1)
        yield from (whose + one for one in _exceptions(analysis, _by_problem(analysis, group)))
        cheapest, dearest = ranking["nfev_mean"].agg(["min", "max"])
        if dearest > _UNLIKE_COSTS * cheapest and ranking["gap"].nunique() > 1:
            yield (
                f"The {_these(group)} spend from {count(cheapest)} to {count(dearest)} "
                "evaluations in a run. So an option can matter, and a setting can lead, merely by "
                "spending more."
            )
    if rest := analysis.every_setting_group[len(analysis.setting_groups) :]:
        yield (
            f"The settings of {listed(one.label for one in rest)} are not ranked here. "
            "rpvm.stats.best_settings and rpvm.stats.option_indices take any solver."
        )
    rivals = analysis.rivals.index
    if names := listed(one.label for one in analysis.setting_groups if rivals.isin(one.rows).any()):
        yield (
            f"Where solvers are compared, the settings of {names} are the best of many. The tests "
            "allow for that choice, but the factors and rates may be too good."
        )


def _these(group: SettingGroup) -> str:
    return f"{count(group.size)} {'drawn ' * group.drawn}settings of {group.label}"


def _by_problem(analysis: Analysis, group: SettingGroup) -> list[pd.DataFrame]:
    """The indices, each time with the largest first. Those of all problems together lead."""
    own = analysis.indices[analysis.indices["solver"] == group.label]
    return [
        rows.sort_values(["influential", "total"], ascending=False)
        for _, rows in own.groupby("instance", sort=False)
    ]


def _leader(indices: pd.DataFrame) -> str | None:
    """The option whose interval lies above those of all others."""
    top, others = indices.iloc[0], indices.iloc[1:]
    clear = top["influential"] and len(others) and top["total_low"] > others["total_high"].max()
    return str(top["option"]) if clear else None


def _what_matters(group: SettingGroup, indices: pd.DataFrame, scope: str) -> str:
    opening = f"Among {_these(group)} {scope}"
    if (verdict := indices["verdict"].iloc[0]) != "ok":
        remedy = "" if group.drawn and verdict == "dependent" else _REMEDIES.get(verdict, "")
        why = _WHY_NONE[verdict]
        return f"{opening}, no option is given a share of the variance: {why}.{remedy}"
    shown, others = indices[indices["influential"]], indices[~indices["influential"]]
    if shown.empty:
        return f"{opening}, no option is shown to have an effect."
    top, *further = shown.to_dict("records")
    if len(indices) == 1:
        return f"{opening}, {top['option']} is shown to have an effect. No other option varies."
    lead = "matters most, with" if _leader(indices) else "has"
    text = (
        f"{opening}, {top['option']} {lead} {percent(top['total'])} of the variance in log gap, "
        f"interactions included (95% interval: {_interval(top)})."
    )
    if further:
        each = (f"{o['option']} with {percent(o['total'])} ({_interval(o)})" for o in further)
        text += f" Next come{'s' * (len(further) == 1)} {listed(each, _MOST_OPTIONS)}."
    if len(others):
        most = percent(others["total_high"].max())
        text += f" No effect is shown for {listed(others['option'], _MOST_OPTIONS)}"
        text += f" ({most} at most)."
    return text


def _interval(index: dict[Any, Any]) -> str:
    return f"{percent(index['total_low'])} to {percent(index['total_high'])}"


def _exceptions(analysis: Analysis, by_problem: list[pd.DataFrame]) -> Iterator[str]:
    """The caveats of the indices, and where single problems differ from all together."""
    overall, *single = by_problem
    if overall["verdict"].iloc[0] == "ok" and (caveat := overall["note"].iloc[0]):
        yield caveat
    known, told = {*overall.loc[overall["influential"], "option"]}, dict[str, list[str]]()
    for indices in single:
        verdict, leader = indices["verdict"].iloc[0], _leader(indices)
        large = indices.loc[indices["influential"] & (indices["total_low"] >= _LARGE), "option"]
        if verdict not in ("ok", overall["verdict"].iloc[0]):
            remark = f"no option is given a share: {_WHY_NONE[verdict]}"
        elif leader and leader != _leader(overall):
            remark = f"{leader} matters most"
        elif further := [name for name in large if name not in known]:
            remark = (
                f"{listed(further)} ha{'s' if len(further) == 1 else 've'} {_LARGE:.0%} or more"
            )
        else:
            continue
        told.setdefault(remark, []).append(indices["instance"].iloc[0])
    if told:
        each = (f"On {listed(where)}, {remark}." for remark, where in told.items())
        yield " ".join(each) + analysis.scope_of_detail


def _best(analysis: Analysis, ranking: pd.DataFrame, scope: str) -> str:
    ranking = ranking.assign(name=analysis.short_names(ranking["solver"]))
    best, kept = ranking.iloc[0], ranking[ranking["may_be_best"]]
    if (perfect := (ranking["success_rate"] == 1).sum()) > 1:
        text = (
            f"{count(perfect)} of the {count(len(ranking))} settings reached the target in every "
            f"run, so their gaps name no best one. The cheapest of them is {best['name']}."
        )
    elif len(kept) == 1:
        text = (
            f"The best setting {scope} is {best['name']}: it is shown to have a smaller "
            "gap than each of the others."
        )
    else:
        rest = f"any of {count(len(kept))} may be"
        if len(kept) == len(ranking):
            rest = "these repeats rule none out"
        text = (
            f"No setting is shown to be the best {scope}: {rest}. The first by its gap is "
            f"{best['name']}."
        )
    promise = _promise(best) if perfect < len(ranking) else ""
    return " ".join(filter(None, [text, promise, _cost(best, kept, ranking["nfev_mean"])]))


def _promise(best: pd.Series) -> str:
    seen, fresh = number(best["gap"]), number(best["fresh_gap"])
    text = f"Its gap is {seen} as a geometric mean"
    if best["gap_low"] < best["gap_high"]:  # The fresh gap is right on average, and can be lucky.
        text += f" (95% interval: {number(best['gap_low'])} to {number(best['gap_high'])})"
    if np.isnan(best["fresh_gap"]):
        text += ", which may be luck: it takes a second repeat to check that."
    elif seen == fresh:
        text += ", also when the choice is made on some repeats and measured on the others."
    elif best["fresh_gap"] > best["gap"]:
        text += (
            f", but expect about {fresh}: that is what the choice gives when it is made on some "
            "repeats and measured on the others."
        )
    else:
        text += f", and {fresh} when the choice is made on some repeats and measured on the others."
    return text + f" Of its runs, {count(best['failed'])} failed." * bool(best["failed"])


def _cost(best: pd.Series, kept: pd.DataFrame, costs: pd.Series) -> str:
    if costs.nunique() == 1:
        return ""
    text = (
        f"It spends {counted(best['nfev_mean'], 'evaluation')} in a run, and the median setting "
        f"{count(costs.median())}."
    )
    cheapest = kept[kept["failed"] <= best["failed"]].nsmallest(1, "nfev_mean").iloc[0]
    if cheapest["nfev_mean"] < _CHEAPER * best["nfev_mean"] and len(kept) < len(costs):
        text += (
            f" The cheapest that may be the best is {cheapest['name']}, with "
            f"{count(cheapest['nfev_mean'])} and a gap of {number(cheapest['gap'])}."
        )
    return text
