"""The live spectrum's average and its scale in kelvin, on noise of known temperatures."""

import math

import numpy as np
import pytest

from hardware.source import Block, Mark, Tuning
from receiver.window.monitor.kelvin import Gains
from receiver.window.monitor.spectrum import LoadRequest, SpectrumAnalyser

TUNING, BINS, RECEIVER_K, COUNT = Tuning(1420e6, 1 << 17), 256, 100, 1 << 17
CYCLES = np.fft.fftfreq(COUNT)
PASSBAND = 1e-7 * (1 + 0.8 * CYCLES + 0.2 * np.sin(40 * CYCLES))
LINE_K = 60 * np.exp(-(((CYCLES - 0.125) / 0.04) ** 2))


class Bench:
    def __init__(self):
        self.analyser, self.rng = SpectrumAnalyser(TUNING, BINS), np.random.default_rng(5)
        self.start = 0

    def see(self, antenna_k, seconds=2, average_s=math.inf, marks=Mark.NONE):
        for _ in range(seconds):
            white = self.rng.normal(size=(COUNT, 2)).view(complex)[:, 0]
            voltage = np.fft.ifft(
                white * np.sqrt(PASSBAND * (antenna_k + RECEIVER_K)), norm="ortho"
            )
            block = Block(self.start, voltage.astype(np.complex64)[None], TUNING, marks=marks)
            self.analyser.look([block], 0, average_s)
            self.start = block.stop + 1
        return self.analyser.latest

    def load(self, hot, stated_k, true_k=None, **keys):
        self.analyser.measure_load(LoadRequest(hot, stated_k, 1.5))
        self.see(true_k or stated_k, **keys)
        self.analyser.restart_average()
        return self.analyser.loads.code


def test_loads_give_kelvin_through_a_rippled_passband_until_the_gain_changes():
    bench, line = Bench(), slice(158, 163)
    analyser = bench.analyser
    assert (bench.load(True, 290), bench.load(False, 20)) == ("load_missing", "loads_in_force")
    assert np.mean(bench.see(15).temperature_k) == pytest.approx(15, abs=1)
    analyser.use_reference(True)
    seen = bench.see(15 + LINE_K, 4)
    assert seen.integrated_s == pytest.approx(4, abs=0.05)
    assert seen.temperature_k[line].mean() == pytest.approx(58, abs=5)
    assert seen.temperature_k[:100].mean() == pytest.approx(0, abs=1.5)

    analyser.use_gains(Gains(weights=1.1))
    assert (bench.see(15, 1).temperature_k, analyser.loads.code) == (None, "loads_outdated")
    analyser.use_gains(Gains((6.0,)))
    seen = bench.see(15, 1)
    assert (seen.temperature_k, seen.relative, round(seen.integrated_s)) == (None, False, 1)
    analyser.use_gains(Gains())
    assert bench.see(15, 1).temperature_k is not None


@pytest.mark.parametrize(
    ("cold", "code"),
    [
        ({"stated_k": 20, "true_k": 400}, "loads_alike"),
        ({"stated_k": 200, "true_k": 20}, "loads_impossible"),
        ({"stated_k": 20, "marks": Mark.CLIPPED}, "load_flagged"),
    ],
)
def test_loads_that_cannot_be_right_give_no_kelvin(cold, code):
    bench = Bench()
    bench.load(True, 290)
    assert (bench.load(False, **cold), bench.see(15, 1).temperature_k) == (code, None)


def test_a_short_average_counts_for_what_it_holds_once_the_integration_begins():
    bench = Bench()
    before = bench.see(900, 4, average_s=0)
    after = bench.see(0, 3, marks=Mark.OUT_OF_SYNC)
    drop_db = np.median(before.level_db - after.level_db)
    assert drop_db == pytest.approx(10 * np.log10(1000 / (1300 / 4)), abs=0.1)
    assert after.flagged == pytest.approx(0.75)
