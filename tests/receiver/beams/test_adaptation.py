import threading
from dataclasses import replace

import numpy as np
import pytest

import receiver.beams.adaptation
from hardware.source import Block, Mark
from receiver.beams.plan import make_plan
from receiver.beams.steering import BackgroundSteering
from receiver.station.setup import load_setup
from tests.dsp.scenes import HYDROGEN_HZ, noise, received, steering_vector
from tests.receiver.lens_stations import ADAPTIVE, hydrogen, write_calibration, write_capture
from tests.stations import read_beam, scene
from tests.waiting import wait_until

INTERFERER = {"kind": "noise", "azimuth_deg": 12, "level_dbfs": -20}
TONE_HZ = 125e3


def best_sinr_db(snr_db, azimuth_deg=0):
    wanted, interferer = (
        10 ** (snr_db / 20) * steering_vector(azimuth_deg),
        100 * steering_vector(12),
    )
    rest = np.eye(45) + np.outer(interferer, interferer.conj())
    return 10 * np.log10(np.vdot(wanted, np.linalg.solve(rest, wanted)).real)


def tone_and_rest_db(samples, cycles):
    tone = np.exp(2j * np.pi * cycles * np.arange(len(samples)))
    amplitude = np.vdot(tone, samples) / len(samples)
    return 20 * np.log10(abs(amplitude)), 10 * np.log10(np.var(samples - amplitude * tone))


@pytest.mark.parametrize("off_deg", [0, 0.7])
def test_replay_comes_within_2_db_of_the_best_sinr(luneburg, off_deg):
    rng, n = np.random.default_rng(1), np.arange(30_000)
    iq = noise(rng, 45, len(n))
    iq += np.outer(
        steering_vector(off_deg, HYDROGEN_HZ + TONE_HZ), np.exp(2j * np.pi * TONE_HZ / 1e6 * n)
    )
    # A band of noise, with the wave of each of its frequencies.
    cycles = np.fft.fftfreq(len(n))
    spectrum = noise(rng, len(n)) * (np.abs(cycles) < 0.35) * 100 / np.sqrt(0.7)
    low, high = (steering_vector(12, HYDROGEN_HZ + hz) for hz in (-5e5, 5e5))
    waves = steering_vector(12)[:, None] + np.outer(high - low, cycles)
    iq += np.fft.ifft(waves * spectrum, norm="ortho")
    outcome = luneburg("replay", write_capture(iq), "--station", hydrogen(ADAPTIVE), "--out", "o")
    assert outcome.code == 0, outcome.err
    tone_db, rest_db = tone_and_rest_db(read_beam("o/main")[0][4200:-100], TONE_HZ / 1e6)
    assert tone_db == pytest.approx(0, abs=0.3)
    assert tone_db - rest_db > best_sinr_db(0, off_deg) - 2


@pytest.mark.parametrize("bandwidth_hz", [None, 2e5])
def test_calibrated_run_nulls_the_interferer_and_its_replay_repeats_it(luneburg, bandwidth_hz):
    errors = np.random.default_rng(2).uniform(-1, 1, (3, 45)) * [[20], [180], [2]]
    planted = dict(zip(("delay_samples", "phase_deg", "gain_db"), errors.tolist(), strict=True))
    source = scene({"level_dbfs": -55}, INTERFERER, noise_dbfs=-60, errors=planted)
    beam = ADAPTIVE | {"adapt_s": 0.01} | ({"bandwidth_hz": bandwidth_hz} if bandwidth_hz else {})
    options = "--calibration", write_calibration(*errors), "--record", "--out", "live"
    assert luneburg("run", hydrogen(beam, source=source), "--duration", 0.06, *options).code == 0
    live, metadata = read_beam("live/main")
    tone_db, rest_db = tone_and_rest_db(live[len(live) // 2 : -100], 0)
    share_db = 10 * np.log10(metadata["global"]["core:sample_rate"] / 1e6)
    assert tone_db == pytest.approx(-55, abs=0.3)
    assert tone_db - rest_db > best_sinr_db(5) - share_db - 2
    assert luneburg("replay", "live/feeds.sigmf-meta", "--out", "again").code == 0
    np.testing.assert_allclose(read_beam("again/main")[0], live, atol=1e-6)


@pytest.fixture
def setup(tmp_path):
    return load_setup(hydrogen(ADAPTIVE | {"adapt_s": 0.008}, path=tmp_path / "s.toml"))


@pytest.fixture
def stream(setup):
    return Block(1000, received(np.random.default_rng(3), [(12, 40)], 30_000), setup.tuning)


def updates(setup, blocks, steering=None):
    """Each sample at which the adapted weights change, with the new ones."""
    steering, found, last = steering or BackgroundSteering(live=False), {}, None
    prepared = make_plan(setup, blocks[0].tuning)
    for block in blocks:
        for part, plan in steering.split(block, prepared):
            if plan.weights[0] is not last and not plan.flags[0]:
                found[part.start] = plan.weights[0].weight
            last = plan.weights[0]
    return found


def cut(block, size):
    return [block.cut(start, start + size) for start in range(block.start, block.stop, size)]


def test_updates_do_not_depend_on_the_blocks(setup, stream):
    whole = updates(setup, [stream])
    assert list(whole) == [5096, 17384, 25576]
    for size in (321, 4096):
        np.testing.assert_equal(updates(setup, cut(stream, size)), whole)


def test_marked_samples_and_gaps_are_not_learnt_from(setup, stream):
    spoilt = replace(stream.cut(2000, 3000), marks=Mark.CALIBRATING)
    blocks = [stream.cut(0, 2000), spoilt, stream.cut(3000, 6000), stream.cut(6001, 14000)]
    assert list(updates(setup, blocks)) == [1000 + 3 * 4096]


def test_steering_and_retuning_start_afresh_but_another_beam_does_not(setup, stream):
    adaptation, (own,) = BackgroundSteering(live=False), setup.station.to_dict()["beam"]
    assert list(updates(setup, [stream.cut(0, 6000)], adaptation)) == [5096]
    more = setup.with_tables(beam=[own, {"name": "other"}])
    assert list(updates(more, [stream.cut(6000, 7000)], adaptation)) == [6000]
    steered = setup.with_tables(beam=[own | {"steer_deg": 3}])
    assert list(updates(steered, [stream.cut(7000, 12000)], adaptation)) == [7000 + 4096]
    retuned = replace(stream.cut(12000, 17000), tuning=replace(setup.tuning, center_hz=1.4e9))
    assert list(updates(steered, [retuned], adaptation)) == [12000 + 4096]


def test_a_live_stream_does_not_wait_for_the_weights(setup, stream, monkeypatch):
    release, compute = threading.Event(), receiver.beams.adaptation.adaptive_weights

    def held(*arguments):
        assert release.wait(30)
        return compute(*arguments)

    monkeypatch.setattr(receiver.beams.adaptation, "adaptive_weights", held)
    adaptation = BackgroundSteering(live=True)
    assert updates(setup, cut(stream.cut(0, 30_000), 1000), adaptation) == {}
    release.set()
    wait_until(lambda: updates(setup, [stream.cut(30_000, 30_001)], adaptation))
    adaptation.close()
