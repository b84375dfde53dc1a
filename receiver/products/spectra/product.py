"""Each beam's total power and spectrum, averaged over fixed intervals."""

from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any

from dsp.errors import InputError, explain
from dsp.notices import Notice, warning
from dsp.spectral.channeliser import TAPS
from dsp.spectral.spectra import energy
from dsp.spectral.spectrometer import Spectrometer
from hardware.runtime.worker import BoundedWorker
from hardware.source import Block, StreamInfo, Tuning
from receiver.products.framer import Framer, Interval
from receiver.products.options import ProductOptions
from receiver.products.per_beam import PerBeam
from receiver.products.spectra.files import SpectraFiles, file_paths
from receiver.station.beam import Beam
from receiver.station.setup import Setup

MAX_BINS = 1 << 16
# Samples of one beam that may wait for its spectrometer. Beyond that a live run skips blocks, and
# any other waits.
_LIVE_BACKLOG = 1 << 22
_BACKLOG = 1 << 18


class _Integrator:
    """Integrates one beam in a worker thread, so that the engine only queues its blocks."""

    def __init__(self, files: SpectraFiles, bins: int, length: int, live: bool) -> None:
        self.paths, self._files = files.paths, files
        self.without_spectrum = 0
        """Rows that hold as many samples as there are bins, and yet no frame."""
        self._framer = Framer(length, self._finish_row, self._add_part)
        self._spectrometer, self._energy = Spectrometer(bins), 0.0
        self._expected: tuple[Beam, Tuning, int] | None = None
        """What a part must have to continue the spectrometer's frames."""
        capacity = _LIVE_BACKLOG if live else _BACKLOG
        self.worker = BoundedWorker("spectrometer", live=live, capacity=capacity)

    @property
    def notices(self) -> list[Notice]:
        found = self._files.notices
        if self.worker.failure:
            found.append(explain(self.worker.failure))
        if self.worker.dropped:
            text = (
                f"{self.paths[1]}: the spectrometer cannot keep up, and has skipped "
                f"{self.worker.dropped:,} samples. Use fewer beams, or narrow them with "
                "bandwidth_hz."
            )
            found.append(warning("spectrometer_too_slow", text, str(self.paths[1])))
        return found

    def add(self, beam: Beam, block: Block) -> None:
        self.worker.submit(partial(self._framer.add, block, beam), len(block))

    def _add_part(self, row: Interval[Beam], part: Block) -> None:
        if part.marks:
            return
        if (row.setting, row.tuning, part.start) != self._expected:
            self._spectrometer.restart()
        self._expected = row.setting, row.tuning, part.stop
        self._energy += energy(part.samples[0])
        self._spectrometer.add(part.samples[0])

    def _finish_row(self, row: Interval[Beam]) -> None:
        spectrum, total, self._energy = self._spectrometer.take(), self._energy, 0.0
        self.without_spectrum += not spectrum.frames and row.unflagged >= len(spectrum.power)
        self._files.write(row, total, spectrum)

    def close(self) -> None:
        with closing(self._files), closing(self.worker):
            self.worker.submit(self._framer.flush, size=0)


class Spectra(PerBeam[_Integrator]):
    """Flagged samples are left out, and each row says how many it holds."""

    @staticmethod
    def planned(options: ProductOptions, setup: Setup, info: StreamInfo) -> list[Path]:
        bins, beams, site = options.bins, setup.station.beam, setup.station.site
        if bins % 2 or not 2 <= bins <= MAX_BINS:
            raise InputError(
                f"‹bins› is {bins}. Give an even number from 2 to {MAX_BINS:,}.", key="bins"
            )
        for beam in beams:
            least_s = bins / beam.output_tuning(info.tuning).sample_rate_hz
            if not least_s <= (options.integrate_s or 0) <= 1e9:
                raise InputError(
                    f"One spectrum of {bins} bins takes {least_s:.4g} s of the beam "
                    f"{beam.name}. Give a longer ‹integrate_s›, or fewer ‹bins›.",
                    code="interval_too_short",
                    key="integrate_s",
                )
        if site is not None and not info.timed:
            raise InputError(
                "The capture does not say when it was taken, so its integrations cannot be placed "
                "on the sky. Give the time of its first sample with ‹start_utc›, or use a station "
                "without [site].",
                code="time_unknown",
                key="start_utc",
            )
        return [path for beam in beams for path in file_paths(options.folder, beam.name, site)]

    def __init__(self, options: ProductOptions, setup: Setup, info: StreamInfo) -> None:
        super().__init__()
        self._options, self._info, self._site = options, info, setup.station.site
        with ExitStack() as stack:
            stack.callback(self.close)
            for beam in setup.station.beam:
                tuning = beam.output_tuning(info.tuning)
                self.begin(beam.identity, beam.name, self._open(beam.name, tuning))
            stack.pop_all()

    def _open(self, name: str, tuning: Tuning) -> _Integrator:
        options, info = self._options, self._info
        files = SpectraFiles(options.folder, name, options.bins, tuning, self._site, info)
        length = max(round((options.integrate_s or 0) * tuning.sample_rate_hz), 1)
        return _Integrator(files, options.bins, length, info.live)

    def is_taken(self, name: str) -> bool:
        return any(path.exists() for path in file_paths(self._options.folder, name, self._site))

    def summary(self) -> dict[str, Any]:
        skipped = (each.worker.dropped for each in list(self.writers.values()))
        return {
            "unintegrated_samples": max(skipped, default=0),
            "rows_without_spectrum": self._rows_without_spectrum(),
        }

    def _rows_without_spectrum(self) -> int:
        return sum(each.without_spectrum for each in list(self.writers.values()))

    def lines(self) -> list[str]:
        if not (rows := self._rows_without_spectrum()):
            return []
        bins = self._options.bins
        return [
            f"Rows with a power but no spectrum: {rows:,}. The filter bank's first frame of "
            f"{bins} bins takes {TAPS * bins:,} unbroken samples, at the start and after each gap, "
            "flag or change. Give a longer ‹integrate_s› or run, or fewer ‹bins›."
        ]

    def beam(self, beam: Beam, block: Block, setup: Setup) -> None:
        if integrator := self.writer(beam, lambda name: self._open(name, block.tuning)):
            integrator.add(beam, block)
