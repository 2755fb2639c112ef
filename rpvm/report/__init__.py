"""What people look at: the findings, the figures, table exports and the page that holds them."""

from rpvm.report.exports import export, format_table
from rpvm.report.page import write_report
from rpvm.report.plots.convergence import convergence
from rpvm.report.plots.heat_maps import heat_maps
from rpvm.report.plots.importance import importance
from rpvm.report.plots.profiles import data_profile
from rpvm.report.plots.sensitivity import sensitivity
from rpvm.report.plots.spread import spread
from rpvm.report.sentences import findings

__all__ = [
    "convergence",
    "data_profile",
    "export",
    "findings",
    "format_table",
    "heat_maps",
    "importance",
    "sensitivity",
    "spread",
    "write_report",
]
