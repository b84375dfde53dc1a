"""Each beam's length and mean power, for the summary of a run."""

from dataclasses import dataclass
from typing import Any

from dsp.spectra import energy, power_db
from hardware.source import Block
from receiver.outputs import Output
from receiver.station.beam import Beam
from receiver.station.setup import Setup


@dataclass
class _Total:
    sample_rate_hz: float
    center_hz: float
    samples: int = 0
    unmarked: int = 0
    energy: float = 0.0


class Totals(Output):
    def __init__(self) -> None:
        self._beams: dict[str, _Total] = {}

    def beam(self, beam: Beam, block: Block, setup: Setup) -> None:
        fresh = _Total(block.tuning.sample_rate_hz, block.tuning.center_hz)
        total = self._beams.setdefault(beam.name, fresh)
        total.samples += len(block)
        if not block.marks:
            total.unmarked += len(block)
            total.energy += energy(block.samples[0])

    def rows(self) -> list[dict[str, Any]]:
        """The power is that of the unmarked samples, and None if there were none."""
        return [
            {
                "name": name,
                "samples": total.samples,
                "sample_rate_hz": total.sample_rate_hz,
                "center_hz": total.center_hz,
                "power_dbfs": float(power_db(total.energy / total.unmarked))
                if total.unmarked
                else None,
            }
            for name, total in self._beams.items()
        ]
