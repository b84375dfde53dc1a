"""What `luneburg calibrate` refuses, and the files that it leaves alone."""

from pathlib import Path

import pytest

from calibration.file import save_calibration
from tests.calibration.signals import calibration_of
from tests.receiver.procedures.calibrate.bench import station


@pytest.mark.parametrize(
    "arguments",
    [
        "s.toml --out s.toml",
        "s.toml --out ./link.json",
        "s.toml --fixed-path t.csv --out t.csv",
        "s.toml --noise-path t.csv --out t.csv",
        "s.toml --verify c.svg --plot c.svg",
        "s.toml --extend c.svg --out d.json --plot c.svg",
        "--capture x.npy --plot link.png",
        "s.partial --ways 4 --restart --no-wait --out s",
        "own.toml",
    ],
)
def test_no_output_replaces_an_input(luneburg, four, arguments):
    station()
    station(name="s.partial")
    station(name="own.toml", tables={"calibration": {"file": "own.toml"}})
    Path("t.csv").write_text("channel,gain_db\n1,-2\n")
    Path("link.json").symlink_to("s.toml")
    Path("link.png").hardlink_to("x.npy")
    save_calibration(calibration_of([(0, 0, 0)] * 9), Path("c.svg"))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    done = luneburg("calibrate", *arguments.split(), "--overwrite")
    assert (done.code, done.codes[-1]) == (2, "output_is_input")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_calibration_from_other_settings_is_refused_or_warned_of(luneburg):
    station()
    luneburg("calibrate", "s.toml", "--out", "c.json")
    run = ("run", "s.toml", "--duration", 0.01, "--calibration", "c.json")
    station(noise_source=None, tables={"tuning": {"center_hz": 1.01e6, "sample_rate_hz": 200e3}})
    assert (luneburg(*run).code, "1,010,000 Hz" in luneburg(*run).err) == (0, True)
    assert luneburg("calibrate", "s.toml", "--extend", "c.json", "--overwrite").code == 2
    station(tables={"tuning": {"center_hz": 1e6, "sample_rate_hz": 100e3}})
    assert (luneburg(*run).code, "100,000" in luneburg(*run).err) == (2, True)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "STATION"),
        ("--capture x.npy --beacon 3", "needs the array"),
        ("--capture x.npy --only 0,9", "channel 9"),
        ("--capture x.npy --only 3-1", "--only"),
        ("--capture x.npy --only 2", "two or more"),
        ("--capture x.npy --reference 4", "channel 4"),
        ("--capture x.npy --samples 10", "--samples"),
        ("--capture x.npy --out x.npy --overwrite", "x.npy is an input"),
        ("--capture x.npy --out nowhere/c.json", "no such folder"),
        ("--capture x.npy --plot p.doc", ".png"),
        ("--capture x.npy --verify x.npy", "x.npy"),
        ("--capture x.npy --fixed-path none.csv", "none.csv"),
        ("published --capture x.npy", "4 channels and published has 273"),
        ("published --samples 16000000", "past the limit"),
        ("published --ways 4", "--out"),
        ("published --channels 4", "--only"),
    ],
)
def test_bad_input_is_refused(luneburg, four, arguments, words):
    done = luneburg("calibrate", *arguments.split())
    assert (done.code, done.out) == (2, "")
    assert words in done.err
