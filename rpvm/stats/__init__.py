"""Statistics of a study's results. Each function returns a DataFrame.

`problems=` selects problems by the values in the summary's `problem` or `instance` column.
`solvers=` selects solvers by the values in its `method`, `label` or `solver` column. Both take one
name or a list. `tolerance=` replaces the study's tolerance.

A cell is one problem instance with one setting of a solver. A run's gap is the distance of its
final value from the known minimum f*, or from the best value found if f* is unknown.
"""

from rpvm.stats.advice import advise, best_splits
from rpvm.stats.basins import minimisers
from rpvm.stats.benchmarking import ecdf, ert
from rpvm.stats.budget import budget_effects
from rpvm.stats.candidates import best_points
from rpvm.stats.option_effects import option_indices
from rpvm.stats.paired import compare
from rpvm.stats.ranking import best_settings
from rpvm.stats.sampled import sample_summary, yields
from rpvm.stats.sensitivity import sobol_indices
from rpvm.stats.shares import variance_shares
from rpvm.stats.solvers import compare_solvers, performance_ratios

__all__ = [
    "advise",
    "best_points",
    "best_settings",
    "best_splits",
    "budget_effects",
    "compare",
    "compare_solvers",
    "ecdf",
    "ert",
    "minimisers",
    "option_indices",
    "performance_ratios",
    "sample_summary",
    "sobol_indices",
    "variance_shares",
    "yields",
]
