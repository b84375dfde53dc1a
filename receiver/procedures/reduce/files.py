"""The FITS and CSV files of `reduce`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from dsp.arrays import Floats
from receiver.procedures.reduce.averaging import bridged_sums
from receiver.procedures.reduce.reduction import Reduction
from receiver.procedures.reduce.report import place_facts
from receiver.procedures.reduce.spectrum import ReducedSpectrum
from receiver.procedures.reduce.strip import Strip
from receiver.products.csv_log import utc_text, write_table
from receiver.products.spectra.sdfits import ORIGIN, fits_text

VERSION = 1

_DIGITS = 13  # a millihertz at the hydrogen line
_ENDINGS = (
    *("spectrum.fits", "spectrum.csv", "drift.csv", "places.csv"),
    *("spectrum.png", "waterfall.png", "drift.png"),
    *("rows.fits", "rows.csv", "rows.png"),
)


def paths(folder: Path, name: str) -> dict[str, Path]:
    return {ending: folder / f"{name}.{ending}" for ending in _ENDINGS}


def _spectrum_columns(reduction: Reduction, spectrum: ReducedSpectrum) -> dict[str, Any]:
    value, sigma = ("temperature_k", "noise_k") if reduction.loads else ("ratio", "noise")
    return {
        "frequency_hz": spectrum.frequency_hz,
        "velocity_km_s": spectrum.velocity_km_s,
        value: spectrum.values,
        sigma: spectrum.sigma,
        "exposure_s": spectrum.exposure_s,
    }


def _place_columns(reduction: Reduction) -> dict[str, Iterable[Any]]:
    """One spectrum below the other."""
    bins = len(reduction.spectrum.values)
    tables = [
        {"place": number} | place_facts(place) | _spectrum_columns(reduction, place.spectrum)
        for number, place in enumerate(reduction.places)
    ]
    return {
        key: np.ravel([np.broadcast_to(each[key], bins) for each in tables]) for key in tables[0]
    }


def _drift_columns(reduction: Reduction) -> dict[str, Iterable[Any]]:
    scan, rows = reduction.scan, reduction.scan.rows
    columns: dict[str, Iterable[Any]] = {
        "utc": map(utc_text, map(int, scan.middle_ns)),
        "time_s": rows["START"] + rows["DURATION"] / 2,
        "ra_deg": rows["CRVAL2"],
        "dec_deg": rows["CRVAL3"],
        "l_deg": rows["GLON"],
        "b_deg": rows["GLAT"],
        "power": reduction.drift_power,
    }
    return columns if reduction.drift_k is None else columns | {"temperature_k": reduction.drift_k}


def _header(reduction: Reduction, title: str) -> fits.Header:
    spectrum, scan, site = reduction.spectrum, reduction.scan, reduction.scan.file.site
    middle = scan.rows[len(scan.rows) // 2]
    stop_ns = 2 * int(scan.middle_ns[-1]) - int(scan.start_ns[-1])
    step_hz = np.ptp(spectrum.frequency_hz) / max(len(spectrum.values) - 1, 1) or scan.bin_hz
    cards = [
        ("OBJECT", fits_text(title)),
        ("ORIGIN", ORIGIN),
        ("LUNEVERS", VERSION, "version of this layout"),
        ("BUNIT", "K" if reduction.loads else "", "(on - reference) / reference, times TSYS"),
        ("CTYPE1", "FREQ"),
        ("CUNIT1", "Hz"),
        ("CRPIX1", 1.0),
        ("CRVAL1", spectrum.frequency_hz[0]),
        ("CDELT1", step_hz),
        ("RESTFRQ", reduction.rest_hz),
        ("SPECSYS", reduction.frame),
        ("SSYSOBS", "TOPOCENT"),
        ("DATE-OBS", utc_text(int(scan.start_ns[0])).rstrip("Z")),
        ("DATE-END", utc_text(stop_ns).rstrip("Z")),
        ("MJD-OBS", 40_587 + scan.start_ns[0] / 86_400e9),
        ("MJD-END", 40_587 + stop_ns / 86_400e9),
        ("EXPOSURE", np.median(spectrum.exposure_s), "[s] of the median bin"),
        ("SITELAT", site.latitude_deg),
        ("SITELONG", site.longitude_deg),
        ("SITEELEV", site.height_m),
    ]
    if not reduction.moved:
        cards.append(("RA", middle["CRVAL2"], "[deg] ICRS, of the beam in the middle row"))
        cards.append(("DEC", middle["CRVAL3"], "[deg]"))
    if loads := reduction.loads:
        cards.append(("TSYS", np.mean(loads.reference_k), "[K] of the reference"))
        cards.append(("TRX", loads.receiver_k, "[K] of the receiver, from the loads"))
    header = fits.Header(cards)
    header.add_history(fits_text(f"Reduced from {scan.file.path} against {reduction.reference}"))
    return header


def velocity_cards(
    axis: int, edges_km_s: Floats, rest_hz: float, frame: str
) -> list[tuple[Any, ...]]:
    """An axis of radio velocity, from the edges of its first channel."""
    return [
        (f"CTYPE{axis}", "VRAD"),
        (f"CUNIT{axis}", "m/s"),
        (f"CRPIX{axis}", 1.0),
        (f"CRVAL{axis}", 1e3 * float(np.mean(edges_km_s))),
        (f"CDELT{axis}", 1e3 * float(np.ptp(edges_km_s))),
        ("RESTFRQ", rest_hz),
        ("SPECSYS", frame),
    ]


def _write_strip(files: dict[str, Path], reduction: Reduction, strip: Strip, title: str) -> None:
    km_s, utc = strip.velocity_km_s, [utc_text(int(each)) for each in strip.middle_ns]
    places = strip.places_deg | {"exposure_s": strip.exposure_s, "continuum": strip.continuum}
    places["area"] = bridged_sums(strip.values) * strip.channel_km_s
    channels = {f"{each:z.8g}": values for each, values in zip(km_s, strip.values.T, strict=True)}
    write_table(files["rows.csv"], {"utc": utc} | places | channels, 7)
    edges_km_s = km_s[0] + np.array([-0.5, 0.5]) * strip.channel_km_s
    header = fits.Header(velocity_cards(1, edges_km_s, reduction.rest_hz, reduction.frame))
    header.update(OBJECT=fits_text(title), BUNIT="K" if reduction.loads else "", LUNEVERS=VERSION)
    kinds = [("utc", "S27"), *((name, "f8") for name in places)]
    table = np.rec.fromarrays([np.array(utc, "S"), *places.values()], kinds)
    parts = [
        fits.PrimaryHDU(strip.values.astype(np.float32), header),
        fits.ImageHDU(strip.sigma.astype(np.float32), header, "NOISE"),
        fits.BinTableHDU(table, name="PLACES"),
    ]
    fits.HDUList(parts).writeto(files["rows.fits"], overwrite=True)


def write(folder: Path, reduction: Reduction, title: str) -> list[Path]:
    from receiver.procedures.reduce import plots

    files = paths(folder, reduction.name)
    image = fits.PrimaryHDU(reduction.spectrum.values, _header(reduction, title))
    image.writeto(files["spectrum.fits"], overwrite=True)
    write_table(files["spectrum.csv"], _spectrum_columns(reduction, reduction.spectrum), _DIGITS)
    write_table(files["drift.csv"], _drift_columns(reduction), _DIGITS)
    if reduction.places:
        write_table(files["places.csv"], _place_columns(reduction), _DIGITS)
    else:
        files.pop("places.csv").unlink(missing_ok=True)  # that of an earlier reduction
    if strip := reduction.strip:
        _write_strip(files, reduction, strip, title)
        plots.plot_strip(reduction, strip, title, files["rows.png"])
    else:
        for ending in ("rows.fits", "rows.csv", "rows.png"):
            files.pop(ending).unlink(missing_ok=True)
    plots.plot_spectrum(reduction, title, files["spectrum.png"])
    plots.plot_waterfall(reduction, title, files["waterfall.png"])
    plots.plot_drift(reduction, title, files["drift.png"])
    return list(files.values())
