from dataclasses import replace

import numpy as np
import pytest

from calibration.channel import Channel
from calibration.file import Calibration
from dsp.response import response
from hardware.source import Block, Mark, Tuning
from receiver.monitor.directions import Scanner
from receiver.monitor.feeds import look_at_feeds
from receiver.monitor.history import ROWS, History
from receiver.monitor.response import Survey
from receiver.monitor.spectrum import Analyser
from receiver.monitor.tap import Tap
from receiver.observation.opening import open_station
from receiver.station.setup import load_setup
from tests.stations import scene


def survey_of(setup, steps):
    observation, tap = open_station(setup, lambda text: None), Tap()
    observation.outputs.attach(tap)
    plan = observation.plan
    survey = Survey(setup, plan.tuning.center_hz)
    for _ in range(steps):
        survey.look(setup, plan.beams[0], plan.weights[0])
        observation.step()
        survey.measure(list(tap.blocks), *tap.piece, 0)
    observation.close()
    return survey.look(setup, plan.beams[0], plan.weights[0]), plan


@pytest.mark.parametrize("preset", ["published", "hydrogen-line"])
def test_the_measured_response_lies_on_the_predicted_one(preset):
    emitter = {"azimuth_deg": -13, "sweep_to_deg": 13, "sweep_s": 1.2, "level_dbfs": 0}
    setup = load_setup(preset).with_tables(source=scene(emitter, noise_dbfs=-80))
    seen, plan = survey_of(setup, 40)
    azimuth_deg, level_db = seen.measured
    assert len(azimuth_deg) > 30
    assert (azimuth_deg.min(), azimuth_deg.max()) == pytest.approx((-12.5, 12.5), abs=1)
    truth = response(
        setup.geometry, setup.lens, plan.weights[0], azimuth_deg, setup.tuning.center_hz
    )
    assert np.median(np.abs(level_db - 20 * np.log10(np.abs(truth)))) < 0.1
    assert seen.width_deg == pytest.approx(10.4 if preset == "published" else 10, abs=0.1)


def test_the_measurement_sees_through_a_calibration_and_shows_its_absence():
    rng = np.random.default_rng(1)
    errors = {
        "delay_samples": rng.uniform(-900, 900, 273),
        "phase_deg": rng.uniform(-180, 180, 273),
    }
    emitter = {"kind": "noise", "azimuth_deg": 8, "bandwidth_hz": 2000}
    source = scene(emitter, errors={key: value.tolist() for key, value in errors.items()})
    setup = load_setup("published").with_tables(source=source)
    channels = tuple(Channel("measured", *pair) for pair in zip(*errors.values(), strict=True))
    calibrated = replace(setup, calibration=Calibration(channels, 0, 0, 1e6, 200e3))
    azimuth_deg, level_db = survey_of(calibrated, 4)[0].measured
    assert (azimuth_deg[-1], level_db[-1]) == pytest.approx((8, -11.563), abs=0.15)
    assert not np.isclose(survey_of(setup, 4)[0].measured[1], -11.563, atol=1).any()


def test_noise_alone_gives_no_measurement():
    setup = load_setup("bench").with_tables(source=scene(noise_dbfs=-40))
    assert not len(survey_of(setup, 10)[0].measured[0])


def test_history_averages_forgets_and_leaves_gaps_empty():
    history = History(1)
    history.add(0, 5, 1.0)
    history.add(10, 10.01, 10.0)
    history.add(10.01, 10.04, 50.0)
    levels_db = history.past(20.0).levels_db[:, 0]
    assert levels_db[[-70, -1]] == pytest.approx([0, 10 * np.log10(40)], abs=1e-4)
    assert np.isnan(levels_db[-59:-1]).all()
    history.add(100, 101, None)
    assert np.isnan(history.past(20.0).levels_db).all()
    assert history.past(600.0).levels_db.shape == (ROWS, 1)
    assert history.past(600.0).levels_db[-41, 0] == pytest.approx(0)


def test_the_spectrum_averages_and_holds_its_peak():
    tuning = Tuning(1e6, 256e3)
    tone = np.exp(2j * np.pi * np.arange(2560) / 8).astype(np.complex64)[None]
    analyser = Analyser(tuning, 256)
    first = analyser.look([Block(0, tone, tuning)], 0, 20.0)
    assert first.frequency_hz[first.level_db.argmax()] == 1.032e6
    for number in range(1, 101):
        later = analyser.look([Block(number * 3000, 0 * tone, tuning)], 0.005, 20.0)
        if number == 2:
            assert first.level_db.max() - later.level_db.max() == pytest.approx(4 * 4.343, abs=0.01)
    assert later.peak_db.max() == first.level_db.max()


def blocks_of(setup, steps):
    """The monitor's latest block after each step."""
    observation, tap, blocks = open_station(setup, lambda text: None), Tap(), []
    observation.outputs.attach(tap)
    for _ in range(steps):
        observation.step()
        blocks.append(tap.blocks[-1])
    observation.close()
    return blocks


def three_lenses(rate_hz, **beam):
    return load_setup("published").with_tables(
        array={"spacing_m": [150.0, 300.0], "feeds": 1},
        tuning={"center_hz": 1e6, "sample_rate_hz": rate_hz},
        beam=[beam],
        source=scene({"azimuth_deg": 4, "level_dbfs": -10}, noise_dbfs=-60),
    )


def test_the_bearing_is_that_of_the_curve_beside_it():
    emitter = {"azimuth_deg": -15, "sweep_to_deg": 15, "sweep_s": 0.2}
    setup = load_setup("bench").with_tables(source=scene(emitter, noise_dbfs=-50))
    scanner, found_deg = Scanner(setup, 5.8e9, "bartlett"), []
    for block in blocks_of(setup, 4):
        seen = scanner.look(block, setup, setup.station.beam[0], 20.0)
        found_deg.append(seen.bearings[0].azimuth_deg)
        assert found_deg[-1] == pytest.approx(seen.azimuth_deg[seen.level_db.argmax()], abs=0.2)
    assert np.diff(found_deg) == pytest.approx(4.5, abs=0.2)


def test_a_narrow_beam_has_directions_and_those_out_of_sync_are_doubted():
    setup = three_lenses(200e3, bandwidth_hz=50)
    (block,), scanner = blocks_of(setup, 1), Scanner(setup, 1e6, "bartlett")
    seen = scanner.look(block, setup, setup.station.beam[0], 20.0)
    assert seen.bearings[0].azimuth_deg == pytest.approx(4, abs=0.05)
    assert (seen.widened_hz > 50, seen.doubt) == (True, None)
    unsynced = replace(block, marks=Mark.OUT_OF_SYNC)
    assert scanner.look(unsynced, setup, setup.station.beam[0], 20.0).doubt == "out of sync"


def test_directions_tell_their_time_and_why_a_bearing_is_withheld():
    emitter = {"azimuth_deg": 72, "level_dbfs": -10}
    setup = load_setup("bench").with_tables(source=scene(emitter, noise_dbfs=-75))
    block, scanner = blocks_of(setup, 2)[-1], Scanner(setup, 5.8e9, "bartlett")
    seen = scanner.look(block, setup, setup.station.beam[0], 20.0)
    assert not seen.bearings
    assert "outside the field of view" in seen.withheld
    assert block.stop - 1024 <= seen.time_s * 2e6 <= block.stop - 512
    invalid = replace(block, marks=Mark.INVALID)
    assert "invalid" in scanner.look(invalid, setup, setup.station.beam[0], 20.0)


def test_a_further_picture_does_not_evaluate_the_scan_again(monkeypatch):
    setup, azimuths = three_lenses(200e3), []
    blocks, scanner = blocks_of(setup, 2), Scanner(setup, 1e6, "bartlett")
    scanner.look(blocks[0], setup, setup.station.beam[0], 20.0)
    voltages = type(setup.lens).voltages

    def counted(lens, geometry, azimuth_deg, frequency_hz):
        azimuths.append(len(azimuth_deg))
        return voltages(lens, geometry, azimuth_deg, frequency_hz)

    monkeypatch.setattr(type(setup.lens), "voltages", counted)
    seen = scanner.look(blocks[1], setup, setup.station.beam[0], 20.0)
    assert 0 < max(azimuths) < len(seen.azimuth_deg) / 10


def test_the_short_blocks_of_a_low_rate_still_give_measurements():
    setup = three_lenses(2000)
    for block in blocks_of(setup, 10)[::9]:
        feeds = look_at_feeds(block, setup, (), 0, real=False)
        assert np.sum(10 ** (feeds.spectrum_db / 10)) == pytest.approx(0.1, rel=0.01)
    seen, _ = survey_of(setup, 4)
    phases = 2 * np.pi * 1e6 * np.array([0, 150, 450]) * np.sin(np.radians(4)) / 299_792_458
    expected_db = 20 * np.log10(abs(np.exp(1j * phases) @ [1, 2, 1]) / 4)
    assert np.array(seen.measured)[:, -1] == pytest.approx([4, expected_db], abs=0.02)
    assert np.isfinite(seen.width_deg)


def test_real_samples_show_no_mirror_image():
    tuning = Tuning(0, 256e3)
    wave = np.cos(2 * np.pi * np.arange(2560) / 8).astype(np.complex64)[None]
    seen = Analyser(tuning, 256, real=True).look([Block(0, wave, tuning)], 0, 20.0)
    assert (seen.frequency_hz[0], seen.frequency_hz[seen.level_db.argmax()]) == (0, 32e3)
