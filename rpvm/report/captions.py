"""What the page says of its figures, its terms and its size."""

from rpvm.formatting import counted, listed, number
from rpvm.report.analysis import Analysis
from rpvm.report.figures import MOST_NAMED
from rpvm.report.plots.convergence import MOST_REPEATS
from rpvm.stats.selection import MOST_LINES

_MEAN_GAP = (
    "The gap is a geometric mean over all runs, in which a run that does better than "
    "the target counts as being on it."
)
_LOG_GAPS = "Gaps within the target count as equal, and a failed run as the problem’s worst."


def size(analysis: Analysis) -> str:
    if not analysis.has_runs:
        return ""
    design, info = analysis.design, analysis.info
    every = analysis.results.summary["instance"].nunique()
    problems = counted(len(design.instances), "problem")
    problems += f" of the study’s {every:,}" * (len(design.instances) < every)
    settings = counted(design.cells["solver"].nunique(), "solver setting")
    return (
        f"This report covers {counted(info.planned, 'run')}: {problems}, {settings} "
        f"and {counted(info.repeats, 'repeat')}."
    )


def terms(analysis: Analysis) -> str:
    """Only a study of solvers speaks of gaps and targets."""
    if not analysis.about_solvers:
        return ""
    info, instances = analysis.info, analysis.design.instances
    likelihoods = sum(bool(analysis.models[n].unit) for n in instances if n in analysis.models)
    unknown, limit = analysis.design.cells["f_star"].isna(), number(info.tolerance)
    if likelihoods == len(instances):
        limit += " in log-likelihood"
    elif len(info.absolute) < len(instances):
        limit += " × max(1,|f*|)"
        limit += f", or {number(info.tolerance)} in log-likelihood for a fit" * bool(likelihoods)
    reference = "the best value" if analysis.maximises else "the minimum"
    said = [
        f"The gap of a run is its distance from f*, {reference}. A run reaches the target, and is "
        f"a success, when its gap is at most {limit}.",
        "Where all runs start less than 1 from f*, their largest first gap replaces the 1."
        * any(gap < 1 for gap in info.start_gaps.values()),
        "Runs stop at the target, so E and V say little where most runs succeed."
        * analysis.stops_at_target,
        "Under noise, the limit is a few standard errors." * bool(info.noise_margins),
        (
            f"{'Here' if unknown.all() else 'Where'} f* is unknown, "
            f"{'so ' * bool(unknown.all())}the best value found takes its place, and a success "
            "only means that a run agrees with the best one."
        )
        * bool(unknown.any()),
    ]
    return " ".join(filter(None, said))


def captions(analysis: Analysis) -> dict[str, str]:
    """By the kind of figure. Lines and marks are named in the figures, where they are drawn."""
    if not analysis.has_runs:
        return {}
    scope = analysis.scope_of_detail
    return {
        "budget": "Each line has one value of n_sto, and its points are the values of k_max. Where "
        "the lines coincide, the size of the budget matters and its split does not. "
        f"{_MEAN_GAP}{scope}",
        "costs": f"Each point is a setting. Lower is better, and left is cheaper. {_MEAN_GAP}",
        "ecdf": "The share of COCO’s 51 targets that runs reach within a budget. Higher is better.",
        "performance": "The performance profile gives the share of problems on which a solver’s "
        "expected running time (ERT) is within a factor of the lowest. Higher is better.",
        "profile": "The data profile gives the share of runs that reach the target within a "
        "budget, for a problem of n variables. Higher is better.",
        "dimension": "The expected running time (ERT) against the number of variables.",
        "option_indices": "Sobol indices give each option’s share of the variance of log10(gap) "
        "between settings, alone and with its interactions. The variation between repeats is taken "
        f"off. {_LOG_GAPS} The shares depend on the ranges that were tried.{scope}",
        "option_gaps": "The gap of each setting against one option. The other options vary too, "
        "and cause the scatter. Where options do not vary independently, a trend may be due to "
        "another option.",
        "importance": "What the variance of log10(gap) is due to. Chance is the variation between "
        f"repeats. {_LOG_GAPS} Values with which runs never move are left out, and the shares "
        f"depend on the values that were tried.{scope}",
        "sensitivity": "The median gap and its quartiles against one option. On a grid, the other "
        f"options are held at their best values, which each panel’s title names.{scope}",
        "heat_maps": "Lighter is better, and the maps of one quantity share their scale. A "
        "quantity that is alike for all settings, or always within the target, is left out. A "
        f"number of evaluations in a legend marks the settings within that budget.{scope}",
        "spread": "The final gaps. The marker is the median, the box holds the middle half of the "
        "runs, the line spans the 5th to the 95th percentile, and the dashes are the best and the "
        f"worst run.{_selection(analysis)}{scope}",
        "convergence": _convergence(analysis) + scope,
        "trade_off": "The best design for each limit, among the designs that were tried.",
        "evaluations": "The evaluations so far, in the order of their arrival.",
        "sweep": "The best value, the variables and the outputs at the best point of each case."
        + _first_of(len(analysis.swept), "sweep"),
        "repeats": _repeats(analysis) + _first_of(len(analysis.ends), "repeats"),
    }


def _first_of(total: int, function: str) -> str:
    said = f" The first {MOST_NAMED} of {total:,} are drawn, and rpvm.report.{function} draws any."
    return said * (total > MOST_NAMED)


def _repeats(analysis: Analysis) -> str:
    if analysis.info.repeats == 1:
        return "How the best value improved, and where each variable ended within its range."
    whose = " of the best setting" * analysis.about_solvers
    return f"The final value of each run{whose}, and where each variable ended within its range."


def _convergence(analysis: Analysis) -> str:
    repeats = analysis.info.repeats
    what = "gap" if analysis.about_solvers else "distance from the best value"
    said = f"The {what} against the evaluations spent."
    if repeats > 1:
        runs = f"the first {MOST_REPEATS} runs" if repeats > MOST_REPEATS else "the runs"
        said += f" A line is the median of {runs}, and its band spans the 10th to 90th percentile."
    noisy = [n for n in analysis.detail.instances if n in analysis.noisy]
    said += f" Noisy runs record only their end, so {listed(noisy)} cannot be drawn." * bool(noisy)
    return said + _selection(analysis)


def _selection(analysis: Analysis) -> str:
    if analysis.setting_groups:
        return " Of the settings that form no grid, those with the smallest gaps are drawn."
    cells = analysis.design.cells
    longest = any("k_max" in block.grid for block in analysis.info.blocks)
    many = cells["solver"].nunique() > MOST_LINES
    return " Only a selection of the settings is drawn." * many + (
        " Each setting is drawn at its largest k_max." * longest
    )
