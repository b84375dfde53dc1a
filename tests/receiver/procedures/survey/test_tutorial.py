import re
from pathlib import Path

import pytest

from tests.tutorials import follow


def test_the_bench_tutorial_ends_in_a_measured_beam(luneburg):
    outcomes = follow("tutorial-bench.md", luneburg)
    before, after = (
        float(re.search(r"highest sidelobe in the plane +(\S+) dB", outcome.out)[1])
        for line, outcome in outcomes.items()
        if line.startswith("luneburg pattern")
    )
    (survey,) = (outcome for line, outcome in outcomes.items() if "--distance" in line)
    expected = float(re.search(r"expect sidelobes of (\S+) dB", survey.out)[1])
    assert after < min(before - 8, -43)
    assert abs(expected - after) < 2
    assert "warning" not in survey.err + list(outcomes.values())[-1].err
    assert Path("survey-5800MHz.png").stat().st_size > 10_000
    assert Path("beams/main.sigmf-data").stat().st_size == 8 * 200_000
    near, far = (outcome.out for line, outcome in outcomes.items() if "luneburg run" in line)
    levels_dbfs = [float(re.search(r"mean power (\S+) dBFS", out)[1]) for out in (near, far)]
    assert levels_dbfs == pytest.approx([-31.6, -19.9], abs=0.3)
