import pytest

from rpvm.report import figures
from rpvm.report.plots.canvas import NothingToDraw


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of a report's time."""

    def refuse(*_, **__):
        raise NothingToDraw

    for name in [name for name in vars(figures) if name.startswith("draw_")]:
        monkeypatch.setattr(figures, name, refuse)
