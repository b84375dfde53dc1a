import pytest


@pytest.fixture
def no_pictures(monkeypatch):
    """They take most of the time. The tutorial's test draws them."""
    for name in ("plot_spectrum", "plot_waterfall", "plot_drift"):
        monkeypatch.setattr(f"receiver.procedures.reduce.plots.{name}", lambda *_: None)
