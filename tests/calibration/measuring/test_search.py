"""Radios that started up to a second apart. The benchmark has them at 2.4 MS/s."""

import numpy as np
import pytest

from calibration.measuring.calibrator import Calibrator
from calibration.measuring.collect import ChannelSpan, Collector
from calibration.settings import CalibrationSettings
from dsp.errors import RunError
from hardware.source import Block, Mark, Tuning
from receiver.procedures.calibrate.measuring import LiveAcquisition
from tests.calibration.measuring.rig import Rig
from tests.calibration.measuring.test_sync import outcome_of
from tests.calibration.staggered import StaggeredRadios

RATE_HZ = 100_000
DELAYS = [0, 60_000, -40_000, 17, 60_003]


def measured(radios, **keys):
    with LiveAcquisition(radios) as acquisition:
        calibrator = Calibrator(acquisition, CalibrationSettings(samples=4096, **keys))
        return calibrator.measure(range(radios.info.channels))


def assert_found(channels, delays):
    assert [c.delay_samples for c in channels] == pytest.approx(delays, abs=0.01)
    turned = np.exp(1j * np.radians([c.phase_deg for c in channels]))
    assert turned == pytest.approx(np.exp(1j * np.arange(len(delays))), abs=np.radians(0.5))


@pytest.mark.parametrize(
    "delays",
    [DELAYS, [0, -100_000, -50_000], [0, 100_000], [0, 1500, -1900], [0, 2200, 2900, 3700, -2800]],
)
def test_the_search_widens_until_it_finds_every_radio(delays):
    radios = StaggeredRadios(delays, RATE_HZ)
    found = measured(radios)
    assert_found(found.channels, delays)
    assert (found.samples, radios.on) == (4096, False)


def test_a_running_receiver_searches_once_and_again_after_a_restart():
    radios = StaggeredRadios(DELAYS, RATE_HZ)
    calibrator = Rig(radios, CalibrationSettings(samples=4096), None)
    try:
        assert_found(outcome_of(calibrator, radios).calibration.channels, DELAYS)
        radios.switched.clear()
        calibrator.sync.request()
        assert_found(outcome_of(calibrator, radios).calibration.channels, DELAYS)
        assert len(radios.switched) == 2
        radios.delays, radios.epoch = np.array([90_000, 0, 5, 30_000, 90_000]), 1
        outcome = outcome_of(calibrator, radios)
        assert_found(outcome.calibration.channels, radios.delays - 90_000)
        assert outcome.conditions.epoch == 1
    finally:
        calibrator.sync.close()


def test_a_dead_reference_does_not_hide_the_others():
    radios = StaggeredRadios([0, 0, 70_000], RATE_HZ)
    radios.factors[0] = 0
    found = measured(radios)
    assert found.channels[2].delay_samples == pytest.approx(70_000, abs=0.01)
    assert found.channels[0].cause == "not_found_weak"


def test_a_radio_beyond_the_search_is_not_blamed_on_its_cable():
    delays = [0, 3, 200_000]
    (cause,) = measured(StaggeredRadios(delays, RATE_HZ)).causes
    assert (cause.code, cause.channels) == ("not_found_strong", (2,))
    assert "±110,000" in cause
    assert "‹max_delay_samples›" in cause
    found = measured(StaggeredRadios(delays, RATE_HZ), max_delay_samples=210_000)
    assert_found(found.channels, delays)


@pytest.mark.parametrize("delay", [5, 80_000])
def test_a_radio_on_a_clock_of_its_own_is_named(delay):
    radios = StaggeredRadios([0, 3, delay], RATE_HZ)
    radios.cycles[2] = 0.004
    (cause,) = measured(radios).causes
    assert (cause.code, cause.channels) == ("off_frequency", (2,))


def test_a_noise_source_that_stays_off_is_named():
    radios = StaggeredRadios([0, 0, 0], RATE_HZ)
    radios.factors[:] = 0
    (cause,) = measured(radios).causes
    assert (cause.code, cause.channels) == ("nothing_found", (0, 1, 2))


def test_radios_that_restart_during_the_search_are_named():
    class Restarting(StaggeredRadios):
        def switch_noise(self, on):
            super().switch_noise(on)
            self.epoch, self.delays = self.epoch + on, self.delays[::-1] if on else self.delays

    with pytest.raises(RunError) as failed:
        measured(Restarting([0, 9000], 20_000))
    assert failed.value.code == "sync_unsteady"


def test_a_collection_restarts_only_where_a_gap_or_a_flag_matters():
    def collected(*starts, flagged=None):
        spans = [
            ChannelSpan(k, offset, np.zeros(10, np.complex64)) for k, offset in ((0, 0), (1, 30))
        ]
        collector = Collector(spans)
        for start in starts:
            samples = np.tile(np.arange(start, start + 10, dtype=np.complex64), (2, 1))
            marks = Mark.LOST if start == flagged else Mark.NONE
            collector.add(Block(start, samples, Tuning(1, 1), marks=marks))
        assert collector.full
        return [span.samples[0].real for span in spans]

    assert collected(0, 10, 30) == [0, 30]
    assert collected(0, 35, 45, 55, 65) == [35, 65]
    assert collected(0, 10, 20, 30, 40, 50, flagged=10) == [20, 50]
