"""The picture of `plan`: each layout's feeds and beam, and its figures side by side."""

from io import BytesIO

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from dsp.geometry import unit_vectors
from receiver.procedures.plan.candidates import Candidate
from receiver.procedures.plan.options import PlanOptions
from receiver.products.plotting import BLUE, GREEN, ORANGE, SKY

_BARS = {
    "width in azimuth (°)": {"width_deg": ""},
    "directivity (dBi)": {"directivity_dbi": ""},
    "gain over one feed (dB)": {"gain_over_feed_db": "middle", "edge_gain_over_feed_db": "edge"},
    "highest sidelobe (dB)": {
        "sphere_sidelobe_db": "sphere",
        "edge_sphere_sidelobe_db": "sphere, edge",
        "highest_sidelobe_db": "plane",
    },
    "data rate (MB/s)": {"bytes_per_s": ""},
}


def picture(options: PlanOptions, candidates: list[Candidate], chosen: Candidate) -> bytes:
    figure = Figure((14, 8), dpi=100, layout="constrained")
    figure.suptitle(
        f"Lenses of {options.diameter_m:g} m at {options.frequency_hz / 1e6:.7g} MHz, "
        f"{options.channels} channels, a field of {options.field_deg:g}°"
    )
    halves = figure.add_gridspec(2, 1, height_ratios=(1.1, 1))
    above, below = (figure.add_subfigure(halves[row]) for row in (0, 1))
    reach_deg = min(max(max(3 * c.hpbw_deg, 0.6 * c.layout.field_deg[0]) for c in candidates), 90)
    azimuth_deg, tilt_deg = np.meshgrid(*[np.linspace(-reach_deg, reach_deg, 241)] * 2)
    panels = above.subplots(1, len(candidates), squeeze=False)[0]
    for panel, each in zip(panels, candidates, strict=True):
        layout, level_db = each.layout, each.pattern.image_db(unit_vectors(azimuth_deg, tilt_deg))
        level_db[np.abs(azimuth_deg) + np.abs(tilt_deg) > 90] = np.nan
        extent = -reach_deg, reach_deg, -reach_deg, reach_deg
        image = panel.imshow(
            level_db, origin="lower", extent=extent, vmin=-60, vmax=0, cmap="magma"
        )
        for place in zip(layout.azimuths_deg, layout.tilts_deg, strict=True):
            panel.add_patch(Circle(place, layout.pitch_deg / 2, fill=False, color=SKY, lw=0.9))
        title = f"{layout.name}, {layout.channels} channels" + " (chosen)" * (each is chosen)
        panel.set(title=title, xlabel="azimuth (°)")
    panels[0].set_ylabel("tilt (°); circles are the feeds")
    above.colorbar(image, ax=list(panels), shrink=0.8, label="against the axis (dB)")

    rows = [each.to_dict() | {"bytes_per_s": each.bytes_per_s / 1e6} for each in candidates]
    places = np.arange(len(rows))
    for panel, (title, keys) in zip(below.subplots(1, len(_BARS)), _BARS.items(), strict=True):
        width = 0.8 / len(keys)
        for number, (key, label) in enumerate(keys.items()):
            at, colour = places - 0.4 + (number + 0.5) * width, (BLUE, ORANGE, GREEN)[number]
            panel.bar(at, [row[key] for row in rows], width, color=colour, label=label)
        panel.set_xticks(places, [row["layout"] for row in rows], rotation=30)
        panel.set_title(title, fontsize="medium")
        panel.grid(axis="y", alpha=0.3)
        if len(keys) > 1:
            panel.legend(fontsize="small", loc="lower left")
    figure.savefig(png := BytesIO(), format="png")
    return png.getvalue()
