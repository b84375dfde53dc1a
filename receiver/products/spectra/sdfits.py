"""SDFITS: a FITS table with a row for each integration. docs/sky.md lists its columns.

astropy makes and parses the headers. The rows are written and read as plain records, so that a file
can grow by one row at a time, and a night's file need not fit in memory.
"""

import math
import unicodedata
import warnings
from collections.abc import Iterator, Mapping, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from dsp.errors import InputError
from hardware.site import Site
from receiver.products.csv_log import RowLog

VERSION = 2
ORIGIN = "luneburg-receiver"

Records = NDArray[np.void]

_BLOCK_BYTES = 2880
_CARD_BYTES = 80
_CHUNK_BYTES = 1 << 20
_MOST_HEADER_BYTES = 200 * _BLOCK_BYTES  # ours take 6 blocks
_TYPES = {"D": ">f8", "E": ">f4", "I": ">i2", "K": ">i8", "B": "u1"}

# Names, FITS format and unit. dysh looks for DATA in the seventh column.
_COLUMNS = (
    ("OBJECT", "{name}A", ""),
    ("BANDWID", "D", "Hz"),
    ("DATE-OBS", "26A", ""),
    ("DURATION EXPOSURE", "D", "s"),
    ("TSYS", "D", "K"),
    ("DATA", "{bins}E", ""),
    ("FLAGS", "{bins}B", ""),
    ("CTYPE1", "8A", ""),
    ("CRVAL1", "D", "Hz"),
    ("CRPIX1", "D", ""),
    ("CDELT1", "D", "Hz"),
    ("CTYPE2", "4A", ""),
    ("CRVAL2", "D", "deg"),
    ("CTYPE3", "4A", ""),
    ("CRVAL3", "D", "deg"),
    ("CTYPE4", "8A", ""),
    ("CRVAL4", "I", ""),
    ("RESTFREQ", "D", "Hz"),
    ("VELOCITY", "D", "m/s"),
    ("VELDEF", "8A", ""),
    ("EQUINOX", "D", ""),
    ("RADESYS", "8A", ""),
    ("SITELONG SITELAT", "D", "deg"),
    ("SITEELEV", "D", "m"),
    ("AZIMUTH ELEVATIO GLON GLAT", "D", "deg"),
    ("LSRKCORR", "D", "km/s"),
    ("START", "D", "s"),
    ("FRAMES", "K", ""),
    ("FREQLOW FREQHIGH", "D", "Hz"),
    ("STEER HPBW", "D", "deg"),
    ("TRACKING", "4A", ""),
    ("TRGTLONG TRGTLAT", "D", "deg"),
)
_COLUMNS_SINCE_2 = (
    ("GAIN", "D", "dB"),
    ("BEAMTILT", "D", "deg"),
    ("TUNEFREQ FREQRES", "D", "Hz"),
    ("AP_EFF SURF_ERR", "D", ""),
)
_SITE_KEYWORDS = {
    "latitude_deg": "SITELAT",
    "longitude_deg": "SITELONG",
    "height_m": "SITEELEV",
    "heading_deg": "HEADING",
    "elevation_deg": "TILT",
}


def fits_text(text: str) -> str:
    """Text in the printable ASCII that FITS allows: without accents, and else with escapes."""
    letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return "".join(c if " " <= c <= "~" else ascii(c)[1:-1] for c in letters)


def _record_type(header: fits.Header) -> np.dtype[np.void]:
    fields: list[tuple[Any, ...]] = []
    for number in range(1, header["TFIELDS"] + 1):
        name, form = header[f"TTYPE{number}"], header[f"TFORM{number}"]
        count, code = int(form[:-1] or 1), form[-1]
        shape = (count,) if count > 1 else ()
        fields.append((name, f"S{count}") if code == "A" else (name, _TYPES[code], shape))
    return np.dtype(fields)


def _gain_card(gain_db: float) -> bytes:
    card = (
        fits.Card("RXGAIN", gain_db, "[dB] GAIN of the first row")
        if math.isfinite(gain_db)
        else None
    )
    return str(card.image if card else "COMMENT The gain is not known.").ljust(_CARD_BYTES).encode()


class SdfitsLog(RowLog[Mapping[str, Any]]):
    """A row is a value for each column that varies.

    The file first grows by whole blocks, then takes the row, and only then counts it in the header.
    FITS allows spare blocks at the end, so the file is valid whenever the process is killed.
    """

    def __init__(self, path: Path, name: str, bins: int, site: Site, *, live: bool) -> None:
        name = fits_text(name)
        columns = [
            fits.Column(column, form.format(name=len(name), bins=bins), unit or None)
            for names, form, unit in _COLUMNS + _COLUMNS_SINCE_2
            for column in names.split()
        ]
        table = fits.BinTableHDU.from_columns(columns, name="SINGLE DISH").header
        primary = fits.PrimaryHDU().header
        for header in (primary, table):
            header.update(ORIGIN=ORIGIN, TELESCOP="Luneburg array", OBJECT=name)
        table.update(NMATRIX=1, TIMESYS="UTC", LUNEVERS=(VERSION, "version of this layout"))
        table.update({keyword: getattr(site, key) for key, keyword in _SITE_KEYWORDS.items()})
        table["RXGAIN"] = None  # known with the first row
        self._record = np.zeros((), _record_type(table))
        self._constants = {
            "OBJECT": name,
            "TSYS": 1.0,  # the convention for data that is not calibrated
            "AP_EFF": 1.0,  # dysh wants these two, which then correct nothing
            "SURF_ERR": 0.0,
            "CTYPE1": "FREQ-OBS",
            "CRPIX1": bins // 2 + 1,
            "CTYPE2": "RA",
            "CTYPE3": "DEC",
            "CTYPE4": "STOKES",
            "CRVAL4": -5,  # XX: the feeds have one polarisation
            "VELDEF": "RADI-LSR",
            "EQUINOX": 2000.0,
            "RADESYS": "ICRS",
        } | {keyword: table[keyword] for keyword in ("SITELONG", "SITELAT", "SITEELEV")}
        head = (primary.tostring() + table.tostring()).encode()
        self._count_at, self._gain_at = (
            len(primary.tostring()) + len(table[: table.index(keyword)].tostring("", False, False))
            for keyword in ("NAXIS2", "RXGAIN")
        )
        head = head[: self._gain_at] + _gain_card(math.nan) + head[self._gain_at + _CARD_BYTES :]
        self._rows_at, self._rows = len(head), 0
        super().__init__(path, live=live)
        try:
            self._write_whole(head)
        except OSError:
            self.close()
            raise

    def _write_at(self, offset: int, data: bytes) -> None:
        self._file.seek(offset)
        self._write_whole(data)

    def _padded_bytes(self, rows: int) -> int:
        return self._rows_at - (-rows * self._record.nbytes // _BLOCK_BYTES) * _BLOCK_BYTES

    def _append(self, row: Mapping[str, Any]) -> None:
        for column, value in (*self._constants.items(), *row.items()):
            self._record[column] = value
        self._file.truncate(self._padded_bytes(self._rows + 1))
        self._write_at(self._rows_at + self._rows * self._record.nbytes, self._record.tobytes())
        if not self._rows:
            self._write_at(self._gain_at, _gain_card(float(self._record["GAIN"])))
        self._write_at(self._count_at, fits.Card("NAXIS2", self._rows + 1).image.encode())
        self._rows += 1

    def _roll_back(self) -> None:
        self._file.truncate(self._rows_at + self._rows * self._record.nbytes)
        self._file.truncate(self._padded_bytes(self._rows))


class SdfitsFile:
    """One of our files, which may still be growing or may have been cut short."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
                # astropy would read on for as long as it finds no end to a header.
                head = BytesIO(file.read(_MOST_HEADER_BYTES))
                fits.Header.fromfile(head)
                header = fits.Header.fromfile(head)
                self._rows_at = head.tell()
            version = int(header["LUNEVERS"])
            if version <= VERSION:
                self._type = _record_type(header)
                columns = _COLUMNS + (_COLUMNS_SINCE_2 if version > 1 else ())
                for names, form, _ in columns:
                    for name in names.split():
                        shape, kind = self._type["DATA"].shape * ("bins" in form), self._type[name]
                        if kind.shape != shape or (kind.base.kind == "S") != form.endswith("A"):
                            raise ValueError(f"its column {name} has another format")
                (self.bins,) = self._type["DATA"].shape
                self.site = Site(**{key: header[word] for key, word in _SITE_KEYWORDS.items()})
                self._gain_db = float(header.get("RXGAIN", math.nan))
                stated_rows = max(int(header["NAXIS2"]), 0)
                if header["NAXIS1"] != self._type.itemsize:
                    raise ValueError("its columns do not add up to its rows' length")
        except (OSError, EOFError, KeyError, ValueError, TypeError, fits.VerifyError) as error:
            raise InputError(
                f"{path}: not readable as this receiver's SDFITS ({error!s:.80}). "
                "Use the file as `--integrate` wrote it, or replay the recording."
            ) from None
        if version > VERSION:
            raise InputError(
                f"{path}: this program reads version {VERSION}, not {version}. "
                "Update luneburg-receiver."
            )
        self.rows = min(stated_rows, (path.stat().st_size - self._rows_at) // self._type.itemsize)
        self.missing_rows = stated_rows - self.rows

    def chunks(self, start: int = 0, stop: int | None = None) -> Iterator[tuple[int, Records]]:
        """The rows from `start` up to `stop`, some at a time, each with the number of the first."""
        step, stop = max(_CHUNK_BYTES // self._type.itemsize, 1), stop or self.rows
        with self.path.open("rb") as file:
            file.seek(self._rows_at + start * self._type.itemsize)
            for first in range(start, stop, step):
                yield first, np.fromfile(file, self._type, min(step, stop - first))

    def columns(self, records: Records, names: Sequence[str]) -> Records:
        """A copy of some columns. Version 1 has one gain, no tilt, and the beam's centre only."""
        lacking = {"GAIN": np.full(len(records), self._gain_db), "TUNEFREQ": records["CRVAL1"]}
        lacking["BEAMTILT"] = np.zeros(len(records))
        held = self._type.names or ()
        values = [records[name] if name in held else lacking[name] for name in names]
        kinds = [(name, value.dtype) for name, value in zip(names, values, strict=True)]
        return np.asarray(np.rec.fromarrays(values, kinds))


def is_sdfits(path: Path) -> bool:
    """Whether this receiver wrote the file as SDFITS, whole or not."""
    with path.open("rb") as file:
        head = file.read(_BLOCK_BYTES)
    return ORIGIN.encode() in head and b"EXTEND  =" in head
