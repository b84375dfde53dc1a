"""Writes the beams, and the feeds if asked, as SigMF."""

import shutil
from pathlib import Path
from typing import Any

from dsp.notices import Notice, info
from hardware.captures import Recorder, check_disk
from hardware.captures.recorder.recorder import existing_parts
from hardware.captures.sigmf.extension import share_name
from hardware.source import Block, StreamInfo
from receiver.beams.plan import Plan
from receiver.products.options import ProductOptions
from receiver.products.per_beam import PerBeam
from receiver.station.beam import FEEDS_NAME, Beam, Identity
from receiver.station.setup import Setup

# The feeds leave this share of the disk to the beams, which last far longer on it.
_BEAMS_RESERVE = 0.05
_FEEDS: Identity = FEEDS_NAME, None, None


def _streams(options: ProductOptions, setup: Setup) -> dict[str, Identity]:
    beams = {beam.name: beam.identity for beam in setup.station.beam if options.iq}
    return beams | ({FEEDS_NAME: _FEEDS} if options.record else {})


def recorded_bytes_per_s(setup: Setup, stream: StreamInfo) -> tuple[float, float]:
    """Of all beams, and of the feeds."""
    station, rate_hz = setup.station, stream.tuning.sample_rate_hz
    beams = sum(8 / beam.decimation_at(stream.tuning) for beam in station.beam)
    bits = station.scene.adc_bits if station.scene else 16
    width = stream.sample_bytes or {None: 8, 8: 2}.get(bits, 4)
    return beams * rate_hz, width * stream.channels * rate_hz


class Recording(PerBeam[Recorder]):
    @staticmethod
    def planned(options: ProductOptions, setup: Setup, info: StreamInfo) -> list[Path]:
        names = _streams(options, setup)
        if info.links and names.pop(FEEDS_NAME, None):  # these may lie on this disk too
            workers = {radio.worker for radio in setup.station.radios}
            names |= {share_name(FEEDS_NAME, worker): _FEEDS for worker in workers}
        return [path for name in names for path in existing_parts(options.folder / name)]

    def __init__(self, options: ProductOptions, setup: Setup, stream: StreamInfo) -> None:
        super().__init__(options.folder)
        self.options, self._info, self._setup = options, stream, setup
        self._duration_s = duration_s = (
            None if stream.samples is None else stream.samples / stream.tuning.sample_rate_hz
        )
        self.opening_notices = check_disk(
            options.folder, self.bytes_per_s, duration_s, live=stream.live
        )
        free = shutil.disk_usage(options.folder).free
        fits = duration_s is not None and self.bytes_per_s * duration_s < free
        reserved = stream.live and options.iq and not fits
        self._reserve_bytes = int(_BEAMS_RESERVE * free) if reserved else 0
        self.begin(_streams(options, setup), lambda name: self._open(name, setup))
        self.opening_notices += getattr(self.current.get(_FEEDS), "opening_notices", [])

    @property
    def bytes_per_s(self) -> float:
        beams, feeds = recorded_bytes_per_s(self._setup, self._info)
        return self.options.iq * beams + (self.options.record and not self._info.links) * feeds

    def _open(self, name: str, setup: Setup) -> Recorder:
        feeds, split_mb = name == FEEDS_NAME, self.options.split_mb
        stem = self.folder.present() / name
        options: dict[str, Any] = {
            "state": setup.state,
            "description": "The feeds of three Luneburg lenses" if feeds else f"The beam {name}",
            "overwrite": self.options.overwrite,
            "split_bytes": None if split_mb is None else max(round(split_mb * 1e6), 1),
            "split_s": self.options.split_s,
            "reserve_bytes": self._reserve_bytes if feeds else 0,
        }
        if feeds and self._info.links:
            shared: Recorder = self._info.links.recorder(
                stem, duration_s=self._duration_s, **options
            )
            return shared
        return Recorder(stem, live=self._info.live, real=feeds and self._info.real, **options)

    def is_taken(self, name: str) -> bool:
        return bool(existing_parts(self.folder.present() / name))

    def closing_notices(self) -> list[Notice]:
        workers = dict.fromkeys(radio.worker for radio in self._setup.station.radios)
        shares = {name: self.folder.path / share_name(FEEDS_NAME, name) for name in workers}
        away = [name for name, stem in shares.items() if name and not existing_parts(stem)]
        if not (away and self.options.record and self._info.links):
            return []
        text = (
            f"The feeds are in {self.folder.path.absolute()} on {' and '.join(away)}. To replay "
            "them, copy those files into this computer's folder."
        )
        return [info("feeds_on_workers", text, "record")]

    def summary(self) -> dict[str, Any]:
        lost = (recorder.lost_samples for recorder in list(self.writers.values()))
        return {"unrecorded_samples": max(lost, default=0)}

    def raw(self, block: Block, plan: Plan) -> None:
        if plan.setup is not self._setup:  # it changed while this recording was being opened
            self.change(block.start, "settings changed", plan)
        if recorder := self.current.get(_FEEDS):
            recorder.write(block)

    def change(self, index: int, label: str, plan: Plan) -> None:
        self._setup = plan.setup
        factors = {beam.identity: beam.decimation_at(plan.tuning) for beam in plan.beams}
        for identity, factor in (factors | {_FEEDS: 1}).items():
            if recorder := self.current.get(identity):
                recorder.change(-(-index // factor), label, plan.setup.state)

    def beam(self, beam: Beam, block: Block, setup: Setup) -> None:
        if self.options.iq and (recorder := self.writer(beam, lambda n: self._open(n, setup))):
            recorder.write(block)
