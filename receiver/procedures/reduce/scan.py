"""A scan: the rows of one beam's SDFITS file that can be averaged, less their interference."""

import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.lib.recfunctions import repack_fields
from numpy.typing import NDArray
from scipy import ndimage, special

from dsp.arrays import Floats, Mask
from dsp.errors import InputError
from dsp.notices import Notice, warning
from dsp.sky.coordinates import FixedTarget, Sun, Target
from dsp.spectral.kurtosis import FALSE_FLAG_RATE, Flags, Interference
from receiver.products.spectra.sdfits import Records, SdfitsFile, is_sdfits

Times = NDArray[np.int64]

_SETTINGS = ("CRVAL1", "CDELT1", "FREQLOW", "FREQHIGH", "HPBW", "TRGTLONG", "TRGTLAT")
_KEPT = (
    *_SETTINGS,
    *("DATE-OBS", "DURATION", "START", "FRAMES", "RESTFREQ", "STEER", "TRACKING"),
    *("CRVAL2", "CRVAL3", "GLON", "GLAT", "LSRKCORR"),
)
_TUNING_TOLERANCE_BINS = 0.05
_KNOT_NS = 120 * 10**9
_GAP_BINS = 6
_SUBBANDS = 8


class NoDataError(InputError):
    """A beam has nothing to reduce, though others of its run may have."""


def beam_files(folder: Path) -> dict[str, Path]:
    """The SDFITS files of a run, by the names of their beams. One file may stand for its run."""
    if not folder.exists():
        text = f"{folder}: no such folder. Give the --out folder of a run or a replay."
        raise InputError(text, code="no_folder")
    paths = sorted(folder.glob("*.fits")) if folder.is_dir() else [folder]
    found = {unicodedata.normalize("NFC", p.stem): p for p in paths if p.is_file() and is_sdfits(p)}
    if not found:
        csv_only = folder.is_dir() and any(folder.glob("*.spectra.csv"))
        cause = "its station had no [site] table" if csv_only else "it holds no integrations"
        raise InputError(
            f"{folder}: no SDFITS file of this receiver: {cause}. "
            "Run or replay with --integrate S and a station that has a [site].",
            code="no_sdfits",
        )
    return found


def beam_file(folder: Path, name: str) -> Path:
    files = beam_files(folder)
    if not folder.is_dir():
        return folder
    if (name := unicodedata.normalize("NFC", name)) not in files:
        raise InputError(
            f"{folder} has no beam {name!r}. Its beams are {', '.join(files)}.", code="no_such_beam"
        )
    return files[name]


def _beyond_chance(flagged: NDArray[np.int64], trials: int, chance: float) -> Mask:
    """Whether noise would get so many flags of one kind with less than this probability."""
    tail = special.bdtrc(np.maximum(flagged - 1, 0), trials, FALSE_FLAG_RATE / 2)
    return np.asarray((flagged > 0) & (tail < chance))


def _excluded(flags: Flags, carriers: Mask) -> Mask:
    """The values to leave out, as (row, bin).

    Weak interference is flagged only here and there. So short gaps between flags are closed, the
    neighbours of a flag go with it, and a burst that shows across the band takes its whole row.
    """
    near = ndimage.maximum_filter1d((flags != 0) | carriers, _GAP_BINS + 3, axis=1)
    mask = ndimage.minimum_filter1d(near, _GAP_BINS + 1, axis=1)
    if flags.shape[1] >= _SUBBANDS:
        parts = np.array_split(flags == Interference.INTERMITTENT, _SUBBANDS, axis=1)
        disturbed = [_beyond_chance(part.sum(axis=1), part.shape[1], 0.02) for part in parts]
        mask[np.sum(disturbed, axis=0) > _SUBBANDS // 2] = True
    return np.asarray(mask)


@dataclass(frozen=True, eq=False)
class Scan:
    file: SdfitsFile
    numbers: NDArray[np.intp]
    """Of its rows in the file, ascending."""
    rows: Records
    """Their columns, apart from the spectra."""
    apply_flags: bool
    notices: list[Notice]

    @property
    def bin_hz(self) -> float:
        return float(self.rows["CDELT1"][0])

    @cached_property
    def _all_hz(self) -> Floats:
        offsets = np.arange(self.file.bins) - self.file.bins // 2
        return np.asarray(self.rows["CRVAL1"][0] + offsets * self.bin_hz)

    @cached_property
    def band(self) -> slice:
        """The bins that the beam is made for. Beyond them its filters fall off."""
        low = np.searchsorted(self._all_hz, self.rows["FREQLOW"][0])
        return slice(low, np.searchsorted(self._all_hz, self.rows["FREQHIGH"][0], "right"))

    @property
    def frequency_hz(self) -> Floats:
        """Topocentric, of the bins in `band`."""
        return self._all_hz[self.band]

    @cached_property
    def start_ns(self) -> Times:
        return self.rows["DATE-OBS"].astype("datetime64[ns]").astype(np.int64)

    @cached_property
    def middle_ns(self) -> Times:
        return np.asarray(self.start_ns + (self.rows["DURATION"] * 5e8).astype(np.int64))

    @property
    def tracked(self) -> Target | None:
        row = self.rows[0]
        fixed = FixedTarget(float(row["TRGTLONG"]), float(row["TRGTLAT"]))
        targets: dict[bytes, Target] = {b"sun": Sun(), b"icrs": fixed}
        return targets.get(row["TRACKING"].strip())

    def at_each_row(self, function: Callable[[Times], Floats]) -> Floats:
        """A function of time that is as smooth as the sky's turning, and too slow for every row."""
        first, last = self.middle_ns.min(), self.middle_ns.max()
        if (last - first) // _KNOT_NS + 2 >= len(self.rows):
            return function(self.middle_ns)
        knots_ns = np.append(np.arange(first, last, _KNOT_NS), last)
        return np.asarray(np.interp(self.middle_ns - first, knots_ns - first, function(knots_ns)))

    def _records(self) -> Iterator[tuple[slice, Records]]:
        for first, records in self.file.chunks():
            start, stop = np.searchsorted(self.numbers, [first, first + len(records)])
            if stop > start:
                yield slice(start, stop), records[self.numbers[start:stop] - first]

    @cached_property
    def _carriers(self) -> Mask:
        """The bins that hold a carrier. A weak one is flagged in some rows, but present in all."""
        counts = np.zeros(self.file.bins, np.int64)
        for _, records in self._records():
            counts += np.sum(records["FLAGS"] == Interference.STEADY, axis=0)
        return _beyond_chance(counts, len(self.rows), 1e-7)

    def spectra(self, band: slice) -> Iterator[tuple[slice, Floats]]:
        """Some of its rows at a time, and their powers as (row, bin), NaN where left out."""
        for rows, records in self._records():
            power = records["DATA"][:, band].astype(np.float64)
            power[~(np.isfinite(power) & (power > 0))] = np.nan
            if self.apply_flags:
                power[_excluded(records["FLAGS"][:, band], self._carriers[band])] = np.nan
            yield rows, power


def _tuning_text(rows: Records, bins: int) -> str:
    center_hz, bin_hz = rows["CRVAL1"][0], rows["CDELT1"][0]
    return f"{center_hz / 1e6:.10g} MHz with {bins} bins of {bin_hz:.8g} Hz"


def _tuned_like(on: Scan, file: SdfitsFile, rows: Records) -> Mask:
    apart_hz = np.abs(rows["CRVAL1"] - on.rows["CRVAL1"][0])
    apart_hz += np.abs(rows["CDELT1"] - on.bin_hz) * file.bins / 2
    alike = (apart_hz <= _TUNING_TOLERANCE_BINS * on.bin_hz) & (file.bins == on.file.bins)
    if not alike.any():
        raise InputError(
            f"{file.path} is tuned to {_tuning_text(rows, file.bins)}, and {on.file.path} to "
            f"{_tuning_text(on.rows, on.file.bins)}, so their passbands would not cancel. "
            "Observe both with the same center_hz, sample_rate_hz, bandwidth_hz and --bins.",
            code="other_tuning",
        )
    return np.asarray(alike)


def _longest_setting(rows: Records) -> Mask:
    """The rows of the tuning and pointing that has the most frames."""
    tracking = np.char.strip(rows["TRACKING"]) != b"none"
    columns = [*(rows[name] for name in _SETTINGS), np.where(tracking, 999, rows["STEER"])]
    settings = np.unique(np.nan_to_num(columns, nan=999), axis=1, return_inverse=True)[1].ravel()
    return np.asarray(settings == np.bincount(settings, rows["FRAMES"]).argmax())


def open_scan(
    path: Path,
    *,
    apply_flags: bool,
    start_s: float | None = None,
    duration_s: float | None = None,
    like: Scan | None = None,
) -> Scan:
    """The rows of one tuning and pointing. The tuning must be that of `like`, if given."""
    file, notices = SdfitsFile(path), []
    if file.missing_rows:
        text = f"{path} is cut short: its last {file.missing_rows:,} rows are missing."
        notices.append(warning("cut_short", text, str(path)))
    parts = [repack_fields(records[list(_KEPT)]) for _, records in file.chunks()]
    if not any(part["FRAMES"].any() for part in parts):
        raise NoDataError(
            f"{path}: no row holds a spectrum. The run was too short, or all its samples were "
            "flagged, as they are out of sync or while a tracked target is out of reach. "
            "`luneburg check` says when a target passes.",
            code="no_spectra",
        )
    rows = np.concatenate(parts)
    middle_s, start_s = rows["START"] + rows["DURATION"] / 2, start_s or 0.0
    used = (rows["FRAMES"] > 0) & (middle_s >= start_s)
    used &= middle_s < start_s + (duration_s or np.inf)
    if not used.any():
        raise NoDataError(
            f"{path}: no row lies in the time asked for. Give ‹start_s› and ‹duration_s› within "
            f"{rows['START'][0]:g} to {rows['START'][-1] + rows['DURATION'][-1]:g} s.",
            code="outside_the_run",
        )
    if like is not None:
        used[used] = _tuned_like(like, file, rows[used])
    numbers = np.flatnonzero(used)[_longest_setting(rows[used])]
    if len(numbers) < used.sum():
        text = (
            f"{path}: the tuning or the beam changed during the run. Only the {len(numbers):,} of "
            f"{used.sum():,} rows with the longest-used setting are taken, from "
            f"{rows['START'][numbers[0]]:g} s on."
            + " ‹start_s› and ‹duration_s› choose others."
            * (like is None)
        )
        notices.append(warning("setting_changed", text, str(path)))
    scan = Scan(file, numbers, rows[numbers], apply_flags, notices)
    if not len(scan.frequency_hz):
        raise NoDataError(f"{path}: no bin lies in the beam's band. Observe with more --bins.")
    return scan
