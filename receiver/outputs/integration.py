"""Each beam's total power and spectrum, averaged over fixed intervals and written as CSV."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from dsp.errors import InputError
from dsp.spectra import bin_offsets_hz, energy, power_db, summed_spectra
from hardware.source import Block, StreamInfo, Tuning
from receiver.outputs.csv_log import CsvLog, utc_text
from receiver.outputs.options import OutputOptions
from receiver.outputs.per_beam import PerBeam
from receiver.station.beam import Beam
from receiver.station.setup import Setup

MAX_BINS = 1 << 16
_COLUMNS = ("utc", "start_s", "length_s", "center_hz", "steer_deg")


def _paths(options: OutputOptions, name: str) -> tuple[Path, Path]:
    return options.folder / f"{name}.power.csv", options.folder / f"{name}.spectra.csv"


class _Integrator:
    """One beam. A row ends at the end of its interval, or early if the beam or tuning changes."""

    def __init__(self, options: OutputOptions, name: str, rate_hz: float, live: bool) -> None:
        self._bins = options.bins
        self._length = max(round((options.integrate_s or 0) * rate_hz), 1)
        power, spectra = _paths(options, name)
        offsets = (f"{offset:.10g}" for offset in bin_offsets_hz(options.bins, rate_hz))
        self.logs = (
            CsvLog(power, (*_COLUMNS, "samples", "power", "power_dbfs"), live=live),
            CsvLog(spectra, (*_COLUMNS, "frames", *offsets), live=live),
        )
        self._row: tuple[Beam, Tuning, int] | None = None
        self._start = self._stop = 0
        self._time_ns: int | None = None
        self._clear()

    def _clear(self) -> None:
        self._energy, self._samples = 0.0, 0
        self._spectrum, self._frames = np.zeros(self._bins), 0
        self._rest = np.zeros(0, np.complex64)

    def add(self, beam: Beam, block: Block) -> None:
        for number in range(block.start // self._length, (block.stop - 1) // self._length + 1):
            part = block.cut(number * self._length, (number + 1) * self._length)
            if self._row != (beam, block.tuning, number):
                self.finish_row()
                self._row = beam, block.tuning, number
                self._start, self._time_ns = part.start, part.time_ns
            if part.marks or part.start != self._stop:
                self._rest = self._rest[:0]  # no frame spans a gap
            self._stop = part.stop
            if not part.marks:
                self._energy += energy(part.samples[0])
                self._samples += len(part)
                samples = np.concatenate([self._rest, part.samples[0]])
                spectrum, frames = summed_spectra(samples, self._bins)
                self._spectrum += spectrum
                self._frames += frames
                self._rest = samples[frames * self._bins // 2 :]

    def finish_row(self) -> None:
        if self._row is None:
            return
        (beam, tuning, _), self._row = self._row, None
        seconds = (n / tuning.sample_rate_hz for n in (self._start, self._stop - self._start))
        head = (
            utc_text(self._time_ns),
            *map(repr, seconds),
            repr(tuning.center_hz),
            beam.steer_deg,
        )
        power = self._energy / max(self._samples, 1)
        levels = (power, float(power_db(power))) if self._samples else ("", "")
        self.logs[0].write((*head, self._samples, *levels))
        spectrum = (self._spectrum / self._frames).tolist() if self._frames else [""] * self._bins
        self.logs[1].write((*head, self._frames, *spectrum))
        self._clear()

    @property
    def paths(self) -> list[Path]:
        return [log.path for log in self.logs]

    @property
    def trouble(self) -> str | None:
        return next((log.trouble for log in self.logs if log.trouble), None)

    def close(self) -> None:
        with ExitStack() as stack:
            for log in self.logs:
                stack.callback(log.close)
            self.finish_row()


class Integration(PerBeam[_Integrator]):
    """Flagged samples are left out, and each row says how many it holds."""

    @staticmethod
    def planned(options: OutputOptions, setup: Setup, info: StreamInfo) -> list[Path]:
        bins = options.bins
        if bins % 2 or not 2 <= bins <= MAX_BINS:
            raise InputError(f"--bins is {bins}. Give an even number from 2 to {MAX_BINS:,}.")
        for beam in setup.station.beam:
            least_s = bins / beam.output_tuning(info.tuning).sample_rate_hz
            if not least_s <= (options.integrate_s or 0) <= 1e9:
                raise InputError(
                    f"One spectrum of {bins} bins takes {least_s:.4g} s of the beam "
                    f"{beam.name}. Give a longer --integrate, or fewer --bins."
                )
        return [path for beam in setup.station.beam for path in _paths(options, beam.name)]

    def __init__(self, options: OutputOptions, setup: Setup, info: StreamInfo) -> None:
        super().__init__()
        self._options, self._live = options, info.live
        for beam in setup.station.beam:
            self._open(beam, beam.name, beam.output_tuning(info.tuning))

    def _open(self, beam: Beam, name: str, tuning: Tuning) -> None:
        integrator = _Integrator(self._options, name, tuning.sample_rate_hz, self._live)
        self.begin(beam.name, name, integrator)

    def is_taken(self, name: str) -> bool:
        return any(path.exists() for path in _paths(self._options, name))

    def beam(self, beam: Beam, block: Block, setup: Setup) -> None:
        if beam.name not in self.current:
            self._open(beam, self.free_name(beam), block.tuning)
        self.current[beam.name].add(beam, block)
