from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from calibration.channel import Channel
from calibration.file import Calibration
from dsp.manifold.response import response
from hardware.source import Block, Mark, Tuning
from receiver.observation.commands import SetBeam
from receiver.observation.observation import open_station
from receiver.server.messages import ROWS, Power, UpdateRequest
from receiver.server.sampler import Sampler
from receiver.station.lens import load_lens
from receiver.station.setup import load_setup
from receiver.window.monitor.analysis import Analysis, Choices
from receiver.window.monitor.directions import Scanner
from receiver.window.monitor.feeds import look_at_feeds
from receiver.window.monitor.history import History
from receiver.window.monitor.spectrum import SpectrumAnalyser
from tests.stations import scene

REQUEST = UpdateRequest(None, 20_000, state=False, excerpt=True, channel=0, frames_per_s=0)


def views_of(setup, steps):
    """What the window is sent after each step."""
    with closing(open_station(setup, lambda text: None)) as observation:
        sampler = Sampler(observation)
        return [observation.step() and sampler.view(REQUEST) for _ in range(steps)]


def analysed(views):
    analysis = Analysis(0)
    for view in views:
        analysis.look(view, Choices(), slow=False)
    return analysis


def response_of(setup, steps):
    analysis = analysed(views_of(setup, steps))
    return analysis.response, analysis.view


@pytest.mark.parametrize("preset", ["published", "hydrogen-line"])
def test_the_measured_response_lies_on_the_predicted_one(preset):
    emitter = {"azimuth_deg": -13, "sweep_to_deg": 13, "sweep_s": 0.36, "level_dbfs": 0}
    setup = load_setup(preset).with_tables(source=scene(emitter, noise_dbfs=-80))
    seen, view = response_of(setup, 12)
    azimuth_deg, level_db = seen.measured
    assert len(azimuth_deg) >= 10
    assert np.ptp(azimuth_deg) > 20
    truth = response(setup.geometry, setup.lens, view.weights, azimuth_deg, setup.tuning.center_hz)
    assert np.median(np.abs(level_db - 20 * np.log10(np.abs(truth)))) < 0.1
    assert seen.figures.width_deg == pytest.approx(10.4 if preset == "published" else 10, abs=0.1)


def small(**tables):
    array = {"spacing_m": [150.0, 300.0], "feeds": 11, "span_deg": [-20, 20]}
    return load_setup("published").with_tables(**{"array": array} | tables)


@pytest.mark.parametrize("offset_samples", [0, -9000, 9000])
def test_the_measurement_sees_through_a_calibration(offset_samples):
    """The long offsets are those of radios that started apart."""
    rng = np.random.default_rng(1)
    errors = {
        "delay_samples": rng.uniform(-900, 900, 33) + offset_samples * (np.arange(33) >= 22),
        "phase_deg": rng.uniform(-180, 180, 33),
    }
    emitter = {"kind": "noise", "azimuth_deg": 8, "bandwidth_hz": 2000}
    setup = small(source=scene(emitter, errors={k: v.tolist() for k, v in errors.items()}))
    channels = tuple(Channel("measured", *pair) for pair in zip(*errors.values(), strict=True))
    calibrated = replace(setup, calibration=Calibration(channels, 0, 0, 1e6, 200e3))
    azimuth_deg, level_db = response_of(calibrated, 8)[0].measured
    assert (azimuth_deg[-1], level_db[-1]) == pytest.approx((8, -11.563), abs=0.15)


def test_an_error_that_no_calibration_knows_moves_the_points_off_the_curve():
    phase_deg = [0.0] * 11 + [25.0] * 11 + [0.0] * 11
    source = scene({"azimuth_deg": 8}, errors={"phase_deg": phase_deg})
    seen, _ = response_of(small(source=source), 3)
    azimuth_deg, level_db = seen.measured
    assert len(azimuth_deg)
    assert np.abs(level_db - np.interp(azimuth_deg, seen.azimuth_deg, seen.predicted_db)).min() > 1


def test_the_measurement_applies_the_equalisers():
    """A delay of one sample, which the calibration undoes with a filter."""
    errors = {"delay_samples": [0.0] * 22 + [1.0] * 11}
    emitter = {"azimuth_deg": 0, "frequency_hz": 1.05e6}
    setup = small(source=scene(emitter, errors=errors), beam=[{"frequency_hz": 1.05e6}])
    advance = replace(Channel("measured"), equaliser=((1.0, 0.0), (0.0, 0.0), (0.0, 0.0)))
    channels = (Channel("measured"),) * 22 + (advance,) * 11
    calibrated = replace(setup, calibration=Calibration(channels, 0, 0, 1e6, 200e3))
    assert np.ravel(response_of(calibrated, 3)[0].measured) == pytest.approx([0, 0], abs=0.1)


def test_the_wave_model_is_evaluated_once_and_its_points_lie_on_the_curve(monkeypatch):
    lens, source = {"model": "wave", "diameter_m": 0.15}, scene({"azimuth_deg": 9})
    setup = load_setup("bench").with_tables(lens=lens, source=source, beam=[{"hpbw_deg": 30}])
    setup = replace(setup, lens=load_lens(setup.station.lens, setup.geometry))
    first, *views = views_of(setup, 3)
    analysis = analysed([first])
    monkeypatch.delattr(type(setup.lens), "voltages")
    for view in views:
        analysis.look(view, Choices(), slow=True)
    seen = analysis.response
    level_db = np.interp(9, seen.azimuth_deg, seen.predicted_db)
    assert np.ravel(seen.measured) == pytest.approx([9, level_db], abs=0.06)


def test_the_tap_holds_little_while_nobody_asks_and_the_power_counts_every_sample():
    pulse = {"kind": "pulse", "level_dbfs": 0, "period_s": 0.1, "width_s": 0.01}
    with closing(open_station(small(source=scene(pulse)), lambda text: None, 1.0)) as observation:
        sampler = Sampler(observation)
        observation.run()
    tap, view = sampler.tap, sampler.view(REQUEST)
    assert len(tap.blocks) + len(tap.pieces) <= 7
    assert sum(len(kept.block) for kept in tap.beam_blocks) < 80_000
    assert sum(map(len, view.blocks)) == 20_000
    energy = sum((p.power or 0) * (p.stop_s - p.start_s) for p in view.powers)
    assert energy == pytest.approx(0.1, rel=0.1)
    again = sampler.view(REQUEST)
    assert (again.blocks, again.probe, again.excerpt) == ([], None, None)


def test_steering_begins_the_average_anew_and_a_reference_divides_it():
    setup, analysis = small(source=scene({"azimuth_deg": 8, "level_dbfs": 0})), Analysis(0)
    with closing(open_station(setup, lambda text: None)) as observation:
        sampler = Sampler(observation)

        def centre_db(**choices):
            for _ in range(3):
                observation.step()
                analysis.look(sampler.view(REQUEST), Choices(average_s=300, **choices), slow=True)
            return analysis.spectrum.level_db[512]

        centre_db()
        assert centre_db(reference=True) == pytest.approx(0, abs=0.01)
        observation.controller.execute(SetBeam("main", {"steer_deg": 8}))
        assert centre_db(reference=True) == pytest.approx(11.563, abs=0.05)
    assert analysis.spectrum.relative


def test_powers_are_not_merged_across_the_flagged_samples_of_a_seek():
    with closing(open_station(small(), lambda text: None)) as observation:
        sampler = Sampler(observation)
        for n, power in enumerate([1.0, 3.0, None, 7.0]):
            sampler.tap.powers.append(Power("main", n / 64, (n + 1) / 64, power))
        assert [each.power for each in sampler.view(REQUEST).powers] == [2.0, None, 7.0]


def test_channels_without_a_radio_are_not_dead():
    setup = small(source=scene({}, noise_dbfs=-60, errors={"dead": [3, 5]}))
    excerpt = replace(views_of(setup, 1)[0].excerpt, unconnected=(3,))
    feeds = look_at_feeds(excerpt, setup, real=False)
    assert (feeds.unconnected, feeds.dead, feeds.uncalibrated) == ((3,), (5,), None)


def test_noise_alone_gives_no_measurement():
    setup = load_setup("bench").with_tables(source=scene(noise_dbfs=-40))
    views = views_of(setup, 10)
    assert all(view.probe is not None for view in views)
    assert not len(analysed(views).response.measured[0])


def test_history_averages_forgets_and_leaves_gaps_empty():
    history = History(1)
    history.add(0, 5, 1.0)
    history.add(10, 10.01, 10.0)
    history.add(10.01, 10.04, 50.0)
    levels_db = history.levels(20.0).levels_db[:, 0]
    assert levels_db[[-70, -1]] == pytest.approx([0, 10 * np.log10(40)], abs=1e-4)
    assert np.isnan(levels_db[-59:-1]).all()
    history.add(100, 101, None)
    assert np.isnan(history.levels(20.0).levels_db).all()
    assert history.levels(600.0).levels_db.shape == (ROWS, 1)
    assert history.levels(600.0).levels_db[-41, 0] == pytest.approx(0)


def test_the_spectrum_averages_and_holds_its_peak():
    tuning = Tuning(1e6, 256e3)
    tone = np.exp(2j * np.pi * np.arange(2560) / 8).astype(np.complex64)[None]
    analyser = SpectrumAnalyser(tuning, 256)
    analyser.look([Block(0, tone, tuning)], 0, 0)
    first = analyser.latest
    assert first.frequency_hz[first.level_db.argmax()] == 1.032e6
    for number in range(1, 5):
        analyser.look([Block(number * 3000, 0 * tone, tuning)], 0, 0.005)
        later = analyser.latest
        if number == 2:
            assert first.level_db.max() - later.level_db.max() == pytest.approx(4 * 4.343, abs=0.01)
    assert later.peak_db.max() == first.level_db.max()


def blocks_of(setup, steps):
    return [view.excerpt.block for view in views_of(setup, steps)]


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
    scanner, found_deg = Scanner(setup.geometry, setup.lens, 5.8e9, "bartlett"), []
    for block in blocks_of(setup, 4):
        seen = scanner.look(block, setup, setup.station.beam[0], 20.0)
        found_deg.append(seen.bearings[0].azimuth_deg)
        assert found_deg[-1] == pytest.approx(seen.azimuth_deg[seen.level_db.argmax()], abs=0.2)
    assert np.diff(found_deg) == pytest.approx(4.5, abs=0.2)


def test_a_narrow_beam_has_directions_and_those_out_of_sync_are_doubted():
    setup = three_lenses(200e3, bandwidth_hz=50)
    (block,), scanner = blocks_of(setup, 1), Scanner(setup.geometry, setup.lens, 1e6, "bartlett")
    seen = scanner.look(block, setup, setup.station.beam[0], 20.0)
    assert seen.bearings[0].azimuth_deg == pytest.approx(4, abs=0.05)
    assert (seen.widened_hz > 50, seen.doubt) == (True, None)
    unsynced = replace(block, marks=Mark.OUT_OF_SYNC)
    assert scanner.look(unsynced, setup, setup.station.beam[0], 20.0).doubt == "out of sync"


def test_directions_tell_their_time_and_why_a_bearing_is_withheld():
    emitter = {"azimuth_deg": 72, "level_dbfs": -10}
    setup = load_setup("bench").with_tables(source=scene(emitter, noise_dbfs=-75))
    block, scanner = blocks_of(setup, 2)[-1], Scanner(setup.geometry, setup.lens, 5.8e9, "bartlett")
    seen = scanner.look(block, setup, setup.station.beam[0], 20.0)
    assert not seen.bearings
    assert "outside the field of view" in seen.withheld
    assert block.stop - 1024 <= seen.time_s * 2e6 <= block.stop - 512
    invalid = replace(block, marks=Mark.INVALID)
    assert scanner.look(invalid, setup, setup.station.beam[0], 20.0).code == "invalid_samples"


def test_a_further_picture_does_not_evaluate_the_scan_again(monkeypatch):
    setup, azimuths = three_lenses(200e3), []
    blocks, scanner = blocks_of(setup, 2), Scanner(setup.geometry, setup.lens, 1e6, "bartlett")
    scanner.look(blocks[0], setup, setup.station.beam[0], 20.0)
    voltages = type(setup.lens).voltages

    def counted(lens, geometry, azimuth_deg, *more):
        azimuths.append(len(azimuth_deg))
        return voltages(lens, geometry, azimuth_deg, *more)

    monkeypatch.setattr(type(setup.lens), "voltages", counted)
    seen = scanner.look(blocks[1], setup, setup.station.beam[0], 20.0)
    assert 0 < max(azimuths) < len(seen.azimuth_deg) / 10


def test_the_short_blocks_of_a_low_rate_still_give_measurements():
    setup = three_lenses(2000)
    for view in views_of(setup, 10)[::9]:
        feeds = look_at_feeds(view.excerpt, setup, real=False)
        assert np.sum(10 ** (feeds.spectrum_db / 10)) == pytest.approx(0.1, rel=0.01)
    seen, _ = response_of(setup, 4)
    phases = 2 * np.pi * 1e6 * np.array([0, 150, 450]) * np.sin(np.radians(4)) / 299_792_458
    expected_db = 20 * np.log10(abs(np.exp(1j * phases) @ [1, 2, 1]) / 4)
    assert np.array(seen.measured)[:, -1] == pytest.approx([4, expected_db], abs=0.02)
    assert np.isfinite(seen.figures.width_deg)


def test_real_samples_show_no_mirror_image():
    tuning = Tuning(0, 256e3)
    wave = np.cos(2 * np.pi * np.arange(2560) / 8).astype(np.complex64)[None]
    analyser = SpectrumAnalyser(tuning, 256, real=True)
    analyser.look([Block(0, wave, tuning)], 0, 0)
    seen = analyser.latest
    assert (seen.frequency_hz[0], seen.frequency_hz[seen.level_db.argmax()]) == (0, 32e3)
