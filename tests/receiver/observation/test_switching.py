"""Runs that alternate between two tunings, from the command line to the folded line."""

from itertools import groupby, islice

import numpy as np
import pytest
from astropy.io import fits

from receiver import InputError, Receiver
from tests.skies import SITE
from tests.stations import scene, write_station

LINE = {"kind": "line", "extended": True, "temperature_k": 60, "lsrk_km_s": 0, "width_km_s": 20}
SKY = {"start_utc": "2020-03-20T08:54:00Z", "noise_dbfs": -40, "receiver_k": 100}
RUN = "--duration 1.2 --switch-every 0.2 --integrate 0.1 --bins 128 --no-iq --out night --json"


def station(beam=None, **keys):
    return write_station(
        "s.toml",
        array={"spacing_m": [2.2, 3.3], "feeds": 1},
        site=SITE,
        tuning={"center_hz": 1420.3e6, "sample_rate_hz": 1e6},
        beam=[beam or {"name": "main"}],
        source=scene(LINE, **SKY, **keys),
    )


def test_a_switched_run_keeps_the_area_through_a_rippled_passband(luneburg):
    path = station(passband={"echo_db": -12, "echo_samples": 12, "slope_db": 3})
    summary = luneburg("run", path, *RUN.split(), "--switch", "250e3").json
    assert (summary["switches"], summary["switching_lost_share"]) == (5, 0)
    rows = fits.getdata("night/main.fits")
    assert set(rows["CRVAL1"]) == {1420.3e6, 1420.55e6}
    assert np.count_nonzero(np.diff(rows["CRVAL1"])) == 5
    (beam,) = luneburg("reduce", "night", "--json").json["beams"]
    assert beam["line"]["area"] == pytest.approx(0.6 * 20 * 1.0645, rel=0.05)
    assert beam["line"]["velocity_km_s"] == pytest.approx(0, abs=0.4)


def test_each_tuning_is_calibrated_and_gets_its_full_time(luneburg):
    path = station(noise_source={"level_dbfs": -20}, errors={"phase_deg": 90})
    arguments = RUN.replace("1.2", "6").replace("0.2", "0.5").split()
    outcome = luneburg("run", path, *arguments, "--switch", "250e3")
    switches, lost = outcome.json["switches"], outcome.json["switching_lost_share"]
    assert 0 < lost < 1
    assert 0.5 * switches <= 6 * (1 - lost) <= 0.54 * (switches + 1)


@pytest.mark.parametrize(
    ("beam", "options", "key"),
    [
        (None, "--switch 0.25", "switch_hz"),
        (None, "--switch -2e6", "switch_hz"),
        (None, "--switch 250e3 --switch-every 1", "switch_s"),
        (None, "", "switch_s"),
        ({"frequency_hz": 1420.4e6, "bandwidth_hz": 2e5}, "--switch 1e5", "switch_hz"),
    ],
)
def test_what_could_not_be_folded_is_refused(luneburg, beam, options, key):
    outcome = luneburg("run", station(beam), *RUN.split(), *options.split())
    assert (outcome.code, outcome.notice("bad_option").key) == (2, key)


def tunings(blocks, count):
    """The centres that the next blocks pass through, in MHz."""
    centres = (round(block.tuning.center_hz / 1e6, 6) for _, block in islice(blocks, count))
    return [centre for centre, _ in groupby(centres)]


def until(blocks, center_hz):
    assert any(block.tuning.center_hz == center_hz for _, block in islice(blocks, 50))


def test_a_script_switches_from_the_stations_tuning_and_returns_to_it(luneburg):
    with Receiver(station()) as receiver:
        blocks = receiver.blocks()
        with pytest.raises(InputError) as refusal:
            receiver.switch(250e3, 0)
        assert refusal.value.key == "switch_s"
        receiver.switch(250e3, 0.1)
        assert tunings(blocks, 30)[:4] == [1420.3, 1420.55, 1420.3, 1420.55]
        until(blocks, 1420.3e6)
        until(blocks, 1420.55e6)
        receiver.tune(1420.2e6)
        until(blocks, 1420.2e6)
        assert tunings(blocks, 30)[:3] == [1420.2, 1420.45, 1420.2]
        until(blocks, 1420.2e6)
        until(blocks, 1420.45e6)
        receiver.switch(None)
        until(blocks, 1420.2e6)
        assert tunings(blocks, 30) == [1420.2]


def test_the_replay_of_a_switched_run_follows_it_and_cannot_be_switched(luneburg):
    with Receiver(station(), duration_s=0.4) as receiver:
        receiver.deliver("night", record=True, iq=False)
        receiver.switch(-250e3, 0.1)
        assert receiver.run()["switches"] == 3
    with Receiver.replay("night") as replay:
        with pytest.raises(InputError) as refusal:
            replay.switch(250e3)
        assert refusal.value.key == "switch_hz"
        assert tunings(replay.blocks(), None) == [1420.3, 1420.05] * 2
