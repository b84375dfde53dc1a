"""How numbers are stored in a file, and their conversion to the samples of a block."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsp.arrays import Samples
from hardware.captures.model.files import Bytes


@dataclass(frozen=True)
class Encoding:
    kind: str
    """`f`, `i` or `u`."""
    width: int
    """Bytes in each number."""
    complex: bool
    order: str = "<"
    scale: float = 1.0
    """Brings a stored number, less `zero`, to a full scale of 1."""
    zero: float = 0.0

    @property
    def sample_bytes(self) -> int:
        return self.width * (2 if self.complex else 1)

    @property
    def name(self) -> str:
        """The SigMF datatype."""
        order = "" if self.width == 1 else "_le" if self.order == "<" else "_be"
        return f"{'c' if self.complex else 'r'}{self.kind}{8 * self.width}{order}"

    @property
    def native(self) -> bool:
        """Whether the kernel reads it as it is."""
        return self.name in ("cf32_le", "ci16_le")

    def decode(self, data: Bytes, channels: int, *, planar: bool) -> tuple[Samples, float]:
        """The samples as a block holds them, and the scale that is left to apply."""
        flat, scale = self._flat(data)
        if planar:
            return flat.reshape(channels, -1, *flat.shape[1:]), scale
        return flat.reshape(-1, channels, *flat.shape[1:]).swapaxes(0, 1), scale

    def _flat(self, data: Bytes) -> tuple[Samples, float]:
        """complex64 (sample,) or int16 (sample, I/Q)."""
        if self.width == 3:
            padded = np.zeros((len(data) // 3, 4), np.uint8)
            padded[:, slice(1, 4) if self.order == "<" else slice(3)] = data.reshape(-1, 3)
            numbers = padded.view(f"{self.order}i4")[:, 0] >> 8
        else:
            numbers = data.view(f"{self.order}{self.kind}{self.width}")
        if self.native:
            numbers = np.require(numbers, requirements="A")
            pairs = numbers.view(np.complex64) if self.kind == "f" else numbers.reshape(-1, 2)
            return pairs, self.scale
        if self.complex and self.width == 1:
            # Doubling makes whole numbers of samples whose zero lies between two codes.
            factor = 2 if self.zero % 1 else 1
            whole = numbers.astype(np.int16) * np.int16(factor) - np.int16(factor * self.zero)
            return whole.reshape(-1, 2), self.scale / factor
        with np.errstate(all="ignore"):  # Values that overflow are flagged as invalid later.
            values = (numbers - self.zero if self.zero else numbers).astype(np.float32)
            values *= np.float32(self.scale)
            return values.view(np.complex64) if self.complex else values.astype(np.complex64), 1.0


def encoding_of(kind: str, width: int, complex: bool, order: str = "<") -> Encoding:
    """An encoding with the usual scale: the whole range of an integer spans ±1."""
    if kind == "f":
        return Encoding(kind, width, complex, order)
    half = 2.0 ** (8 * width - 1)
    return Encoding(kind, width, complex, order, 1 / half, half if kind == "u" else 0.0)


def from_dtype(dtype: np.dtype[Any]) -> Encoding | None:
    """The encoding of plain numbers, or of records that hold a real and an imaginary part."""
    names = [name.lower() for name in dtype.names or ()]
    if names in (["re", "im"], ["real", "imag"], ["i", "q"]):
        part = from_dtype(dtype[0])
        packed = dtype == np.dtype([(name, dtype[0]) for name in dtype.names or ()])
        return replace(part, complex=True) if part and packed and not part.complex else None
    complex = dtype.kind == "c"
    width = dtype.itemsize // 2 if complex else dtype.itemsize
    if dtype.kind not in "cfiu" or width > 8:
        return None
    order = ">" if dtype.byteorder == ">" else "<"
    return encoding_of("f" if complex else dtype.kind, width, complex, order)


def from_datatype(name: str) -> Encoding | None:
    """The encoding of a SigMF datatype, little-endian unless it says otherwise."""
    match = re.fullmatch(r"([cr])(f32|f64|[iu](?:8|16|32))(_le|_be)?", name.strip().lower())
    if not match:
        return None
    order = ">" if match[3] == "_be" else "<"
    encoding = encoding_of(match[2][0], int(match[2][1:]) // 8, match[1] == "c", order)
    # cu8 is what an RTL-SDR delivers, and its zero lies midway between two codes.
    return replace(encoding, zero=127.5) if encoding.name == "cu8" else encoding


# Not f32, which is real to inspectrum and complex to SatDump.
_ALIASES = {
    "cf32": ("fc32", "cfile", "complex64"),
    "cf64": ("fc64", "complex128"),
    "ci32": ("cs32", "sc32"),
    "ci16": ("cs16", "sc16"),
    "ci8": ("cs8", "sc8"),
}


def from_format(name: str) -> Encoding | None:
    """The encoding that a raw format's name or a file's suffix stands for."""
    base, bar, order = name.strip().lower().partition("_")
    base = next((datatype for datatype, names in _ALIASES.items() if base in names), base)
    return from_datatype(base + bar + order)
