"""The findings on which option matters."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from rpvm.formatting import counted, listed, percent
from rpvm.report.analysis import Analysis
from rpvm.stats.design import Design
from rpvm.stats.paired import LEVEL
from rpvm.stats.shares import CHANCE, INTERACTIONS, rate_changes, titled_sweeps
from rpvm.stats.sweeps import BUDGET_OPTIONS, Sweep

_MOST_SWEEPS = 4
_MATTERS = 0.1  # the share of variance from which an option's problems are named
_CLEAR_LEAD = 2.0  # times the next option's share
_SHOWN = 2.0  # standard errors


def on_options(analysis: Analysis) -> Iterator[str]:
    design = analysis.detail
    sweeps = titled_sweeps(design)
    each, scope = list(analysis.shares.groupby("sweep", sort=False)), analysis.scope_of_detail
    for title, shares in each[:_MOST_SWEEPS]:
        sweep, dropped = design.layout.without(whole := sweeps[str(title)], design.idle)
        opening = f"Sweeping {title}"
        opening += f" without {listed(dropped)}, where runs never move," * bool(dropped)
        if (varying := shares.dropna(subset="share")).empty:
            if design.cells["failed"].iloc[sweep.rows].any():
                yield f"{opening} changes nothing among the runs that ended well.{scope}"
            else:
                yield f"{opening} changes nothing: all runs end alike or within the target.{scope}"
            continue
        changes = rate_changes(design, sweep)
        ranking, large = _ranking(varying, {*changes["option"]}, _product_decides(analysis, sweep))
        planes = (one.rows for one in sweeps.values() if not one.base and one is not whole)
        if any(np.isin(rows, whole.rows).all() for rows in planes):  # These will tell of it.
            changes = changes.iloc[:0]
        hidden = (
            changes[[pair not in large for pair in _pairs(changes)]] if len(changes) else changes
        )
        ranking += _hidden_effect(design, sweep, hidden)
        yield f"{opening.removesuffix(',')}: {ranking}{scope}"
    if rest := len(each[_MOST_SWEEPS:]):
        yield f"The table of shares has {counted(rest, 'further sweep')}."


def _product_decides(analysis: Analysis, sweep: Sweep) -> bool:
    """Then a factor's larger share says only that it was varied more."""
    effects = analysis.budget_effects
    verdicts = effects.loc[effects["setting"] == sweep.label, "decides"]
    return {*sweep.options} == {*BUDGET_OPTIONS} and bool((verdicts == "product").mean() > 0.5)


def _pairs(changes: pd.DataFrame) -> Iterator[tuple[str, str]]:
    return zip(changes["option"], changes["instance"], strict=True)


def _hidden_effect(design: Design, sweep: Sweep, changes: pd.DataFrame) -> str:
    if changes.empty:
        return ""
    option, instance, low, high = changes[["option", "instance", "low", "high"]].iloc[0]
    levels, rates = design.settings, design.column("success_rate")
    others = [name for name in sweep.options if name != option and not sweep.base]
    held = listed(f"{name}={levels[name].iloc[low]}" for name in others)
    further = changes.loc[changes["option"] == option, "instance"].iloc[1:]
    return (
        f" A small share can hide a real effect: on {instance}{f' with {held}' * bool(held)}, "
        f"{percent(rates[low])} of runs succeed with {option}={levels[option].iloc[low]} and "
        f"{percent(rates[high])} with {option}={levels[option].iloc[high]}."
        + f" It changes the rate on {listed(further)} too."
        * bool(len(further))
    )


def _ranking(
    shares: pd.DataFrame, change_rates: set[str], alike: bool
) -> tuple[str, set[tuple[str, str]]]:
    """Which option leads. Also returns the options and problems whose share is told to be large."""
    table = shares.pivot(index="instance", columns="source", values="share")
    table = table.loc[shares["instance"].unique()]
    means = table.mean().drop([INTERACTIONS, CHANCE], errors="ignore").sort_values(ascending=False)
    p = shares.pivot(index="instance", columns="source", values="p").loc[table.index, means.index]
    matters = (table[means.index] >= _MATTERS) & (p * p.size <= LEVEL)
    scope = f"on average over {len(table)} problems" if len(table) > 1 else f"on {table.index[0]}"
    chance = f"Chance accounts for {percent(table[CHANCE].mean())}"
    if not matters.any(axis=None):
        least = f"{_MATTERS:.0%} of the variance in log gap"
        return f"no option is shown to have {least} on any problem. {chance}.", set()
    joint = table[INTERACTIONS].mean() if INTERACTIONS in table else 0.0
    chance += f", and interactions for {percent(joint)}." if joint >= _MATTERS else "."
    top, *others = sorted(means.index, key=lambda name: not matters[name].any())
    errors = (shares["share_se"] ** 2).groupby(shares["source"]).sum() ** 0.5 / len(table)
    clear = (
        bool(others)
        and not alike
        and all(
            means[top] >= max(_MATTERS, _CLEAR_LEAD * means[name])
            and means[top] - means[name] > _SHOWN * np.hypot(errors[top], errors[name])
            for name in others
        )
    )
    lead = "matters most, with" if clear else "has"
    parts = [f"{top} {lead} {percent(means[top])} of the variance in log gap {scope}"]
    slight = [n for n in others if table[n].max() < _MATTERS and n not in change_rates]
    for name in others:
        where = table.index[matters[name]]
        if 0 < len(where) <= len(table) / 2:
            parts.append(
                f"{name} has {percent(means[name])}, but {_MATTERS:.0%} or more on {listed(where)}"
            )
        elif len(where) or name in change_rates:
            parts.append(f"{name} has {percent(means[name])}")
        elif name not in slight:
            parts.append(f"the share of {name} may be chance")
    if slight:
        most = percent(table[slight].to_numpy().max())
        verb = "seems" if len(slight) == 1 else "seem"
        parts.append(f"{listed(slight, 8)} {verb} to matter little ({most} at most)")
    large = {(name, instance) for name in means.index for instance in table.index[matters[name]]}
    return f"{'; '.join(parts)}. {chance}", large
