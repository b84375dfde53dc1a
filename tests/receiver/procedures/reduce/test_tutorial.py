import re
from pathlib import Path

import pytest

from tests.tutorials import DOCS, follow

PAGE = "tutorial-hydrogen.md"


def test_the_tutorial_gives_what_it_shows(luneburg):
    line, sun = (
        outcome for command, outcome in follow(PAGE, luneburg).items() if "reduce" in command
    )
    assert line.err == sun.err == ""
    shown = "".join(re.findall(r"```text\n(.*?)```", (DOCS / PAGE).read_text("utf-8"), re.DOTALL))
    for text in (shown, line.out + sun.out):
        found = re.search(
            r"receiver (\S+) K.* (\S+) K at (\S+) .* (\S+)° ± \S+ wide, pointing error (\S+)°",
            text,
            re.DOTALL,
        )
        receiver_k, line_k, line_km_s, width_deg, error_deg = map(float, found.groups())
        # The beam takes in 1.56 times as much of a uniform sky as one feed does.
        assert (receiver_k, line_k) == pytest.approx((100 / 1.56, 60), rel=0.03)
        assert width_deg == pytest.approx(10, rel=0.06)  # a designed lobe has ripple
        assert (line_km_s, error_deg) == pytest.approx((15, 0), abs=0.2)
    assert len(list(Path().glob("*/reduced/*.png"))) == 6
