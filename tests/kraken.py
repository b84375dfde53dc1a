"""The `kraken` preset's two layouts, and five dongles with planted errors behind them."""

import re

import numpy as np

from hardware.simulator.arrivals import arrival
from receiver.station.file import preset_text
from tests.standins.bench import TONE_CYCLES
from tests.standins.dongles import SERIALS, TRANSFER_SAMPLES

AMPLITUDE = 0.5
GAINS = (1.0, 0.8, 1.25, 0.9, 1.1)


def single_lens():
    """The preset's text after the edit that its last comment describes."""
    tables, _, comment = preset_text("kraken").partition("# A single lens")
    kept = re.sub(r"(?m)^\[(array|\[source\])\].*\n(.+\n)+", "", tables)
    return kept + re.sub("(?m)^# ?", "", comment[comment.index("# [array]") :])


def served(setup):
    return [channel for (channel,) in setup.channel_map]


def plane_wave(setup, azimuth_deg):
    """The tone's complex amplitude on each channel."""
    frequency_hz = setup.tuning.center_hz + TONE_CYCLES * setup.tuning.sample_rate_hz
    (voltages,), _ = arrival(setup.geometry, setup.lens, np.array([azimuth_deg]), frequency_hz)
    voltages[list(setup.dead)] = 0
    return AMPLITUDE * voltages


def plug_in(dongles, setup, azimuth_deg=0.0, starts_s=(0,) * 5):
    skies = plane_wave(setup, azimuth_deg)[served(setup)]
    for serial, sky, gain, start_s in zip(SERIALS, skies, GAINS, starts_s, strict=False):
        dongles.plug(serial, sky, gain, start_s)


def calibration_errors(dongles, setup):
    """The setup's calibration less what was planted, as (dongle, samples / degrees / dB)."""
    starts, phases = (np.array([dongles.latest(s, w) for s in SERIALS]) for w in ("start", "phase"))
    planted = np.column_stack([-starts, np.degrees(phases), 20 * np.log10(GAINS)])
    errors = np.array([setup.calibration.channels[k].values for k in served(setup)])
    errors -= planted - planted[0]
    # SoapyRTLSDR discards the transfers that have come before its first read.
    for column, period in enumerate((TRANSFER_SAMPLES, 360)):
        errors[:, column] = (errors[:, column] + period / 2) % period - period / 2
    return errors
