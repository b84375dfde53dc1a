"""A scan: the rows of one beam's SDFITS file that can be averaged, less their interference."""

import unicodedata
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import erfa
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from dsp.arrays import Floats, Mask
from dsp.errors import InputError
from dsp.geometry import channel_ranges
from dsp.notices import Notice, warning
from dsp.sky.coordinates import FixedTarget, Sun, Target
from dsp.spectral.kurtosis import FALSE_FLAG_RATE, Flags, Interference
from receiver.products.spectra.sdfits import Records, SdfitsFile, is_sdfits

Times = NDArray[np.int64]

_SETTINGS = ("CRVAL1", "CDELT1", "TUNEFREQ", "FREQLOW", "FREQHIGH", "HPBW", "TRGTLONG", "TRGTLAT")
# What each column of a sound row lies within.
_RANGES = {
    **dict.fromkeys(("CRVAL1", "TUNEFREQ", "FREQLOW", "FREQHIGH"), (-1e13, 1e13)),
    **dict.fromkeys(("CDELT1", "RESTFREQ", "DURATION", "EXPOSURE", "HPBW"), (1e-12, 1e13)),
    **dict.fromkeys(("CRVAL2", "GLON"), (0, 360)),
    **dict.fromkeys(("CRVAL3", "GLAT", "STEER", "BEAMTILT", "ELEVATIO"), (-90, 90)),
    "START": (-1e10, 1e10),
    "LSRKCORR": (-60, 60),
}
_KEPT = (*_RANGES, "TRGTLONG", "TRGTLAT", "GAIN", "DATE-OBS", "FRAMES", "TRACKING")
GAIN_TOLERANCE_DB = 0.05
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
    blanked: Mask | None
    """The bins of `band` that are left out of every row. None if no flag is heeded."""
    notices: list[Notice]

    @property
    def bin_hz(self) -> float:
        return float(self.rows["CDELT1"][0])

    @property
    def gain_db(self) -> float:
        """NaN if it is not known."""
        return float(np.fmax.reduce(self.rows["GAIN"]))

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
        return _times_ns(self.rows["DATE-OBS"])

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

    def separation_deg(self, rows: NDArray[np.intp] | int, others: NDArray[np.intp]) -> Floats:
        """On the sky, between the beam's centres in these rows and in the others."""
        ra, dec = np.radians(self.rows["CRVAL2"]), np.radians(self.rows["CRVAL3"])
        return np.asarray(np.degrees(erfa.seps(ra[rows], dec[rows], ra[others], dec[others])))

    def part(self, rows: Mask | slice) -> "Scan":
        return replace(self, numbers=self.numbers[rows], rows=self.rows[rows])

    def _records(self) -> Iterator[tuple[slice, Records]]:
        for first, records in self.file.chunks(int(self.numbers[0]), int(self.numbers[-1]) + 1):
            start, stop = np.searchsorted(self.numbers, [first, first + len(records)])
            if stop > start:
                yield slice(start, stop), records[self.numbers[start:stop] - first]

    def carriers(self) -> Mask:
        """The bins that hold a carrier. A weak one is flagged in some rows, but present in all."""
        counts = np.zeros(len(self.frequency_hz), np.int64)
        for _, records in self._records():
            counts += np.sum(records["FLAGS"][:, self.band] == Interference.STEADY, axis=0)
        return _beyond_chance(counts, len(self.rows), 1e-7)

    def spectra(self) -> Iterator[tuple[slice, Floats]]:
        """Some of its rows at a time, and their powers as (row, bin), NaN where left out."""
        for rows, records in self._records():
            power = records["DATA"][:, self.band].astype(np.float64)
            power[~(np.isfinite(power) & (power > 0))] = np.nan
            if self.blanked is not None:
                power[_excluded(records["FLAGS"][:, self.band], self.blanked)] = np.nan
            yield rows, power


def rows_text(numbers: Sequence[int]) -> str:
    """Names rows of a file, counted from 0."""
    listed = channel_ranges(sorted(numbers)[:12]) + ", …" * (len(numbers) > 12)
    return f"row {listed}" if len(numbers) == 1 else f"{len(numbers):,} rows ({listed})"


def _times_ns(dates: NDArray[np.bytes_]) -> Times:
    """A date that cannot be read gives a negative time."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return dates.astype("datetime64[ns]").astype(np.int64)
    except ValueError:
        halves = np.array_split(dates, 2)
        return np.concatenate(list(map(_times_ns, halves))) if len(dates) > 1 else np.array([-1])


def _sound(rows: Records) -> Mask:
    """The rows whose columns are possible, and agree with each other and with their neighbours."""
    times_ns = _times_ns(rows["DATE-OBS"])
    within = [(low <= rows[n]) & (rows[n] <= high) for n, (low, high) in _RANGES.items()]
    sound: Mask = np.all([times_ns >= 0, *within], axis=0)
    good = rows[sound]
    agree = np.abs(good["EXPOSURE"] * good["CDELT1"] - good["FRAMES"]) < good["FRAMES"] / 2
    if len(good) > 2:
        # A capture may join times far apart, so a date is judged by how far the others stray.
        origin_s = times_ns[sound] / 1e9 - good["START"]
        stray_s = np.abs(origin_s - ndimage.median_filter(origin_s, 5, mode="mirror"))
        agree &= stray_s <= 3600 + 10 * np.abs(np.median(np.diff(origin_s)))
    sound[sound] = agree
    return sound


def _read_rows(file: SdfitsFile) -> tuple[NDArray[np.intp], Records, list[Notice]]:
    """The numbers and the columns of the sound rows that hold a spectrum."""
    path, notices, numbers, parts = file.path, [], [], []
    if file.missing_rows:
        text = f"{path} is cut short: its last {file.missing_rows:,} rows are missing."
        notices.append(warning("cut_short", text, str(path)))
    zeroed = 0
    for first, records in file.chunks():
        zeroed += int(np.sum((records["FRAMES"] == 0) & (records["CDELT1"] == 0)))
        if len(held := np.flatnonzero(records["FRAMES"])):
            numbers.append(first + held)
            parts.append(file.columns(records[held], _KEPT))
    if zeroed:
        text = f"{path}: {zeroed:,} of its rows hold only zeros, as a crash may leave them."
        notices.append(warning("zeroed_rows", text, str(path)))
    if not parts:
        raise NoDataError(
            f"{path}: no row holds a spectrum. The run was too short, or all its samples were "
            "flagged, as they are out of sync or while a tracked target is out of reach. "
            "`luneburg check` says when a target passes.",
            code="no_spectra",
        )
    rows, all_numbers = np.concatenate(parts), np.concatenate(numbers)
    if not (sound := _sound(rows)).all():
        text = (
            f"{path}: left out {rows_text(all_numbers[~sound].tolist())}, with an impossible date, "
            "position or tuning. Use the file as `--integrate` wrote it, or replay the recording."
        )
        if not sound.any():
            raise NoDataError(text, code="damaged_rows", key=str(path))
        notices.append(warning("damaged_rows", text, str(path)))
    return all_numbers[sound], rows[sound], notices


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


def _settings(rows: Records, *more: Floats) -> NDArray[np.intp]:
    """For each row, the number of its tuning and pointing."""
    tracking = np.char.strip(rows["TRACKING"]) != b"none"
    steering = (np.where(tracking, 999, rows[name]) for name in ("STEER", "BEAMTILT"))
    columns = [*(rows[name] for name in _SETTINGS), *steering, *more]
    return np.unique(np.nan_to_num(columns, nan=999), axis=1, return_inverse=True)[1].ravel()


def _longest_setting(rows: Records) -> Mask:
    """The rows of the tuning and pointing that has the most frames."""
    settings = _settings(rows)
    return np.asarray(settings == np.bincount(settings, rows["FRAMES"]).argmax())


def _one_gain(path: Path, rows: Records, wanted_db: float) -> tuple[Mask, list[Notice]]:
    """The rows at the gain wanted if there are any, and else at the one held longest."""
    gains_db = rows["GAIN"]
    known = np.flatnonzero(np.isfinite(gains_db))
    steps = np.flatnonzero(np.abs(np.diff(gains_db[known])) > GAIN_TOLERANCE_DB)
    if not len(steps):
        return np.ones(len(rows), bool), []
    if not np.any(np.abs(gains_db - wanted_db) <= GAIN_TOLERANCE_DB):
        values, groups = np.unique(gains_db[known], return_inverse=True)
        wanted_db = values[np.bincount(groups, rows["FRAMES"][known]).argmax()]
    used, (before, after) = np.abs(gains_db - wanted_db) <= GAIN_TOLERANCE_DB, known[steps[0] :][:2]
    text = (
        f"{path}: the gain steps by {gains_db[after] - gains_db[before]:+.1f} dB at "
        f"{rows['START'][after]:.4g} s. Only the {used.sum():,} of {len(rows):,} rows at "
        f"{wanted_db:g} dB are taken."
    )
    return used, [warning("gain_step", text, str(path))]


def _in_time(path: Path, rows: Records, start_s: float | None, duration_s: float | None) -> Mask:
    middle_s, start_s = rows["START"] + rows["DURATION"] / 2, start_s or 0.0
    used = (middle_s >= start_s) & (middle_s < start_s + (duration_s or np.inf))
    if not used.any():
        raise NoDataError(
            f"{path}: no row lies in the time asked for. Give ‹start_s› and ‹duration_s› within "
            f"{rows['START'][0]:g} to {rows['START'][-1] + rows['DURATION'][-1]:g} s.",
            code="outside_the_run",
        )
    return np.asarray(used)


def _ready(scan: Scan, apply_flags: bool) -> Scan:
    if not len(scan.frequency_hz):
        text = f"{scan.file.path}: no bin lies in the beam's band. Observe with more --bins."
        raise NoDataError(text)
    return replace(scan, blanked=scan.carriers()) if apply_flags else scan


def open_scans(
    path: Path, *, apply_flags: bool, start_s: float | None = None, duration_s: float | None = None
) -> list[Scan]:
    """A scan for each tuning, pointing and gain. The one with the most frames comes first."""
    file = SdfitsFile(path)
    numbers, rows, notices = _read_rows(file)
    used = _in_time(path, rows, start_s, duration_s)
    whole = Scan(file, numbers[used], rows[used], None, notices)
    settings = _settings(whole.rows, np.round(whole.rows["GAIN"], 1))
    order = np.argsort(-np.bincount(settings, whole.rows["FRAMES"]), kind="stable")
    return [_ready(whole.part(settings == each), apply_flags) for each in order]


def open_scan(
    path: Path,
    *,
    apply_flags: bool,
    start_s: float | None = None,
    duration_s: float | None = None,
    like: Scan | None = None,
    any_center: bool = False,
) -> Scan:
    """The rows of one tuning, pointing and gain. The tuning must be that of `like`, if given.

    With `any_center`, a file that has no such rows may have another centre frequency.
    """
    file = SdfitsFile(path)
    numbers, rows, notices = _read_rows(file)
    used, gain_db = _in_time(path, rows, start_s, duration_s), like.gain_db if like else np.nan
    if like is not None and any_center and file.bins == like.file.bins:
        apart = np.abs(rows["CRVAL1"] - like.rows["CRVAL1"][0]) / like.bin_hz
        like = None if apart.min() >= 1 and (rows["CDELT1"] == like.bin_hz).all() else like
    if like is not None:
        used[used] = _tuned_like(like, file, rows[used])
    asked = used.sum()
    used[used] = _longest_setting(rows[used])
    if used.sum() < asked:
        text = (
            f"{path}: the tuning or the beam changed during the run. Only the {used.sum():,} of "
            f"{asked:,} rows with the longest-used setting are taken, from "
            f"{rows['START'][used][0]:g} s on."
        )
        remedy = " ‹start_s› and ‹duration_s› choose others." if like is None else ""
        notices.append(warning("setting_changed", text + remedy, str(path)))
    used[used], of_gain = _one_gain(path, rows[used], gain_db)
    scan = Scan(file, numbers[used], rows[used], None, notices + of_gain)
    if like is not None:  # so that both have the same bins
        scan.rows["CRVAL1"], scan.rows["CDELT1"] = like.rows["CRVAL1"][0], like.bin_hz
        scan.rows["FREQLOW"], scan.rows["FREQHIGH"] = like.rows[["FREQLOW", "FREQHIGH"]][0]
    return _ready(scan, apply_flags)
