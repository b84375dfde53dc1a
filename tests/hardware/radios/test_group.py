"""The decisions of the time scale, with radios whose clocks misbehave in ways that take seconds."""

import time
from types import SimpleNamespace

import pytest

from dsp.errors import RunError
from hardware.radios.group import Clocks
from tests.hardware.radios.streams import fails

SECOND_NS = 10**9
NO_WAITING = SimpleNamespace(wait=lambda seconds: None)


class Clock:
    """Stands for a RadioProcess. A pulse comes 0.3 s after each second of `time.monotonic`."""

    def __init__(self, name, *, pps=True, error_ns=0, late_ns=()):
        self.late_ns = iter(late_ns)
        self.name, self.error_ns, self.offset_ns = name, error_ns, 0
        self.description = SimpleNamespace(pps=pps, has_clock=True)
        self.pulse_ns = time.monotonic_ns() // SECOND_NS * SECOND_NS + 300_000_000

    def ask(self, name, value=None):
        if name == "set_clock":
            self.offset_ns = value + self.error_ns
        if name == "set_clock_at_pulse":
            self.set_to_ns = value
            self.offset_ns = value - self.pulse_ns - SECOND_NS + self.error_ns
        seen_ns = self.pulse_ns + (next(self.late_ns, 0) if name == "await_pulse" else 0)
        self.result = {"await_pulse": seen_ns, "clock_offset": (self.offset_ns, 0)}.get(name)

    def answer(self, timeout_s):
        return self.result

    def call(self, name):
        self.ask(name)
        return self.result


@pytest.mark.parametrize(
    ("computer_ns", "named_ns"), [(670_000_000, 0), (123_000_000, 420_000_000)]
)
def test_a_pulse_near_a_whole_second_marks_it(computer_ns, named_ns):
    clocks, radio = Clocks(NO_WAITING), Clock("a")
    clocks.offset_ns = 1000 * SECOND_NS + computer_ns
    assert clocks.synchronise([radio]) == [0]
    assert radio.set_to_ns % SECOND_NS == named_ns


def test_pulses_that_a_busy_computer_sees_late_do_not_move_the_time_scale():
    clocks, radio = Clocks(NO_WAITING), Clock("a", late_ns=(0, 700_000_000, 300_000_000))
    clocks.synchronise([radio])
    first_ns = radio.offset_ns
    clocks.synchronise([radio])
    assert radio.offset_ns == first_ns


def test_a_clock_that_took_another_pulse_is_named():
    radios = [Clock("a"), Clock("b"), Clock("c", error_ns=SECOND_NS)]
    radios[1].pulse_ns = radios[2].pulse_ns = radios[0].pulse_ns
    with fails(RunError, "pulse_not_shared", "^c: "):
        Clocks(NO_WAITING).synchronise(radios)


def test_a_clock_that_cannot_be_set_keeps_its_offset():
    radios = [Clock("a", pps=False, error_ns=10**6), Clock("b", pps=False, error_ns=-(10**12))]
    assert Clocks(NO_WAITING).synchronise(radios) == [0, -(10**12)]
