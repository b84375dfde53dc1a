import csv
import errno
import tempfile
from pathlib import Path

import pytest

import receiver.products.spectra.product
from receiver import Receiver, RunError
from tests.stations import read_beam, write_station


def test_a_band_that_is_changed_before_the_first_block_is_that_of_the_files(luneburg):
    with Receiver(write_station("s.toml"), duration_s=0.2) as rx:
        rx.deliver("out", integrate_s=0.1, bins=16)
        rx.set_beam("main", bandwidth_hz=1e4)
        files = rx.run()["files"]
    rows = csv.DictReader(Path("out/main.power.csv").read_text().splitlines())
    assert [float(row["length_s"]) for row in rows] == [0.1, 0.1]
    assert sorted(files) == sorted(map(str, Path("out").glob("main.*")))


def test_a_beams_recording_does_not_note_the_settings_of_its_successor(luneburg):
    with Receiver(write_station("s.toml"), duration_s=0.2) as rx:
        rx.deliver("out")
        next(rx.blocks())
        rx.set_beam("main", bandwidth_hz=1e4)
        rx.run()
    assert "bandwidth_hz" not in Path("out/main.sigmf-meta").read_text()
    assert "bandwidth_hz" in Path("out/main (2).sigmf-meta").read_text()


def test_a_full_disk_as_a_beam_begins_leaves_the_others_running(luneburg, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    with Receiver(write_station("s.toml"), duration_s=0.2) as rx:
        rx.deliver("out", integrate_s=0.1, bins=16)
        monkeypatch.setattr(tempfile, "TemporaryFile", full)
        monkeypatch.setattr(receiver.products.spectra.product, "SpectraFiles", full)
        rx.set_beam("late")
        with pytest.raises(RunError, match=r"late is not being written.*No space left"):
            rx.run()
    assert len(read_beam("out/main")[0]) == 40_000
