"""The whole of `luneburg plan`: the table of layouts, the choice among them, and the files."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from dsp.errors import InputError
from dsp.notices import Notice, info, warning
from hardware.tables.text import write_text
from receiver.procedures.plan.candidates import Candidate, candidate
from receiver.procedures.plan.layouts import MOST_WAVE_WAVELENGTHS, lay_out
from receiver.procedures.plan.options import LAYOUTS, PlanOptions
from receiver.procedures.procedure import Context, Result, check_outputs
from receiver.products.csv_log import write_table
from receiver.products.folder import locked
from receiver.station.errors import as_in_file

ROWS = {
    "channels": ("channels", "{:d}"),
    "pitch_deg": ("feed pitch", "{:.3g}°"),
    "d1_m": ("A1 to A2", "{:g} m"),
    "d2_m": ("A2 to A3", "{:g} m"),
    "field_deg": ("field in azimuth", "{:.3g}°"),
    "tilt_field_deg": ("field in tilt", "{:.3g}°"),
    "width_deg": ("width in azimuth", "{:.3g}°"),
    "directivity_dbi": ("directivity", "{:.1f} dBi"),
    "gain_over_feed_db": ("gain over one feed", "{:z.1f} dB"),
    "edge_gain_over_feed_db": ("  at the field's edge", "{:z.1f} dB"),
    "highest_sidelobe_db": ("sidelobes in the plane", "{:.1f} dB"),
    "sphere_sidelobe_db": ("sidelobes over the sphere", "{:.1f} dB"),
    "edge_sphere_sidelobe_db": ("  at the field's edge", "{:.1f} dB"),
    "beam_efficiency": ("beam efficiency", "{:.1%}"),
    "bytes_per_s": ("data rate, 16-bit", "{:.3g} MB/s"),
}
"""The label and the format of each figure in the table."""


@dataclass
class PlanResult(Result):
    options: PlanOptions
    candidates: list[Candidate]
    refused: dict[str, Notice]
    chosen: Candidate
    files: list[Path] = field(default_factory=list)
    picture: bytes = b""
    """A PNG, if it was asked for or written."""

    def table(self) -> list[list[str]]:
        """A row for each figure: its label, and its value for each candidate."""
        found = [
            each.to_dict() | {"bytes_per_s": each.bytes_per_s / 1e6} for each in self.candidates
        ]
        return [
            [label, *("-" if math.isnan(each[key]) else form.format(each[key]) for each in found)]
            for key, (label, form) in ROWS.items()
        ]

    @property
    def reason(self) -> str:
        if self.options.layout:
            return "as asked"
        if _covers(self.chosen, self.options):
            return "it covers the field with the most gain over its sidelobes on the sphere"
        return "none covers the field, and it comes nearest"

    def verdict(self) -> Iterator[str]:
        yield from (f"No {name}: {cause}" for name, cause in self.refused.items())
        yield f"Chosen: {self.chosen.layout.name}; {self.reason}."

    def lines(self) -> Iterator[str]:
        for label, *cells in (["", *(each.layout.name for each in self.candidates)], *self.table()):
            yield f"{label:<26}" + "".join(f"{cell:>12}" for cell in cells)
        yield from self.verdict()
        yield from (f"wrote {path}" for path in self.files)
        if not self.files:
            yield "Add ‹out› for its station file, the plot and the table."

    def to_dict(self) -> dict[str, Any]:
        return {
            "layouts": [each.to_dict() for each in self.candidates],
            "refused": self.refused,
            "chosen": self.chosen.layout.name,
            "station": self.chosen.text,
            "files": self.files,
        }


def _covers(candidate: Candidate, options: PlanOptions) -> bool:
    """A beam reaches a quarter of the feeds' pitch beyond the outermost with little loss."""
    layout = candidate.layout
    return layout.field_deg[0] + layout.pitch_deg / 2 >= options.field_deg


def _choose(candidates: list[Candidate], options: PlanOptions) -> Candidate:
    def merit_db(each: Candidate) -> float:
        """Gain less sidelobes, in the middle and at the edge. Where there is no beam, it is 0."""
        both = [at.gain_over_feed_db - at.sphere_sidelobe_db for at in (each.middle, each.edge)]
        return float(np.nansum(both))

    if covering := [each for each in candidates if _covers(each, options)]:
        return max(covering, key=merit_db)
    return max(candidates, key=lambda each: each.layout.field_deg[0])


def _notices(result: PlanResult) -> Iterator[Notice]:
    options, layout = result.options, result.chosen.layout
    if options.wavelengths > MOST_WAVE_WAVELENGTHS:
        text = (
            f"Lenses of over {MOST_WAVE_WAVELENGTHS} wavelengths are compared on the aperture "
            "model, which has no spillover. Expect sidelobes over the sphere up to 10 dB higher, "
            'most of all for a row, and judge the chosen station with model = "wave".'
        )
        yield warning("planned_on_aperture", text)
    if not _covers(result.chosen, options):
        text = (
            f"The layout {layout.name} steers over {layout.field_deg[0]:.3g}° of the "
            f"{options.field_deg:g}° asked. Give more ‹channels›, or a smaller ‹diameter_m›."
        )
        yield warning("field_not_covered", text, "field_deg")
    yield info("no_building_errors", "The figures are those of lenses without building errors.")


def plan(options: PlanOptions, context: Context, *, pictured: bool = False) -> PlanResult:
    out, names = options.out, ("plan.png", "plan.csv", "station.toml")
    paths = [out / name for name in names] if out else []
    check_outputs(paths, options.overwrite, (), out)
    if options.layout:
        lay_out(options.layout, options)  # it is refused at once if the channels are too few
    candidates, refused = {}, {}
    with threadpool_limits(1, "blas"):
        for done, name in enumerate(LAYOUTS):
            context.progress(done, len(LAYOUTS), f"Designing the layout {name}.")
            try:
                candidates[name] = candidate(name, options, context)
            except InputError as refusal:
                refused[name] = info(refusal.code, as_in_file(str(refusal)), name)
    context.checkpoint()
    if cause := refused.get(options.layout or ("" if candidates else "one-lens")):
        raise InputError(f"The layout {cause.key}: {cause}", code=cause.code, key="layout")
    found = list(candidates.values())
    chosen = candidates[options.layout] if options.layout else _choose(found, options)
    result = PlanResult(options, found, refused, chosen, paths)
    context.tell(*_notices(result))
    if out or pictured:
        from receiver.procedures.plan.plot import picture

        result.picture = picture(options, found, chosen)
    if out:
        rows = [each.to_dict() for each in found]
        with locked(out):
            paths[0].write_bytes(result.picture)
            write_table(paths[1], {key: [row[key] for row in rows] for key in rows[0]}, 6)
            write_text(paths[2], chosen.text)
    return result
