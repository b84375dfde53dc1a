"""Files that release 0.2.0 wrote, in the formats that were new with it. Never write them anew.

They come from a simulated station with one feed on each lens, tilted by 2°, whose channels have the
phases 0°, 40° and -70° and the gains 0, 1 and -1 dB. The survey's station has two feeds.
"""

import gzip
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from calibration.file import load_calibration, save_calibration
from calibration.survey.file import load_survey, save_survey
from dsp.manifold.response import manifold
from dsp.sky.targets import TARGETS
from hardware.captures import open_capture
from receiver import Receiver
from receiver.procedures.reduce.fringes import FringeReduction
from receiver.products.visibilities.uvh5 import read_fringes
from receiver.station.setup import load_setup, with_survey
from tests.stations import write_station

TESTS = Path(__file__).parents[1]
RECORDING = TESTS / "hardware/captures/sigmf/version1.2"
SPECTRA = TESTS / "receiver/products/spectra/sdfits-version-2.fits"


def test_calibration_3_opens_whole(tmp_path):
    path = TESTS / "calibration/version3.json"
    calibration = load_calibration(path)
    assert [each.phase_deg for each in calibration.channels] == pytest.approx([0, 40, -70], abs=0.1)
    assert [(each.channel, each.error) for each in calibration.fixed_paths] == [(1, 0.2576331)]
    save_calibration(calibration, tmp_path / "c.json")
    assert json.loads((tmp_path / "c.json").read_text()) == json.loads(path.read_text())


def test_survey_2_opens_whole_and_gives_the_lenses_that_were_surveyed(tmp_path):
    path = TESTS / "calibration/survey/survey-version-2.json"
    save_survey(load_survey(path), tmp_path / "v.json")
    assert json.loads((tmp_path / "v.json").read_text()) == json.loads(path.read_text())
    station = write_station(
        tmp_path / "s.toml",
        array={"spacing_m": [2.2, 3.3], "feed_angles_deg": [-3, 3], "feed_tilts_deg": [-1, 1]},
        lens={"model": "aperture", "diameter_m": 2.0},
        tuning={"center_hz": 1420.42e6, "sample_rate_hz": 400e3},
    )
    setup, azimuth_deg = load_setup(station), np.array([-4.0, 2.0])
    true, surveyed = (
        manifold(setup.geometry, each.lens, azimuth_deg, 1420.42e6)
        for each in (setup, with_survey(setup, path))
    )
    assert surveyed / surveyed[0, 0] == pytest.approx(true / true[0, 0], abs=0.005)


@pytest.mark.slow
def test_sigmf_1_2_opens_whole_and_replays_to_the_beam_that_it_recorded():
    with open_capture(RECORDING / "main.sigmf-meta") as beam:
        blocks = list(beam.blocks())
    assert (beam.notices, {block.gain_db for block in blocks}) == ([], {(0.0,)})
    assert blocks[-1].time_at(2399) - blocks[0].time_ns == 200 * 10**9 + 2399 * 2500
    with Receiver.replay(RECORDING / "feeds.sigmf-meta") as receiver:
        again = np.hstack([block.samples for _, block in receiver.blocks()])
    assert again == pytest.approx(np.hstack([block.iq() for block in blocks]), abs=2e-4)


def test_sdfits_2_reduces_to_its_line_and_maps_to_cube_1(luneburg, monkeypatch):
    for name in ("plot_spectrum", "plot_waterfall", "plot_drift"):
        monkeypatch.setattr(f"receiver.procedures.reduce.plots.{name}", lambda *_: None)
    for name in ("plot_image", "plot_position_velocity"):
        monkeypatch.setattr(f"receiver.procedures.map.plots.{name}", lambda *_: None)
    Path("old").mkdir()
    shutil.copy(SPECTRA, "old/main.fits")
    (beam,) = luneburg("reduce", "old", "--json").json["beams"]
    assert beam["line"]["velocity_km_s"] == pytest.approx(10, abs=0.4)
    assert beam["line"]["area"] == pytest.approx(0.6 * 10 * 1.0645, rel=0.08)

    assert luneburg("map", "old", "--channel", 5).code == 0
    for part in ("PRIMARY", "NOISE"):
        then, header = fits.getdata(
            TESTS / "receiver/procedures/map/cube-version-1.fits", part, header=True
        )
        now, today = fits.getdata("old/map/cube.fits", part, header=True)
        assert {key: today[key] for key in header} == pytest.approx(dict(header))
        assert now == pytest.approx(then, abs=0.01, nan_ok=True)


def test_uvh5_1_gives_the_baselines_from_the_suns_transit(tmp_path):
    packed = TESTS / "receiver/products/visibilities-layout-1.uvh5.gz"
    (path := tmp_path / "v.uvh5").write_bytes(gzip.decompress(packed.read_bytes()))
    fringes = read_fringes(path)
    assert (fringes.values.shape, fringes.feeds_deg.tolist()) == ((6, 3), [[0, 2]])
    assert (fringes.site.heading_deg, fringes.site.elevation_deg) == (180, 44.2)
    found_m = [each.length_m for each in FringeReduction(path, TARGETS["sun"]).baselines]
    assert found_m == pytest.approx([2.2, 5.5, 3.3], abs=0.03)
