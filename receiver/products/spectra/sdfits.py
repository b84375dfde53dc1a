"""SDFITS: a FITS table with a row for each integration. docs/sky.md lists its columns.

astropy makes and parses the headers. The rows are written and read as plain records, so that a file
can grow by one row at a time, and a night's file need not fit in memory.
"""

import unicodedata
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from dsp.errors import InputError
from hardware.site import Site
from receiver.products.csv_log import RowLog

VERSION = 1
ORIGIN = "luneburg-receiver"

Records = NDArray[np.void]

_BLOCK_BYTES = 2880
_CARD_BYTES = 80
_CHUNK_BYTES = 1 << 20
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


class SdfitsLog(RowLog[Mapping[str, Any]]):
    """A row is a value for each column that varies.

    The file first grows by whole blocks, then takes the row, and only then counts it in the header.
    FITS allows spare blocks at the end, so the file is valid whenever the process is killed.
    """

    def __init__(
        self, path: Path, name: str, bins: int, site: Site, gain_db: float | None, *, live: bool
    ) -> None:
        name = fits_text(name)
        columns = [
            fits.Column(column, form.format(name=len(name), bins=bins), unit or None)
            for names, form, unit in _COLUMNS
            for column in names.split()
        ]
        table = fits.BinTableHDU.from_columns(columns, name="SINGLE DISH").header
        primary = fits.PrimaryHDU().header
        for header in (primary, table):
            header.update(ORIGIN=ORIGIN, TELESCOP="Luneburg array", OBJECT=name)
        table.update(NMATRIX=1, TIMESYS="UTC", LUNEVERS=(VERSION, "version of this layout"))
        table.update({keyword: getattr(site, key) for key, keyword in _SITE_KEYWORDS.items()})
        if gain_db is not None:
            table["RXGAIN"] = gain_db, "[dB] mean gain of the radios at the start"
        self._record = np.zeros((), _record_type(table))
        self._constants = {
            "OBJECT": name,
            "TSYS": 1.0,  # the convention for data that is not calibrated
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
        self._count_at = len(primary.tostring()) + table.index("NAXIS2") * _CARD_BYTES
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
                fits.Header.fromfile(file)
                header = fits.Header.fromfile(file)
                self._rows_at = file.tell()
            version = int(header["LUNEVERS"])
            if version <= VERSION:
                self._type = _record_type(header)
                self._type[
                    " ".join(names for names, *_ in _COLUMNS).split()
                ]  # raises for a missing column
                self.site = Site(**{key: header[word] for key, word in _SITE_KEYWORDS.items()})
                self.gain_db: float | None = header.get("RXGAIN")
                stated_rows = int(header["NAXIS2"])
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
        self.bins: int = self._type["DATA"].shape[0]
        self.rows = min(stated_rows, (path.stat().st_size - self._rows_at) // self._type.itemsize)
        self.missing_rows = stated_rows - self.rows

    def chunks(self) -> Iterator[tuple[int, Records]]:
        """All rows, some at a time, each time with the number of the first."""
        step = max(_CHUNK_BYTES // self._type.itemsize, 1)
        with self.path.open("rb") as file:
            file.seek(self._rows_at)
            for first in range(0, self.rows, step):
                yield first, np.fromfile(file, self._type, min(step, self.rows - first))


def is_sdfits(path: Path) -> bool:
    """Whether this receiver wrote the file as SDFITS, whole or not."""
    with path.open("rb") as file:
        head = file.read(_BLOCK_BYTES)
    return ORIGIN.encode() in head and b"EXTEND  =" in head
