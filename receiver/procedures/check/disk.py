"""The disk that a day of observing takes."""

from dsp.notices import info
from hardware.source import StreamInfo
from receiver.procedures.check.options import CheckOptions
from receiver.procedures.check.report import CheckReport
from receiver.products.recording import recorded_bytes_per_s
from receiver.products.spectra.product import row_bytes
from receiver.station.setup import Setup

_DAY_S = 86_400


def size_text(count: float) -> str:
    unit, size = ("TB", 1e12) if count >= 1e12 else ("GB", 1e9) if count >= 1e9 else ("MB", 1e6)
    return f"{count / size:,.{0 if count >= 100 * size else 1}f} {unit}"


def check_day(setup: Setup, stream: StreamInfo, options: CheckOptions, report: CheckReport) -> None:
    beams, feeds = (_DAY_S * each for each in recorded_bytes_per_s(setup, stream))
    rows = len(setup.station.beam) * _DAY_S / options.integrate_s
    as_csv, as_sdfits = (rows * each for each in row_bytes(options.bins))
    as_sdfits *= setup.station.site is not None
    alone = f", or {size_text(as_sdfits)} as SDFITS alone" if as_sdfits else ""
    text = (
        f"a day takes {size_text(beams)} for the beams' samples, {size_text(feeds)} for the "
        f"feeds', and {size_text(as_csv + as_sdfits)} for spectra of {options.bins} bins every "
        f"{options.integrate_s:g} s{alone}."
    )
    sizes = {"beams": beams, "feeds": feeds, "csv": as_csv, "sdfits": as_sdfits}
    figures = {name: round(count) for name, count in sizes.items()}
    report.add("disk", info("disk_for_a_day", text), bytes_a_day=figures)
