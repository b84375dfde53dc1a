"""The report's delays, its table of cables, and the rejection that it promises with them."""

import json
from pathlib import Path

import numpy as np
import pytest

from calibration.file import load_calibration
from tests.calibration.signals import received

CENTER_HZ, RATE_HZ = 1.42e9, 2.4e6
COMMAND = ("calibrate", "--capture", "x.npy", "--center", CENTER_HZ, "--sample-rate", RATE_HZ)


@pytest.fixture(autouse=True)
def capture(luneburg):
    """Channel 1 has a metre of cable more."""
    truth = np.array([[0, 0, 0], [4.8e-9 * RATE_HZ, 0, 0], [0, 0, 0]])
    np.save("x.npy", received(np.random.default_rng(0), truth, 16_384, 40))


def test_delays_are_given_in_nanoseconds_too(luneburg):
    assert luneburg(*COMMAND, "--json").json["channels"][1]["delay_ns"] == pytest.approx(
        4.8, abs=0.1
    )
    heading, _, row = luneburg(*COMMAND).out.splitlines()[2:5]
    assert ("delay, ns" in heading, float(row.split()[4])) == (True, pytest.approx(4.8, abs=0.1))
    assert luneburg(*COMMAND[:3], "--json").json["channels"][1]["delay_ns"] is None


@pytest.mark.parametrize(
    ("heading", "rows", "step_s"),
    [
        ("delay_ns", ["10.25", "10.3", "9.87"], 1e-11),
        ("delay_ps", ["10251", "10300", "9872"], 1e-12),
        ("length_mm,velocity_factor", ["1500,0.7", "1501,0.7", "1499,0.7"], 1e-3 / 0.7 / 3e8),
    ],
)
def test_the_promise_counts_what_a_table_s_digits_leave_open(luneburg, heading, rows, step_s):
    lines = [f"channel,{heading}", *(f"{k},{row}" for k, row in enumerate(rows))]
    Path("t.csv").write_text("\n".join(lines))
    paths = ("--fixed-path", "t.csv", "--path-error", 0)
    result = luneburg(*COMMAND, *paths, "--out", "c.json", "--json").json
    # The true cables are any that round to the table.
    wrong_s = np.random.default_rng(1).uniform(-0.5, 0.5, (4000, 3)) * step_s
    left = np.abs(np.exp(2j * np.pi * CENTER_HZ * wrong_s) @ [0.25, -0.5, 0.25])
    assert result["cancellation_db"] == pytest.approx(10 * np.log10(np.mean(left**2)), abs=0.5)
    assert np.mean(20 * np.log10(left) > result["cancellation_limit_db"]) < 0.05
    assert json.loads(Path("c.json").read_text())["version"] == 3
    stored = load_calibration(Path("c.json")).fixed_paths
    assert [path.error for path in stored] == [path["error"] for path in result["fixed_paths"]]


def test_a_swept_cable_is_shown_with_its_ripple_and_the_analyser_s_error(luneburg):
    offset_hz = np.linspace(-0.4, 0.4, 81) * RATE_HZ
    ripple = 1 + 0.03 * np.exp(-2j * np.pi * offset_hz * 10 / (0.8 * RATE_HZ))
    through = 0.5 * np.exp(-2j * np.pi * (CENTER_HZ + offset_hz) * 36e-9) * ripple
    points = zip(CENTER_HZ + offset_hz, through, strict=True)
    rows = "".join(f"{hz} 0 0 {s.real} {s.imag} 0 0 0 0\n" for hz, s in points)
    Path("cable-ch1.s2p").write_text(f"# Hz S RI R 50\n{rows}")
    arguments = (*COMMAND, "--fixed-path", "cable-ch1.s2p", "--path-error", 1)
    result = luneburg(*arguments, "--json").json
    (path,) = result["fixed_paths"]
    assert (path["channel"], path["delay_ns"]) == (1, pytest.approx(36, abs=2))
    assert (path["phase_deg"], path["gain_db"]) == pytest.approx((-43.2, -6.02), abs=0.1)
    error = np.hypot(0.03, 2**0.5 * np.radians(1))
    assert result["cancellation_db"] == pytest.approx(20 * np.log10(error / 2), abs=0.3)
    assert f"{path['delay_ns']:.4f}" in luneburg(*arguments).out
