"""What the window shows of the visibilities."""

from dataclasses import dataclass

from dsp.arrays import Complexes, Floats


@dataclass(frozen=True, eq=False)
class FringeView:
    """The latest rows of the feed direction with the strongest fringes, averaged over the band."""

    rows: int
    """All that have been written."""
    feed_deg: float
    time_s: Floats
    """From the first row of the run."""
    values: Complexes
    """(row, baseline), for A1-A2, A1-A3 and A2-A3."""
