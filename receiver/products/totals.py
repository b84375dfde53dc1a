"""Each beam's length and mean power, for the summary of a run."""

from dataclasses import dataclass
from typing import Any

from dsp.spectral.spectra import energy, power_db
from hardware.source import Block, Tuning
from receiver.products import Product
from receiver.station.beam import Beam
from receiver.station.setup import Setup


@dataclass
class _Total:
    tuning: Tuning
    samples: int = 0
    unflagged: int = 0
    energy: float = 0.0

    def row(self) -> dict[str, Any]:
        """The power is that of the unflagged samples, and None if there were none."""
        return {
            "samples": self.samples,
            "sample_rate_hz": self.tuning.sample_rate_hz,
            "center_hz": self.tuning.center_hz,
            "power_dbfs": float(power_db(self.energy / self.unflagged)) if self.unflagged else None,
        }


class Totals(Product):
    """A beam's row is that of its latest band. `earlier` has those of the bands before."""

    def __init__(self) -> None:
        self._bands: dict[str, list[_Total]] = {}
        self._running: dict[str, _Total] = {}

    def beam(self, beam: Beam, block: Block, setup: Setup) -> None:
        if (total := self._running.get(beam.name)) is None:
            total = self._running[beam.name] = _Total(block.tuning)
            self._bands[beam.name] = [*self._bands.get(beam.name, ()), total]
        total.tuning = block.tuning
        total.samples += len(block)
        if not block.marks:
            total.unflagged += len(block)
            total.energy += energy(block.samples[0])

    def beam_ended(self, beam: Beam) -> None:
        self._running.pop(beam.name, None)

    def summary(self) -> dict[str, Any]:
        rows = [
            {"name": name, **bands[-1].row(), "earlier": [band.row() for band in bands[:-1]]}
            for name, bands in list(self._bands.items())
        ]
        return {"beams": rows}

    def lines(self) -> list[str]:
        return [
            f"beam {name}: {row['samples']:,} samples at {row['sample_rate_hz']:,.10g} S/s, "
            + ("all flagged" if level is None else f"mean power {level:.2f} dBFS")
            for name, bands in self._bands.items()
            for row in map(_Total.row, bands)
            for level in [row["power_dbfs"]]
        ]
