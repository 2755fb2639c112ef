"""Questions to ask of a study's results. Each answer is a DataFrame."""

from rpvm.stats.advice import advise, best_splits
from rpvm.stats.basins import minimisers
from rpvm.stats.paired import compare
from rpvm.stats.shares import variance_shares

__all__ = ["advise", "best_splits", "compare", "minimisers", "variance_shares"]
