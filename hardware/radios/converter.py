"""Between the sky frequency and the one to which the radios are tuned."""

from dataclasses import dataclass

from dsp.errors import InputError


@dataclass(frozen=True)
class Converter:
    """A mixer before the radios. A negative `lo_hz` converts upward, and 0 not at all."""

    lo_hz: float
    above_sky: bool
    inverted: bool

    @classmethod
    def before(cls, sky_hz: float, lo_hz: float | None, inverted: bool | None) -> "Converter":
        above_sky = (lo_hz or 0.0) > sky_hz
        return cls(lo_hz or 0.0, above_sky, above_sky if inverted is None else inverted)

    def radio_hz(self, sky_hz: float) -> float:
        if self.lo_hz and (sky_hz == self.lo_hz or (self.lo_hz > sky_hz) != self.above_sky):
            raise InputError(
                f"center_hz {sky_hz:.12g} reaches or crosses the converter's LO of "
                f"{self.lo_hz:.12g} Hz. Stay on one side of it."
            )
        return abs(sky_hz - self.lo_hz)

    def sky_hz(self, radio_hz: float) -> float:
        return self.lo_hz - radio_hz if self.above_sky else self.lo_hz + radio_hz
