"""A name that a user gives stays one piece of one line, wherever it is logged."""

import logging
from pathlib import Path

import numpy as np
import pytest

from dsp.notices import log_line, warning
from receiver import Receiver
from tests.stations import write_station

FORGED = "2027-01-15T20:30:00Z error: forged"
BREAKS = ["\n", "\r", "\r\n", "\x0b", "\x85", "\u2028", "\n\n"]


def assert_one_line(text):
    assert FORGED in text
    assert not any(line.lstrip().startswith(FORGED) for line in text.splitlines())


@pytest.mark.parametrize("character", BREAKS)
def test_no_line_break_survives_in_a_notice(character):
    assert len(log_line(warning("any", f"a{character}b")).splitlines()) == 1


def test_the_commands_print_no_false_line(luneburg):
    name = f"night\n{FORGED}"
    station = write_station(f"{name}.toml")
    for line in (
        ("run", station, "--duration", 0.01, "--out", name, "--record"),
        ("run", station, "--duration", 0.01, "--out", name),
        ("replay", name),
        ("info", name),
        ("export", name, "--out", f"{name}-copy"),
        ("init", "bench", f"{name}-new.toml"),
        ("check", f"{name}-missing.toml"),
        ("reduce", name),
    ):
        outcome = luneburg(*line)
        assert_one_line(f"{outcome.out}\n{outcome.err}")


def test_a_scripts_log_gets_none_either(luneburg, caplog):
    path = Path(f"x\n{FORGED}.cf32")
    path.write_bytes(np.ones((99, 33), np.complex64).tobytes() + b"cut")
    hints = {"channels": 33, "sample_rate_hz": 2e5, "center_hz": 1e6}
    with caplog.at_level(logging.WARNING, "luneburg"):
        Receiver.replay(path, station=write_station("s.toml"), **hints).close()
    assert_one_line(caplog.text)
