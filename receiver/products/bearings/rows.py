"""A signal as a row of the table, and as a printed line."""

from dataclasses import asdict, fields
from typing import Any

from dsp.directions.bearings import Bearing
from dsp.sky.coordinates import compass_deg
from hardware.site import Site
from receiver.products.bearings.search import Signal

Row = dict[str, Any]

WHEN = ("utc", "start_s", "length_s", "samples")
USED = ("used_from_s", "used_to_s")
_BEARING = tuple(field.name for field in fields(Bearing))
_AFTER_USED = _BEARING.index("tilt_deg")
COLUMNS = (
    *(*WHEN, *_BEARING[:_AFTER_USED], *USED),
    *("signal", "bandwidth_hz", "signal_start_s", "signal_length_s", "bursts", "band_snr_db"),
    *_BEARING[_AFTER_USED:],
    *("compass_deg", "elevation_deg", "examined", "withheld"),
)
# A row of feeds cannot tell the tilt. Up to this elevation of broadside that hardly turns the
# compass bearing of a source near the horizon.
_LEVEL_DEG = 5.0


def _compass(bearing: Bearing, site: Site | None) -> tuple[float | None, float | None]:
    """The compass bearing and the elevation, as far as they are known."""
    if site is not None and bearing.tilt_deg is not None:
        return compass_deg(site, bearing.azimuth_deg, bearing.tilt_deg)
    if site is not None and site.elevation_deg <= _LEVEL_DEG:
        return compass_deg(site, bearing.azimuth_deg, bearing.off_plane_deg or 0.0)[0], None
    return None, None


def row_of(signal: Signal, interval: Row, site: Site | None) -> Row:
    """`interval` has the keys that all its rows share."""
    row = dict.fromkeys(COLUMNS) | interval
    if signal.bearing:
        row |= asdict(signal.bearing)
        row["compass_deg"], row["elevation_deg"] = _compass(signal.bearing, site)
    return row | {
        "signal": signal.number,
        "frequency_hz": signal.frequency_hz,
        "bandwidth_hz": signal.bandwidth_hz,
        "signal_start_s": signal.start_s,
        "signal_length_s": signal.length_s,
        "bursts": signal.bursts,
        "band_snr_db": signal.band_snr_db,
        "withheld": signal.withheld,
    }


def remarks(row: Row) -> str:
    """What a table has no columns for."""
    others = " or ".join(f"{azimuth_deg:+.1f}°" for azimuth_deg in row["alternatives_deg"][:2])
    found = [
        others and f"{'a tie with' if row['tie'] else 'or'} {others}",
        row["bursts"] and ("a burst" if row["bursts"] == 1 else f"{row['bursts']} bursts"),
        row["echo_db"] is not None and f"echo at {row['echo_db']:.1f} dB",
        row["distance_m"] and f"{row['distance_m']:.3g} m away",
        row["tilt_deg"] is not None and f"tilt {row['tilt_deg']:+.1f}°",
        row["off_plane_deg"] and f"{row['off_plane_deg']:.0f}° out of the plane",
        row["elevation_deg"] is not None and f"elevation {row['elevation_deg']:+.1f}°",
        row["spread_deg"] and "moving or extended",
    ]
    return ", ".join(str(each) for each in found if each)


def line_of(signal: Signal, row: Row) -> str:
    where = f"at {signal.frequency_hz / 1e6:.4f} MHz, {signal.bandwidth_hz / 1e3:,.1f} kHz wide"
    if signal.length_s != row["length_s"]:
        bursts = {0: "on", 1: "a burst"}.get(signal.bursts, f"{signal.bursts} bursts")
        where += f", {bursts} from {signal.start_s:.4f} s for {signal.length_s * 1e3:,.1f} ms"
    if (bearing := signal.bearing) is None:
        return f"{signal.number}: no bearing {where}: {signal.withheld}"
    text = f"{signal.number}: {bearing.describe()}; SNR {bearing.snr_db:.1f} dB per lens, {where}"
    if row["compass_deg"] is not None:
        text += f"; compass {row['compass_deg']:.2f}°"
    if row["elevation_deg"] is not None:
        text += f", elevation {row['elevation_deg']:+.2f}°"
    return text + "; it moved, or is extended or wide in band" * (bearing.spread_deg > 0)
