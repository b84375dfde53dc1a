"""Where the lenses stand and where their feeds look."""

from dataclasses import dataclass

import numpy as np

from dsp.arrays import Floats

SPEED_OF_LIGHT_M_S = 299_792_458.0
LENSES = 3


@dataclass(frozen=True)
class Geometry:
    """Three lenses on a line, each with the same feeds.

    Channel number = lens · feeds + feed, with the feeds in ascending azimuth.
    """

    spacing_m: tuple[float, float]
    feed_angles_deg: tuple[float, ...]

    @property
    def feeds(self) -> int:
        """Feeds on each lens."""
        return len(self.feed_angles_deg)

    @property
    def channels(self) -> int:
        return LENSES * self.feeds

    @property
    def lens_x_m(self) -> Floats:
        """Positions of A1, A2 and A3 along the line."""
        d1, d2 = self.spacing_m
        return np.array([0.0, d1, d1 + d2])

    def channel_name(self, channel: int) -> str:
        lens, feed = divmod(channel, self.feeds)
        return f"channel {channel} (A{lens + 1}, {self.feed_angles_deg[feed]:g}°)"
