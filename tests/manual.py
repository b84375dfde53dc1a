"""The station files that users are given, and a run of one through the public `Receiver`."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

from receiver import Mark, Receiver

ROOT = Path(__file__).parents[1]
PRESETS = ROOT / "receiver/station/presets"
RETUNE_HZ = 100e3


def code_blocks():
    """Every TOML block of the manual, by its page, its heading and its number on the page."""
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]:
        heading = ""
        parts = re.finditer(r"^#+ ([^\n]*)|^```(\w*)\n(.*?)^```", page.read_text(), re.M | re.S)
        for number, part in enumerate(parts):
            heading = part[1] or heading
            if part[2] == "toml":
                yield f"{page.stem}-{re.sub(r'[^0-9A-Za-z]+', '-', heading)}-{number}", part[3]


def preset_examples():
    """The station in the comments that end the presets, with each of its sources in turn."""
    comments = (PRESETS / "radios.txt").read_text()
    tables = re.findall(r"(?m)^# \[.+\n(?:# .+\n)+", comments)
    tables = [re.sub("(?m)^# ", "", table) for table in tables]
    common = "".join(table for table in tables if not table.startswith("[[source]]"))
    for number, source in enumerate(table for table in tables if table.startswith("[[source]]")):
        yield f"preset-{number}", common + source


def station_files():
    """The text of every whole station file with a source, by name."""
    blocks = [(name, text) for name, text in code_blocks() if "[array]" in text]
    presets = [(path.stem, path.read_text()) for path in sorted(PRESETS.glob("*.toml"))]
    files = (*blocks, *presets, *preset_examples())
    return {name: text for name, text in files if "source" in tomllib.loads(text)}


def ideal_level(station, feeds):
    """The amplitude of the beam when perfect radios deliver `feeds`, as (channel, sample)."""
    tuning = tomllib.loads(station.read_text())["tuning"]
    capture = station.with_name("ideal.cf32")
    feeds.T.astype("<c8").tofile(capture)
    hints = {key: tuning[key] for key in ("center_hz", "sample_rate_hz")}
    with Receiver.replay(capture, station=station, channels=len(feeds), **hints) as receiver:
        beam = [block.samples[0] for _, block in receiver.blocks() if not block.marks]
    return float(np.median(abs(np.concatenate(beam))))


def exercise(station, overflow, level, tolerance):
    """Open, calibrate, retune, overflow and close a station that has a noise switch.

    Every unflagged block of its beam must have the amplitude `level`, and after each step such
    blocks must come again. `overflow()` makes a radio lose samples.
    """
    center_hz = tomllib.loads(station.read_text())["tuning"]["center_hz"]
    with Receiver(station, duration_s=100) as receiver:
        blocks = (block for _, block in receiver.blocks())

        def receive_until(done):
            for block in blocks:
                if not block.marks:
                    error = abs(abs(block.samples[0]) - level)
                    assert np.sqrt(np.mean(error**2)) < tolerance, (block.start, level, error.max())
                if done(block):
                    return block
            pytest.fail(f"the run ended first: {receiver.summary()}")

        def calibrate():
            receive_until(lambda block: Mark.CALIBRATING in block.marks)
            first = receive_until(lambda block: not block.marks)
            return receive_until(lambda block: not block.marks and block.start > first.stop)

        assert calibrate().tuning.center_hz == pytest.approx(center_hz, abs=2)
        receiver.tune(center_hz + RETUNE_HZ)
        assert calibrate().tuning.center_hz == pytest.approx(center_hz + RETUNE_HZ, abs=2)
        lost = receiver.summary()["lost_samples"]
        overflow()
        calibrate()
        assert receiver.summary()["lost_samples"] > lost
