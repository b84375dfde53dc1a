"""Frequency switching: a run that alternates between two tunings, which `reduce` then folds."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace

from dsp.errors import InputError
from dsp.notices import Notice, info, warning
from hardware.source import Block, Mark, Tuning
from receiver.beams.plan import make_plan
from receiver.observation.commands import Switch
from receiver.options import refuse
from receiver.station.setup import Setup

_UNUSABLE = Mark.OUT_OF_SYNC | Mark.CALIBRATING | Mark.SETTLING


def check_switching(switch: Switch, setup: Setup, duration_s: float | None = None) -> None:
    """Refuse what could not be folded."""
    if (throw_hz := switch.switch_hz) is None:
        return
    tuning = setup.tuning
    for beam in setup.station.beam:
        width_hz = beam.band_at(tuning)[1] - beam.band_at(tuning)[0]
        refuse(
            (
                beam.frequency_hz and beam.bandwidth_hz,
                f"‹switch_hz› would not move the band of the beam {beam.name}. Remove its "
                "frequency_hz, so that it follows the tuning.",
            ),
            (
                not width_hz / 9 <= abs(throw_hz) <= 0.9 * width_hz,
                f"‹switch_hz› is {throw_hz:,.10g} Hz, and the band of the beam "
                f"{beam.name} is {width_hz:,.0f} Hz wide. Give from {width_hz / 9:,.0f} to "
                f"{0.9 * width_hz:,.0f} Hz, and best a little more than the line's width.",
            ),
        )
    if duration_s is not None and duration_s < 3 * switch.switch_s:
        text = (
            f"The run would not switch there and back. Give a ‹switch_s› of at most "
            f"{duration_s / 3:.3g} s, or a longer ‹duration_s›."
        )
        raise InputError(text, code="bad_option", key="switch_s")
    make_plan(setup, replace(tuning, center_hz=tuning.center_hz + throw_hz))


class Switcher:
    """Times the stay at each tuning. The engine's thread shows it every block, with its flags."""

    def __init__(self, hop: Callable[[], Future[None]], latest: Callable[[], Tuning], live: bool):
        """`hop` asks for the other tuning, and `latest` gives the one that was last set."""
        self._hop, self._latest, self._live = hop, latest, live
        self.setting: Switch | None = None
        """None while the tuning is not switched. Any thread may set it."""
        self._tuning: Tuning | None = None
        self._asked: Future[None] | None = None
        self._dwelt_s = self._lost_s = self._total_s = 0.0
        self._switches, self._told = 0, False
        self._next: int | None = None

    def summary(self) -> dict[str, float]:
        if not (self.setting or self._total_s):
            return {}
        share = self._lost_s / self._total_s if self._total_s else 0.0
        return {"switches": self._switches, "switching_lost_share": share}

    def finish(self) -> Notice | None:
        """What the switching has cost, once."""
        if self._told or not (summary := self.summary()):
            return None
        self._told, share = True, summary["switching_lost_share"]
        text = (
            f"Switched the tuning {self._switches:,} times. Retuning and calibrating took "
            f"{share:.1%} of the time{', which a longer ‹switch_s› would lower' * (share > 0.1)}."
        )
        if self._switches < 2:
            text += " Without a switch there and back, `luneburg reduce` cannot fold the run."
        return (info if self._switches > 1 else warning)("switched", text)

    def follow(self, block: Block) -> None:
        if (setting := self.setting) is None:
            self._tuning = self._asked = self._next = None
            return
        rate_hz, usable = block.tuning.sample_rate_hz, not block.marks & _UNUSABLE
        missing, self._next = block.start - (self._next or block.start), block.stop
        self._total_s += (missing + len(block)) / rate_hz
        self._lost_s += (missing + len(block) * (not usable)) / rate_hz
        if block.tuning != self._tuning:  # by a switch, or by the user
            self._switches += self._asked is not None
            self._tuning, self._asked, self._dwelt_s = block.tuning, None, 0.0
        elif self._asked:
            if not self._asked.done() or self._latest() != block.tuning:
                return  # the radios' buffers still hold the last tuning
            self._asked, self._dwelt_s = None, 0.0  # it was refused, or undone
        self._dwelt_s += usable * len(block) / rate_hz
        if self._dwelt_s >= setting.switch_s * (1 - 1e-9):
            self._asked = self._hop()
            if not self._live:  # a stream that can wait switches at the same sample every time
                self._asked.exception()
