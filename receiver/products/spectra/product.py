"""Each beam's total power and spectrum, averaged over fixed intervals."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from dsp.errors import InputError, RunError, explain
from dsp.spectral.spectra import energy
from dsp.spectral.spectrometer import TAPS, Spectrometer
from hardware.source import Block, StreamInfo, Tuning
from receiver.products.options import ProductOptions
from receiver.products.per_beam import PerBeam
from receiver.products.spectra.files import Row, SpectraFiles, file_paths
from receiver.station.beam import Beam
from receiver.station.setup import Setup

MAX_BINS = 1 << 16
# Samples of one beam that may wait for its spectrometer. Beyond that a live run skips blocks, and
# any other waits.
_LIVE_BACKLOG = 1 << 22
_BACKLOG = 1 << 18


class _Rows:
    """Cuts a beam into rows. One ends with its interval, or early if the beam or tuning changes."""

    def __init__(self, files: SpectraFiles, bins: int, length: int) -> None:
        self._files, self._length = files, length
        self._spectrometer = Spectrometer(bins)
        self._setting: tuple[Beam, Tuning] | None = None
        self._start: int | None = None
        """Of the open row."""
        self._time_ns: int | None = None
        self._stop = self._samples = 0
        self._energy = 0.0
        self.without_spectrum = 0
        """Rows that hold as many samples as there are bins, and yet no frame."""

    def add(self, beam: Beam, block: Block) -> None:
        if self._setting != (beam, block.tuning):
            self.finish()
            self._spectrometer.restart()
            self._setting = beam, block.tuning
        for number in range(block.start // self._length, (block.stop - 1) // self._length + 1):
            part = block.cut(number * self._length, (number + 1) * self._length)
            if self._stop <= number * self._length:
                self.finish()  # a gap took the end of the last row
            if self._start is None:
                self._start, self._time_ns = part.start, part.time_ns
            if part.marks or part.start != self._stop:
                self._spectrometer.restart()
            self._stop = part.stop
            if not part.marks:
                self._energy += energy(part.samples[0])
                self._samples += len(part)
                self._spectrometer.add(part.samples[0])
            if part.stop % self._length == 0:
                self.finish()

    def finish(self) -> None:
        if self._setting is None or self._start is None:
            return
        (beam, tuning), spectrum = self._setting, self._spectrometer.take()
        span = self._start, self._stop, self._time_ns
        self.without_spectrum += not spectrum.frames and self._samples >= len(spectrum.power)
        row = Row(beam, tuning, *span, self._samples, self._energy, spectrum)
        self._start, self._samples, self._energy = None, 0, 0.0
        self._files.write(row)


class _Integrator:
    """Integrates one beam in a worker thread, so that the engine only queues its blocks."""

    def __init__(self, files: SpectraFiles, bins: int, length: int, live: bool) -> None:
        self.paths, self.skipped_samples = files.paths, 0
        self._files, self.rows, self._live = files, _Rows(files, bins, length), live
        self._worker = ThreadPoolExecutor(1, "spectrometer")
        self._progress, self._backlog = threading.Condition(), 0
        self._failure: str | None = None

    @property
    def trouble(self) -> str | None:
        if self.skipped_samples and not self._failure:
            return (
                f"{self.paths[1]}: the spectrometer cannot keep up, and has skipped "
                f"{self.skipped_samples:,} samples. Use fewer beams, or narrow them with "
                "bandwidth_hz."
            )
        return self._failure or self._files.trouble

    def add(self, beam: Beam, block: Block) -> None:
        if self._failure and not self._live:
            raise RunError(self._failure)
        with self._progress:
            if not self._live:
                self._progress.wait_for(lambda: self._backlog < _BACKLOG)
            elif self._backlog >= _LIVE_BACKLOG:
                self.skipped_samples += len(block)
                return
            self._backlog += len(block)
        self._worker.submit(self._integrate, beam, block)

    def _integrate(self, beam: Beam, block: Block) -> None:
        try:
            self.rows.add(beam, block)
        except Exception as error:  # nobody else would hear of it in this thread
            self._failure = explain(error)
        finally:
            with self._progress:
                self._backlog -= len(block)
                self._progress.notify()

    def close(self) -> None:
        with ExitStack() as stack:
            stack.callback(self._files.close)
            self._worker.shutdown()
            self.rows.finish()
        if self._failure:
            raise RunError(self._failure)


class Spectra(PerBeam[_Integrator]):
    """Flagged samples are left out, and each row says how many it holds."""

    @staticmethod
    def planned(options: ProductOptions, setup: Setup, info: StreamInfo) -> list[Path]:
        bins, beams, site = options.bins, setup.station.beam, setup.station.site
        if bins % 2 or not 2 <= bins <= MAX_BINS:
            raise InputError(f"--bins is {bins}. Give an even number from 2 to {MAX_BINS:,}.")
        for beam in beams:
            least_s = bins / beam.output_tuning(info.tuning).sample_rate_hz
            if not least_s <= (options.integrate_s or 0) <= 1e9:
                raise InputError(
                    f"One spectrum of {bins} bins takes {least_s:.4g} s of the beam "
                    f"{beam.name}. Give a longer --integrate, or fewer --bins."
                )
        if site is not None and not info.timed:
            raise InputError(
                "The capture does not say when it was taken, so its integrations cannot be placed "
                "on the sky. Give the time of its first sample with --start-utc, or use a station "
                "without [site]."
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
        skipped = (each.skipped_samples for each in list(self.writers.values()))
        return {
            "unintegrated_samples": max(skipped, default=0),
            "rows_without_spectrum": self._rows_without_spectrum(),
        }

    def _rows_without_spectrum(self) -> int:
        return sum(each.rows.without_spectrum for each in list(self.writers.values()))

    def lines(self) -> list[str]:
        if not (rows := self._rows_without_spectrum()):
            return []
        bins = self._options.bins
        return [
            f"Rows with a power but no spectrum: {rows:,}. The filter bank's first frame of "
            f"{bins} bins takes {TAPS * bins:,} unbroken samples, at the start and after each gap, "
            "flag or change. Give a longer --integrate or run, or fewer --bins."
        ]

    def beam(self, beam: Beam, block: Block, setup: Setup) -> None:
        if integrator := self.writer(beam, lambda name: self._open(name, block.tuning)):
            integrator.add(beam, block)
