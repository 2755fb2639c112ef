"""The findings on the cheapest setting that is reliable."""

from collections.abc import Iterator

import pandas as pd

from rpvm.formatting import counted, listed
from rpvm.report.analysis import ONE_BY_ONE, Analysis
from rpvm.stats.advice import CONFIDENCE


def on_cheapest_setting(analysis: Analysis) -> Iterator[str]:
    goals = {"success": "the target", "agreement": "the best value found, which may be no minimum,"}
    if not analysis.gives_advice:
        return
    advice = analysis.advice
    hopeless = (advice["verdict"] == "unproven") & advice["cell"].isin(analysis.identical)
    for kind, rows in advice[~hopeless].groupby("rate_of", sort=False):  # More repeats add nothing.
        named = rows.assign(name=analysis.name_of(rows["cell"]))
        goal = f"{goals[str(kind)]} in at least {CONFIDENCE:.0%} of runs"
        yield from _advised(named, goal, analysis.design.cells["solver"].nunique() > 1)


def _advised(advice: pd.DataFrame, goal: str, several_settings: bool) -> Iterator[str]:
    reached, unproven, unreached = (
        advice[advice["verdict"] == verdict] for verdict in ("reached", "unproven", "unreached")
    )
    picks = [
        f"{pick['name']} on {pick['instance']} ({counted(pick['nfev_mean'], 'evaluation')})"
        for pick in reached.sort_values("nfev_mean", kind="stable").to_dict("records")
    ]
    if picks and not several_settings:
        yield f"The solver is shown to reach {goal} on {listed(reached['instance'])}."
    elif len(picks) > ONE_BY_ONE:
        yield (
            f"On {counted(len(picks), 'problem')} a setting is shown to reach {goal}. The cheapest "
            f"ranges from {picks[0]} to {picks[-1]}."
        )
    elif picks:
        yield f"The cheapest setting shown to reach {goal} is {'; '.join(picks)}."
    if len(unproven):
        needed, first = int(unproven["repeats_needed"].max()), unproven.iloc[0]
        remedy = f": that takes {needed} or more" if unproven["runs"].min() < needed else ""
        choice = len(unproven) == 1 and several_settings
        yield (
            f"On {listed(unproven['instance'])}, the repeats are too few to tell whether a setting "
            f"reaches {goal}{remedy}." + (f" The likeliest is {first['name']}." if choice else "")
        )
    if len(unreached):
        who = "no setting tried reaches" if several_settings else "the solver does not reach"
        yield f"On {listed(unreached['instance'])}, {who} {goal}."
