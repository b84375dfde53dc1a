"""The saved pictures of radio location: range against speed, and the plan view."""

import numpy as np
from matplotlib.figure import Figure

from dsp.ranging.tracks import Detection, plan_position_m
from receiver.products.detections.view import RadarView
from receiver.products.plotting import BLUE, GREEN, ORANGE, PINK, RED, SKY

_COLOURS = BLUE, ORANGE, GREEN, PINK, SKY, RED
_SHOWN_DB = 50


def range_speed(view: RadarView) -> Figure:
    """The map of the last interval, with a ring about each detection."""
    figure, picture = Figure((11, 5.5), dpi=110, layout="constrained"), view.picture
    panel = figure.subplots()
    image = panel.imshow(
        picture.level_db,
        extent=(*picture.range_m, *picture.velocity_m_s),
        origin="lower",
        aspect="auto",
        interpolation="nearest",
        vmin=0,
        vmax=float(np.clip(picture.level_db.max(), 15, _SHOWN_DB)),
    )
    for found in view.detections:
        place = found.range_m, found.velocity_m_s
        panel.plot(*place, "o", mfc="none", mec="white", ms=14, scalex=False, scaley=False)
        label = str(found.track or "")
        panel.annotate(label, place, xytext=(9, 6), textcoords="offset points", c="white")
    title = f"Echoes in the interval from {view.start_s:.6g} s"
    panel.set(title=title, xlabel="range (m)", ylabel="speed away from the array (m/s)")
    figure.colorbar(image, label="level over the median (dB)")
    return figure


def plan_view(view: RadarView, detections: list[Detection]) -> Figure:
    """All detections that have a bearing, seen from above, with a colour for each track."""
    figure = Figure((8, 7), dpi=110, layout="constrained")
    panel, by_track = figure.subplots(), dict[int | None, list[tuple[float, float]]]()
    for found in detections:
        if place := plan_position_m(found):
            by_track.setdefault(found.track, []).append(place)
    reach_m = max((found.range_m for found in detections), default=view.picture.range_m[1])
    for edge in np.radians(view.field_of_view_deg):
        panel.plot([0, reach_m * np.sin(edge)], [0, reach_m * np.cos(edge)], c="0.7", ls=":")
    for track, places in by_track.items():
        colour = _COLOURS[(track - 1) % len(_COLOURS)] if track else "0.6"
        panel.plot(*np.transpose(places), ".", c=colour, ms=4, zorder=3 if track else 2)
        label = str(track or "")
        panel.annotate(label, places[-1], xytext=(7, 5), textcoords="offset points", c=colour)
    panel.plot(0, 0, "k^")
    title = "Detections from above; grey ones are in no track"
    title = title if by_track else "No detection has a bearing"
    panel.set(title=title, xlabel="towards positive azimuths (m)", ylabel="broadside (m)")
    panel.set_aspect("equal", adjustable="datalim")
    panel.grid(alpha=0.3)
    return figure
