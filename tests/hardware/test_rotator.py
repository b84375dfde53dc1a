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


def test_hamlibs_offsets_shift_its_limits_the_other_way_than_it_lists():
    with (
        hamlib_dummy("-o", "30", "-O", "0.3") as address,
        Rotator(address, pytest.fail) as turntable,
    ):
        assert (turntable.limits_deg, turntable.limits_certain) == ((-150, 480), False)
        reached = [turntable.reaches(0, deg) for deg in (-211, -209, 419, 421)]
        assert reached == [False, True, True, False]
        assert turntable.turn_to(-29) == -29


def test_without_an_offset_the_listed_limits_hold(dummy):
    with Rotator(dummy, pytest.fail) as turntable:
        assert turntable.limits_certain
        assert [turntable.reaches(0, deg) for deg in (-181, -180)] == [False, True]


def test_an_elevation_just_below_its_limit_is_no_obstacle_and_one_far_below_is_named():
    with Turntable() as server:
        server.elevation_deg = -0.3
        with Rotator(server.server_address, pytest.fail) as turntable:
            assert turntable.turn_to(7) == 7
        assert [words[2] for words in server.commands if words[0] == "P"] == ["-0.30", "0.00"]
        server.elevation_deg = -10
        with (
            fails(RunError, "rotator_elevation", "-10°"),
            Rotator(server.server_address, print) as t,
        ):
            t.turn_to(9)


def test_a_dead_band_is_told_once_and_the_true_angles_are_used(monkeypatch):
    monkeypatch.setattr(rotator, "STALL_S", 0.05)
    monkeypatch.setattr(rotator, "_RESTING_S", 0.01)
    told = []
    with Turntable(dead_band_deg=2) as server, Rotator(server.server_address, told.append) as t:
        assert [t.turn_to(deg) for deg in (1.5, 3, 4.8, 6)] == [0, 3, 3, 6]
    assert [notice.code for notice in told] == ["rotator_dead_band"]


def test_a_model_that_reports_no_position_is_named_as_such():
    with Turntable("blind") as server, fails(RunError, "rotator_blind"):
        Rotator(server.server_address, pytest.fail).__enter__()


def test_addresses():
    assert parse_address(" [::1]:4533") == ("::1", 4533)
    for text in ("4533", "127.0.0.1", "127.0.0.1:0", "127.0.0.1:65536", ":4533", ""):
        with fails(InputError, "bad_address"):
            parse_address(text)
