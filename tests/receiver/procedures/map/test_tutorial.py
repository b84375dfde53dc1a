import re
from pathlib import Path

import numpy as np
import pytest

from tests.tutorials import DOCS, follow

PAGE = "tutorial-map.md"


def test_the_tutorial_ends_with_the_rotation_curve_that_was_planted(luneburg):
    *_, mapped = follow(PAGE, luneburg).values()
    assert not mapped.codes
    for text, least in ((mapped.out, 18), ((DOCS / PAGE).read_text("utf-8"), 4)):
        kpc, km_s = np.array(re.findall(r"(\d\.\d\d) +(\d+) ± ", text), float).T
        assert len(kpc) >= least
        assert km_s == pytest.approx(
            np.interp(kpc, [1, 3, 5, 7, 8.5], [190, 195, 215, 230, 220]), abs=13
        )
    assert len(list(Path("drift/map").glob("*.png"))) == 4
