from functools import cache

import pytest

from receiver.procedures.survey import plot, report, solution

_model_modes = cache(solution.model_modes)


@pytest.fixture
def no_plot(monkeypatch):
    """Drawing takes longer than a small survey, and so does solving the same model again."""
    monkeypatch.setattr(plot, "save_plot", lambda report, path: None)
    monkeypatch.setattr(solution, "model_modes", _model_modes)


@pytest.fixture
def no_design(monkeypatch, no_plot):
    monkeypatch.setattr(report, "_beams", lambda *_: [])
