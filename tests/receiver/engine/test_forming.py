"""Radios that started far apart, through a recording, its replay and a cluster's parts."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from calibration.channel import Channel
from calibration.file import Calibration
from hardware.captures import Recorder
from hardware.source import Block, Mark
from receiver import Receiver
from receiver.replay.cluster import fingerprint, form_part
from receiver.replay.player import Replay
from receiver.station.setup import load_setup
from tests.signals import band_noise
from tests.stations import write_station

PERIOD = 1 << 18
SKY = band_noise(np.random.default_rng(5), 1, 2 * PERIOD, edge=0.3)[0] / 8
# Undoes an echo of 0.1 that comes one sample late.
EQUALISER = tuple((0.0 if k < 0 else (-0.1) ** k, 0.0) for k in range(-5, 6))


def record(periods):
    """Each sync period has its (offset, phase) of channel 2, and is calibrated a little late."""
    setup = load_setup(write_station("s.toml", array={"spacing_m": [150, 300], "feeds": 1}))
    recorder = Recorder(Path("night/feeds"), state=setup.state, description="", live=False)
    for epoch, (offset, phase_deg) in enumerate(periods):
        late = np.roll(SKY, offset) * np.exp(1j * np.radians(phase_deg))
        feeds = np.array([SKY, SKY + 0.1 * np.roll(SKY, 1), late], np.complex64)
        block, start = Block(0, feeds, setup.tuning, epoch=epoch), epoch * PERIOD
        channels = (
            Channel("measured"),
            Channel("measured", equaliser=EQUALISER),
            Channel("measured", offset, phase_deg),
        )
        calibration = Calibration(channels, 0, epoch, passband_cycles=(-0.4, 0.4))
        recorder.write(replace(block.cut(start, start + 999), marks=Mark.OUT_OF_SYNC))
        recorder.change(start + 999, "calibrated", replace(setup, calibration=calibration).state)
        recorder.write(block.cut(start + 999, start + PERIOD))
    recorder.close()


def unflagged(blocks):
    good = [block for block in blocks if not block.marks]
    indices = np.concatenate([np.arange(block.start, block.stop) for block in good])
    return indices, np.concatenate([block.samples[0] for block in good])


@pytest.mark.parametrize(
    ("periods", "lag"),
    [
        ([(20_001, 0), (20_001, 120)], 0),
        ([(20_001, 0), (3, 120)], 0),
        ([(-204_800, 0), (-204_800, 120)], 0),
        ([(204_800, 0), (204_800, 120)], 204_800),
    ],
)
def test_every_unflagged_sample_is_right_across_a_change_of_phases(luneburg, periods, lag):
    record(periods)
    with Receiver.replay("night") as rx:
        indices, y = unflagged(block for _, block in rx.blocks())
    assert np.abs(y - SKY[indices - lag]).max() < 1e-3
    assert len(y) > sum(max(PERIOD - 2 * abs(offset), 50_000) for offset, _ in periods) - 1000

    replay, played, blocks = Replay(Path("night")), range(2 * PERIOD), []
    for start in range(0, 2 * PERIOD, PERIOD // 2):
        own, expected = range(start, start + PERIOD // 2), fingerprint(replay.open(), start)
        blocks += [block for _, block in form_part(replay, played, own, expected).beam_blocks]
    split_indices, split = unflagged(blocks)
    assert np.array_equal(split_indices, indices)
    assert np.abs(split - y).max() < 1e-5


def test_a_recording_of_a_replay_keeps_the_sync_periods(luneburg):
    record([(0, 0), (0, 120)])
    assert luneburg("replay", "night", "--out", "copy", "--record").code == 0
    assert Replay(Path("copy")).open().capture.sync_period(0) == (0, PERIOD)
