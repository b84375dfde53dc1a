import numpy as np
import pytest
from pydantic import ValidationError

from dsp.errors import InputError
from dsp.geometry import Geometry
from dsp.manifold.lens import ApertureLens
from dsp.manifold.response import manifold
from dsp.manifold.wave_lens import WaveLens
from hardware.simulator.errors import planted_passbands, true_lens
from hardware.simulator.scene import Scene
from hardware.simulator.source import Simulator
from hardware.source import Tuning

GEOMETRY = Geometry((0.32, 0.48), (-20.0, 0.0, 20.0))
MODEL = ApertureLens(0.3)
TUNING = Tuning(2.9e9, 2e5)
BUILT = {
    "diameter_m": 0.3,
    "permittivity_error": 0.01,
    "feed_error_deg": 0.3,
    "coupling_db": -26,
    "cable_phase_deg": 30,
}


def scene(*emitters, **keys):
    return Scene(kind="simulated", paced=False, emitter=emitters, **keys)


def stream(given, blocks=1):
    source = Simulator(given, GEOMETRY, MODEL, TUNING)
    return np.hstack([source.read().samples for _ in range(blocks)])


@pytest.mark.parametrize("array", [None, BUILT])
@pytest.mark.parametrize("distance_m", [None, 2.0])
def test_a_turning_transmitter_is_received_through_the_true_array(array, distance_m):
    given = scene({"level_dbfs": 0, "distance_m": distance_m}, array=array)
    source, lens = Simulator(given, GEOMETRY, MODEL, TUNING), true_lens(given, GEOMETRY, MODEL)
    for azimuth_deg in (14.0, -100.0):
        source.move(0, azimuth_deg)
        got = source.read().samples[:, 7]
        (expected,) = manifold(GEOMETRY, lens, np.array([azimuth_deg]), 2.9e9, distance_m or np.inf)
        common = np.exp(1j * np.angle(np.vdot(expected, got)))
        np.testing.assert_allclose(got, common * expected, atol=1e-6)


def test_building_errors_have_their_sizes_and_follow_the_seed():
    large = Geometry((1.0, 1.0), tuple(np.linspace(-60, 60, 200)))
    errors = true_lens(scene(array=BUILT | {"shells": 200}), large, MODEL).errors
    assert np.std(errors.permittivity) == pytest.approx(0.01, rel=0.1)
    assert np.std(errors.feed_deg) == pytest.approx(0.3, rel=0.1)
    assert np.abs(errors.coupling) == pytest.approx(0.0501, rel=1e-2)
    assert np.abs(errors.cable_deg).max() == pytest.approx(30, rel=0.02)
    one, same, other = (true_lens(scene(array=BUILT, seed=n), large, MODEL) for n in (1, 1, 2))
    assert one == same != other


@pytest.mark.parametrize("key", list(BUILT)[1:])
def test_each_building_error_changes_what_is_received(key):
    flawless = manifold(GEOMETRY, WaveLens(0.3), np.array([10.0]), 2.9e9)[0]
    got = stream(
        scene({"level_dbfs": 0, "azimuth_deg": 10}, array={"diameter_m": 0.3, key: BUILT[key]})
    )
    assert 3e-3 < np.abs(got[:, 0] - flawless).max() < 0.5


def test_passbands_filter_the_stream_without_seams_between_blocks():
    passband = {"cutoff_error": 0.025, "echo_db": -28, "slope_db": 3}
    cycles = np.array([-0.44, 0.013, 0.37])
    tones = [{"frequency_hz": 2.9e9 + c * 2e5, "azimuth_deg": 9} for c in cycles]
    responses = planted_passbands(scene(passband=passband), 9, cycles)
    expected = sum(stream(scene(tone), 3) * responses[:, [n]] for n, tone in enumerate(tones))
    assert np.abs(stream(scene(*tones, passband=passband), 3) - expected).max() < 2e-6


def test_each_part_of_a_passband_has_its_size():
    def level_db(cycles, **keys):
        return 20 * np.log10(np.abs(planted_passbands(scene(passband=keys), 300, np.array(cycles))))

    assert level_db([-0.5, 0.25], slope_db=4)[7] == pytest.approx([-2, 1])
    assert level_db([0, 0.45, 0.9], cutoff_error=0)[7] == pytest.approx([0, -3.01, -30.1], abs=0.01)
    assert np.ptp(level_db([4.5], cutoff_error=0.025)) == pytest.approx(2.17, abs=0.05)
    assert level_db([0.1], echo_db=-20).max() == pytest.approx(0.828, abs=0.01)


def test_a_transmitter_fades_bursts_and_can_be_changed():
    level = np.abs(stream(scene({"level_dbfs": 0, "fade_db": 12, "fade_s": 0.02}))[4])
    assert 20 * np.log10(level[[0, 1000, 2000, 4000]]) == pytest.approx([0, -6, -12, 0], abs=1e-3)
    bursts = {"level_dbfs": 0, "burst_s": 1e-3, "burst_every_s": 0.02}
    power = np.abs(stream(scene(bursts, errors={"delay_samples": [0] * 7 + [30, 0]}), 2)) ** 2
    assert power[4, :8000].sum() == pytest.approx(400, abs=0.01)
    assert power[[4, 7, 7], [5900, 5900, 5930]] == pytest.approx([0.5, 0, 0.5], abs=1e-4)

    source = Simulator(scene({}), GEOMETRY, MODEL, TUNING)
    source.change(0, level_dbfs=-40)
    assert np.abs(source.read().samples[4]) == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("emitter", "keys", "cause"),
    [
        ({"distance_m": 0.7}, {"array": BUILT}, "among the lenses.* above 0.78"),
        ({}, {"array": {"diameter_m": 0.4}}, "would overlap"),
        ({"fade_db": 3}, {}, "go together"),
        ({"burst_s": 2, "burst_every_s": 1}, {}, "would overlap"),
    ],
)
def test_refusals(emitter, keys, cause):
    with pytest.raises((InputError, ValidationError), match=cause):
        Simulator(scene(emitter, **keys), GEOMETRY, MODEL, TUNING)
