"""What the plots and the window show of radio location."""

from dataclasses import dataclass

from dsp.arrays import Singles
from dsp.ranging.tracks import Detection, Track


@dataclass(frozen=True, eq=False)
class Picture:
    """Power against speed and range, in dB over the noise."""

    level_db: Singles
    """(speed, range), both ascending. Each pixel has the strongest of its cells."""
    range_m: tuple[float, float]
    velocity_m_s: tuple[float, float]


@dataclass(frozen=True, eq=False)
class RadarView:
    """The latest interval, as the plots and the window show it."""

    start_s: float
    age_s: float
    """How much of the stream has come since its end."""
    picture: Picture
    detections: list[Detection]
    tracks: list[Track]
    trail: list[Detection]
    """The recent detections, the oldest first."""
    field_of_view_deg: tuple[float, float]
    status: str
