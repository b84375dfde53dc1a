import socket
import time

import pytest

from dsp.errors import InputError, RunError
from hardware import rotator
from hardware.rotator import Rotator, parse_address
from tests.hardware.radios.streams import fails
from tests.standins.rotctld import Turntable, hamlib_dummy


@pytest.fixture(scope="module")
def dummy():
    with hamlib_dummy() as address:
        yield address


def test_it_turns_hamlibs_dummy_and_waits_for_it(dummy):
    with Rotator(dummy, pytest.fail) as turntable:
        assert turntable.limits_deg == (-180, 450)
        target_deg = round(turntable.position_deg()) - 1.25
        assert turntable.turn_to(target_deg) == target_deg == turntable.position_deg()
        with fails(RunError, "rotator_refuses", "500°"):
            turntable.turn_to(500)


def test_an_interruption_stops_hamlibs_dummy_on_its_way(dummy, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(rotator.time, "sleep", interrupt)
        with pytest.raises(KeyboardInterrupt), Rotator(dummy, pytest.fail) as turntable:
            turntable.turn_to(400)
    with Rotator(dummy, pytest.fail) as turntable:
        stopped_deg = turntable.position_deg()
        time.sleep(0.1)  # left alone, it would turn by 0.6° at least
        assert turntable.position_deg() == stopped_deg < 399


@pytest.mark.parametrize(
    ("fault", "code", "value"),
    [("stall", "rotator_stalled", " 5° .* 20°"), ("disconnect", "rotator_lost", None)],
)
def test_a_failing_turntable_is_told_and_stopped(fault, code, value, monkeypatch):
    monkeypatch.setattr(rotator, "STALL_S", 0.05)
    with Turntable(fault, moves=1) as server:
        with fails(RunError, code, value), Rotator(server.server_address, pytest.fail) as t:
            t.turn_to(t.turn_to(5) + 15)
        assert server.commands[-1] == ["S"]
        assert [words[2] for words in server.commands if words[0] == "P"] == ["12.00"] * 2


def test_a_turntable_that_cannot_be_stopped_is_told():
    warnings = []
    with Turntable() as server, Rotator(server.server_address, warnings.append):
        server.answer = lambda words: None
    assert [each.code for each in warnings] == ["rotator_not_stopped"]


def test_a_port_without_rotctld_is_told():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with fails(RunError, "rotator_unreachable"), Rotator(unused.getsockname(), print):
            pass


def test_addresses():
    assert parse_address(" [::1]:4533") == ("::1", 4533)
    for text in ("4533", "127.0.0.1", "127.0.0.1:0", "127.0.0.1:65536", ":4533", ""):
        with fails(InputError, "bad_address"):
            parse_address(text)
