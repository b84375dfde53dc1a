"""Writes the beams, and the feeds if asked, as SigMF."""

import shutil
from pathlib import Path
from typing import Any

from hardware.captures import Recorder, disk_warnings
from hardware.captures.recorder import existing_parts
from hardware.source import Block, StreamInfo
from receiver.beams.plan import Plan
from receiver.outputs.options import OutputOptions
from receiver.outputs.per_beam import PerBeam
from receiver.station.beam import FEEDS_NAME, Beam
from receiver.station.setup import Setup

# The feeds leave this share of the disk to the beams, which last far longer on it.
_BEAMS_RESERVE = 0.05


def _names(options: OutputOptions, setup: Setup) -> list[str]:
    return [beam.name for beam in setup.station.beam if options.iq] + [FEEDS_NAME] * options.record


class Recording(PerBeam[Recorder]):
    @staticmethod
    def planned(options: OutputOptions, setup: Setup, info: StreamInfo) -> list[Path]:
        return [path for n in _names(options, setup) for path in existing_parts(options.folder / n)]

    def __init__(self, options: OutputOptions, setup: Setup, info: StreamInfo) -> None:
        super().__init__()
        self.options, self._info, self._setup = options, info, setup
        duration_s = None if info.samples is None else info.samples / info.tuning.sample_rate_hz
        self._warnings = disk_warnings(options.folder, self.bytes_per_s, duration_s, live=info.live)
        free = shutil.disk_usage(options.folder).free
        fits = duration_s is not None and self.bytes_per_s * duration_s < free
        reserved = info.live and options.iq and not fits
        self._reserve_bytes = int(_BEAMS_RESERVE * free) if reserved else 0
        for name in _names(options, setup):
            self.begin(name, name, self._open(name, setup))

    @property
    def bytes_per_s(self) -> float:
        info, station = self._info, self._setup.station
        beams = sum(8 / beam.decimation_at(info.tuning) for beam in station.beam if self.options.iq)
        bits = station.scene.adc_bits if station.scene else 16
        width = info.sample_bytes or {None: 8, 8: 2}.get(bits, 4)
        return (beams + self.options.record * width * info.channels) * info.tuning.sample_rate_hz

    def _open(self, name: str, setup: Setup) -> Recorder:
        feeds, split_mb = name == FEEDS_NAME, self.options.split_mb
        return Recorder(
            self.options.folder / name,
            state=setup.state,
            description="The feeds of three Luneburg lenses" if feeds else f"The beam {name}",
            live=self._info.live,
            real=feeds and self._info.real,
            reserve_bytes=self._reserve_bytes if feeds else 0,
            overwrite=self.options.overwrite,
            split_bytes=None if split_mb is None else max(round(split_mb * 1e6), 1),
            split_s=self.options.split_s,
        )

    def is_taken(self, name: str) -> bool:
        return bool(existing_parts(self.options.folder / name))

    def notices(self) -> list[str]:
        return [f"warning: {warning}" for warning in self._warnings]

    def summary(self) -> dict[str, Any]:
        lost = (recorder.lost_samples for recorder in list(self.writers.values()))
        return {"unrecorded_samples": max(lost, default=0)}

    def raw(self, block: Block, plan: Plan) -> None:
        if plan.setup is not self._setup:  # it changed while this recording was being opened
            self.change(block.start, "settings changed", plan)
        if self.options.record:
            self.current[FEEDS_NAME].write(block)

    def change(self, index: int, label: str, plan: Plan) -> None:
        self._setup = plan.setup
        factors = {beam.name: beam.decimation_at(plan.tuning) for beam in plan.beams}
        for name, factor in (factors | {FEEDS_NAME: 1}).items():
            if name in self.current:
                self.current[name].change(-(-index // factor), label, plan.setup.state)

    def beam(self, beam: Beam, block: Block, setup: Setup) -> None:
        if self.options.iq:
            if beam.name not in self.current:
                name = self.free_name(beam)
                self.begin(beam.name, name, self._open(name, setup))
            self.current[beam.name].write(block)
