"""Frequency switching: a run that alternates between two tunings, which `reduce` then folds."""

from concurrent.futures import Future
from dataclasses import dataclass, replace

from dsp.errors import InputError
from dsp.notices import Notice, info, warning
from hardware.source import Block, Mark, Tuning
from receiver.beams.plan import make_plan
from receiver.observation.commands import Tune
from receiver.observation.controller import Controller
from receiver.options import refuse
from receiver.station.setup import Setup

_UNUSABLE = Mark.OUT_OF_SYNC | Mark.CALIBRATING | Mark.SETTLING


@dataclass(frozen=True)
class Switching:
    throw_hz: float
    """From the station's tuning to the second one."""
    dwell_s: float
    """Of usable samples at each. A calibration after a switch comes on top."""

    def second(self, tuning: Tuning) -> Tuning:
        return replace(tuning, center_hz=tuning.center_hz + self.throw_hz)

    def check(self, setup: Setup, duration_s: float | None) -> None:
        """Refuse what could not be folded."""
        for beam in setup.station.beam:
            width_hz = beam.band_at(setup.tuning)[1] - beam.band_at(setup.tuning)[0]
            refuse(
                (
                    beam.frequency_hz and beam.bandwidth_hz,
                    f"‹switch_hz› would not move the band of the beam {beam.name}. Remove its "
                    "frequency_hz, so that it follows the tuning.",
                ),
                (
                    not width_hz / 9 <= abs(self.throw_hz) <= 0.9 * width_hz,
                    f"‹switch_hz› is {self.throw_hz:,.10g} Hz, and the band of the beam "
                    f"{beam.name} is {width_hz:,.0f} Hz wide. Give from {width_hz / 9:,.0f} to "
                    f"{0.9 * width_hz:,.0f} Hz, and best a little more than the line's width.",
                ),
            )
        if duration_s is not None and duration_s < 3 * self.dwell_s:
            text = (
                f"The run would not switch there and back. Give a ‹switch_s› of at most "
                f"{duration_s / 3:.3g} s, or a longer ‹duration_s›."
            )
            raise InputError(text, code="bad_option", key="switch_s")
        make_plan(setup, self.second(setup.tuning))


class Switcher:
    """The engine's thread shows it every block, with the flags of its sync state."""

    def __init__(self, switching: Switching, controller: Controller, live: bool) -> None:
        self._switching, self._controller, self._live = switching, controller, live
        self._sign = 1
        self._asked: tuple[Tuning, Future[None]] | None = None
        """The tuning that is being left, and the command that leaves it."""
        self._dwelt_s = self._lost_s = self._total_s = 0.0
        self._switches, self._told = 0, False
        self._next: int | None = None

    def summary(self) -> dict[str, float]:
        share = self._lost_s / self._total_s if self._total_s else 0.0
        return {"switches": self._switches, "switching_lost_share": share}

    def finish(self) -> Notice | None:
        """What the switching has cost, once."""
        told, self._told, share = self._told, True, self.summary()["switching_lost_share"]
        text = (
            f"Switched the tuning {self._switches:,} times. Retuning and calibrating took "
            f"{share:.1%} of the time{', which a longer ‹switch_s› would lower' * (share > 0.1)}."
        )
        if self._switches < 2:
            text += " Without a switch there and back, `luneburg reduce` cannot fold the run."
        return None if told else (info if self._switches > 1 else warning)("switched", text)

    def follow(self, block: Block) -> None:
        rate_hz, usable = block.tuning.sample_rate_hz, not block.marks & _UNUSABLE
        missing, self._next = block.start - (self._next or block.start), block.stop
        self._total_s += (missing + len(block)) / rate_hz
        self._lost_s += (missing + len(block) * (not usable)) / rate_hz
        if self._asked:
            left, command = self._asked
            if block.tuning != left:
                self._sign, self._switches = -self._sign, self._switches + 1
            elif not (command.done() and (command.cancelled() or command.exception())):
                return  # the radios' buffers still hold the last tuning
            self._asked, self._dwelt_s = None, 0.0
        self._dwelt_s += usable * len(block) / rate_hz
        if self._dwelt_s >= self._switching.dwell_s * (1 - 1e-9):
            # From the station's present centre, which the user may have changed meanwhile.
            center_hz = self._controller.plan.setup.tuning.center_hz
            command = self._controller.submit(
                Tune(center_hz + self._sign * self._switching.throw_hz)
            )
            self._asked = block.tuning, command
            if not self._live:  # a stream that can wait switches at the same sample every time
                command.exception()
