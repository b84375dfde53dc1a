"""Writes the beams, and the feeds if asked, as SigMF."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from hardware.captures import Recorder
from hardware.captures.recorder import existing_parts
from hardware.source import Block, StreamInfo
from receiver.beams.plan import Plan
from receiver.outputs import Output
from receiver.outputs.files import numbered_names
from receiver.station.beam import FEEDS_NAME, Beam
from receiver.station.setup import Setup


@dataclass(frozen=True)
class RecordingOptions:
    folder: Path
    feeds: bool = False
    beams: bool = True
    overwrite: bool = False
    split_bytes: int | None = None
    split_s: float | None = None

    def stems(self, setup: Setup) -> list[Path]:
        names = [beam.name for beam in setup.station.beam] if self.beams else []
        return [self.folder / name for name in names + [FEEDS_NAME] * self.feeds]

    def bytes_per_s(self, setup: Setup, info: StreamInfo) -> float:
        beams = setup.station.beam if self.beams else ()
        of_beams = sum(8 / beam.decimation_at(info.tuning) for beam in beams)
        scene = setup.station.scene
        width = info.sample_bytes or {None: 8, 8: 2}.get(scene.adc_bits if scene else 16, 4)
        return (of_beams + self.feeds * width * info.channels) * info.tuning.sample_rate_hz

    def check_free(self, setup: Setup) -> None:
        for stem in self.stems(setup):
            Recorder.check_free(stem, self.overwrite)


class Recording(Output):
    def __init__(
        self, options: RecordingOptions, setup: Setup, info: StreamInfo, reserve_bytes: int = 0
    ) -> None:
        """The feeds leave `reserve_bytes` of the disk to the beams, which last far longer on it."""
        options.check_free(setup)
        self._reserve_bytes = reserve_bytes
        self.options, self._info, self._setup = options, info, setup
        self._all: dict[Path, Recorder] = {}
        self._current = {stem.name: self._open(stem, setup) for stem in options.stems(setup)}

    def _open(self, stem: Path, setup: Setup) -> Recorder:
        feeds = stem.name == FEEDS_NAME
        recorder = Recorder(
            stem,
            state=setup.state,
            description="The feeds of three Luneburg lenses" if feeds else f"The beam {stem.name}",
            live=self._info.live,
            real=feeds and self._info.real,
            reserve_bytes=self._reserve_bytes if feeds else 0,
            overwrite=self.options.overwrite,
            split_bytes=self.options.split_bytes,
            split_s=self.options.split_s,
        )
        self._all[stem] = recorder
        return recorder

    @property
    def _recorders(self) -> list[Recorder]:
        return list(self._all.values())

    @property
    def trouble(self) -> str | None:
        return next((recorder.trouble for recorder in self._recorders if recorder.trouble), None)

    @property
    def lost_samples(self) -> int:
        """The most that any one recording lost to the disk."""
        return max((recorder.lost_samples for recorder in self._recorders), default=0)

    @property
    def paths(self) -> list[Path]:
        return [path for recorder in self._recorders for path in recorder.paths]

    def feeds(self, block: Block, plan: Plan) -> None:
        if plan.setup is not self._setup:  # it changed while this recording was being opened
            self.change(block.start, "settings changed", plan)
        if self.options.feeds:
            self._current[FEEDS_NAME].write(block)

    def change(self, index: int, label: str, plan: Plan) -> None:
        self._setup = plan.setup
        factors = {beam.name: beam.decimation_at(plan.tuning) for beam in plan.beams}
        for name, factor in (factors | {FEEDS_NAME: 1}).items():
            if name in self._current:
                self._current[name].change(-(-index // factor), label, plan.setup.state)

    def beam(self, beam: Beam, block: Block, setup: Setup) -> None:
        if self.options.beams:
            if beam.name not in self._current:
                self._current[beam.name] = self._open(self._free_stem(beam.name), setup)
            self._current[beam.name].write(block)

    def beam_ended(self, beam: Beam) -> None:
        """A later beam of this name is another one, perhaps at another rate, with its own file."""
        self._current.pop(beam.name, None)

    def _free_stem(self, name: str) -> Path:
        stems = (self.options.folder / numbered for numbered in numbered_names(name))
        return next(s for s in stems if s not in self._all and not existing_parts(s))

    def close(self) -> None:
        with ExitStack() as stack:
            for recorder in self._recorders:
                stack.callback(recorder.close)
