"""The findings on which solver is better."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from rpvm.formatting import count, counted, listed, number, percent
from rpvm.report.analysis import Analysis
from rpvm.stats.paired import LEVEL

_MOST_RIVALS = 3
_SIDES = {"first": "second", "wins": "losses", "factor_low": "factor_high"}
_SIDES |= {value: key for key, value in _SIDES.items()}


def on_success_rates(analysis: Analysis) -> Iterator[str]:
    lines = analysis.rivals
    if lines.empty or not lines["successes"].any():
        return
    rates = lines.groupby("line", sort=False)["success_rate"].mean()
    rates = rates.sort_values(ascending=False, kind="stable")
    shares = "; ".join(f"{percent(rate)} with {name}" for name, rate in rates.items())
    yield f"The share of runs that reached the target is {shares}."


def on_too_few_problems(analysis: Analysis) -> Iterator[str]:
    """Winning on each of k problems has p = 2^(1 - k), before Holm's correction."""
    if len(table := analysis.comparison):
        needed = 1 + math.ceil(math.log2(len(table) / LEVEL))
        if 1 < table["problems"].max() < needed and (table["better"] != "").any():
            yield (
                "To show that a lead holds on other problems too, a comparison of this many "
                f"solvers needs at least {needed} different problems."
            )


def on_solvers(analysis: Analysis) -> Iterator[str]:
    """Variants against each other, and the leader against those that come nearest."""
    table = analysis.comparison
    if table.empty:
        return
    flipped = table.rename(columns=_SIDES).assign(score=-table["score"])
    flipped[["factor", "factor_low", "factor_high"]] **= -1.0
    flipped["better"] = table["better"].map({"first": "second", "second": "first", "": ""})
    both, lines = pd.concat([table, flipped]), _with_largest_budgets(analysis)
    both = both[both["first"].isin(lines) & both["second"].isin(lines)]
    if both.empty:
        return
    ranked = [*both.groupby("first", sort=False)["score"].mean().nlargest(99).index]
    leader, *others = ranked
    pairs = [*_variants(analysis, ranked), *((leader, one) for one in others[:_MOST_RIVALS])]
    for first, second in dict.fromkeys(pairs):
        if len(pair := both[(both["first"] == first) & (both["second"] == second)]):
            budget, target = pair.to_dict("records")
            yield f"{_verdict(pair)} {_at_budget(budget)} {_at_target(target)}"
    if rest := [one for one in others if (leader, one) not in pairs]:
        yield f"The table of pairs also compares {leader} with {listed(rest, 8)}."


def _variants(analysis: Analysis, ranked: list[str]) -> list[tuple[str, str]]:
    """The best variant of each method against its others. Their author asks this first."""
    methods = analysis.rivals.drop_duplicates("line").set_index("line")["method"][ranked]
    each = [[*own.index] for _, own in methods.groupby(methods, sort=False)]
    pairs = [(best, other) for best, *others in each for other in others]
    return pairs[:_MOST_RIVALS]


def _with_largest_budgets(analysis: Analysis) -> set[str]:
    """Of lines that differ in max_evals alone, the longest stands for the solver."""
    design, lines = analysis.design, analysis.rivals
    if "max_evals" not in design.settings:
        return {*lines["line"]}
    keys = design.settings.assign(_label=design.labels).loc[lines.index]
    keys = keys.sort_values("max_evals").drop(columns="max_evals").assign(_on=lines["instance"])
    return {*lines["line"][keys.drop_duplicates(keep="last").index]}


def _verdict(pair: pd.DataFrame) -> str:
    first, second, problems = pair[["first", "second", "problems"]].iloc[0]
    shown = pair[pair["better"] != ""]
    if shown.empty:
        return f"Neither {first} nor {second} is shown to be better."
    if shown["better"].nunique() > 1:
        lower, sooner = shown["first"].where(shown["better"] == "first", shown["second"])
        return f"Each has a lead: {lower} ends lower, and {sooner} reaches the target sooner."
    winner, loser = (first, second) if shown["better"].iloc[0] == "first" else (second, first)
    opening = f"{winner} is better than {loser}"
    if (across := shown[shown["across_problems"]]).size:
        return f"{opening} across problems ({_p(across['p_problems'].min())})."
    p = _p(shown["p_runs"].min())
    if problems == 1:
        return f"{opening} on this problem ({p})."
    return (
        f"{opening} on these problems taken together ({p}), though perhaps not on other problems."
    )


def _p(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"


def _at_budget(row: dict[Any, Any]) -> str:
    if not row["wins"] + row["losses"] and row["factor"] == 1:
        return "At equal budgets they end alike."
    tally = f" ends lower on {_tally(row, 'higher')} and" * (row["problems"] > 1)
    if not row["factor_problems"]:
        return f"At equal budgets, {row['first']} ends lower on {_tally(row, 'higher')}."
    opening = f"At equal budgets, {row['first']}{tally}"
    return f"{opening} has a gap that is {_factor(row, 'smaller', 'larger')}."


def _at_target(row: dict[Any, Any]) -> str:
    if not row["factor_problems"] + row["wins"] + row["losses"]:
        return "Neither reaches the target."
    if not row["factor_problems"]:
        alone = {row["first"]: row["wins"], row["second"]: row["losses"]}
        where = listed(f"{name} on {counted(n, 'problem')}" for name, n in alone.items() if n)
        return f"Only one reaches the target: {where}."
    needs = f"{row['first']} needs {_factor(row, 'fewer evaluations', 'more evaluations')}"
    if row["problems"] == 1:
        return f"To reach the target, {needs}."
    both = f"On the {count(row['factor_problems'])} that both solve at least once"
    return f"It reaches the target sooner on {_tally(row, 'later')}. {both}, {needs}."


def _tally(row: dict[Any, Any], otherwise: str) -> str:
    wins = f"{count(row['wins'])} of {counted(row['problems'], 'problem')}"
    ties = row["problems"] - row["wins"] - row["losses"]
    rest = [f"{otherwise} on {count(row['losses'])}"] * bool(row["losses"])
    rest += [f"level on {count(ties)}"] * bool(ties)
    return wins + f" ({', '.join(rest)})" * bool(rest)


def _factor(row: dict[Any, Any], less: str, more: str) -> str:
    factor, low, high = row["factor"], row["factor_low"], row["factor_high"]
    if factor < 1:
        factor, low, high, less = 1 / factor, 1 / high, 1 / low, more
    digits = 3 if factor < 1.1 or high < 1.2 * low else 2
    interval = f" (95% interval over problems: {number(low, digits)} to {number(high, digits)})"
    return f"{number(factor, digits)} times {less}{interval * bool(low < high)}"
