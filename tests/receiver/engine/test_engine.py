from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibration.channel import Channel
from calibration.file import Calibration
from hardware.source import Block, Mark, StreamInfo
from receiver.beams.plan import Steering, make_plan
from receiver.engine.dc_correction import DcCorrector
from receiver.engine.engine import Engine
from receiver.station.setup import load_setup
from tests.signals import band_noise, error_db
from tests.stations import Collector

BEAMS = [{"name": "full"}, {"name": "cut", "frequency_hz": 1.02e6, "bandwidth_hz": 30e3}]
SETUP = load_setup("published").with_tables(
    array={"spacing_m": [1500, 9000], "feeds": 3, "span_deg": [-8, 8]}, beam=BEAMS
)
TUNING = SETUP.tuning
PLAN = make_plan(SETUP, TUNING)
X = band_noise(np.random.default_rng(1), 9, 6000)


class Stages(Collector):
    """Keeps the calibrated channels too, and all beams at the full rate."""

    def channels(self, block, plan):
        self.blocks["channels"].append(block)

    def beams(self, block, plan):
        self.blocks["beams"].append(block)


def form(*blocks, kind=Collector):
    collector = kind()
    engine = Engine()
    engine.products, plan = (collector,), PLAN
    for step in blocks:
        block, plan, *label = step if isinstance(step, tuple) else (step, plan)
        engine.process(block, plan, *label)
    engine.end_run()
    return collector


def part(start, stop, **keys):
    return replace(Block(0, X, TUNING, time_ns=10**18).cut(start, stop), **keys)


@given(cuts=st.sets(st.integers(1, 5999), max_size=8))
@pytest.mark.slow
def test_beams_and_marks_do_not_depend_on_blocks(cuts):
    def cut_at(edges):
        edges = sorted({0, 2000, 2100, 6000} | edges)
        marks = [Mark.CLIPPED if 2000 <= edge < 2100 else Mark.NONE for edge in edges]
        return form(
            *(part(a, b, marks=m) for a, b, m in zip(edges, edges[1:], marks, strict=False))
        )

    whole, pieces = cut_at(set()), cut_at(cuts)
    for name, count in (("full", 6000), ("cut", 1200)):
        assert len(pieces.samples(name)) == count
        assert error_db(pieces.samples(name), whole.samples(name)) < -120
        assert pieces.marks(name) == whole.marks(name)


@pytest.mark.parametrize("name", ["full", "cut"])
def test_every_output_that_a_bad_input_touches_is_marked(name):
    spoiled = part(3000, 3010, samples=X[:, 3000:3010] * 1e4, marks=Mark.CLIPPED)
    clean, marked = form(part(0, 6000)), form(part(0, 3000), spoiled, part(3010, 6000))
    touched = np.abs(marked.samples(name) - clean.samples(name)) > 1e-5
    clipped = np.array([Mark.CLIPPED in marks for marks in marked.marks(name)])
    assert clipped[touched].all()
    assert clipped.sum() < 1.2 * touched.sum()


@pytest.mark.parametrize(("name", "factor"), [("full", 1), ("cut", 5)])
def test_a_gap_stays_a_gap_and_what_is_unmarked_beside_it_is_right(name, factor):
    clean, gapped = form(part(0, 6000)), form(part(0, 2501), part(3003, 6000, notes=("Lost.",)))
    index = gapped.indices(name)
    assert (index * factor).tolist() == [n for n in range(0, 6000, factor) if not 2501 <= n < 3003]
    good = np.array([not marks for marks in gapped.marks(name)])
    assert 0.8 < good.mean() < 1
    assert error_db(gapped.samples(name)[good], clean.samples(name)[index[good]]) < -120
    (after,) = [block for block in gapped.blocks[name] if block.notes]
    assert after.start == -(-3003 // factor)
    assert after.time_ns == 10**18 + after.start * factor * 5000


def test_the_noise_source_is_kept_out_of_the_beams():
    loud = part(3000, 3500, samples=X[:, 3000:3500] * 1e4, marks=Mark.CALIBRATING)
    beams = form(part(0, 3000), loud, part(3500, 6000))
    assert not beams.samples("full")[3000:3500].any()
    assert max(np.abs(beams.samples(name)).max() for name in ("full", "cut")) < 5


def test_beams_come_and_go_at_the_sample_of_the_change():
    other = make_plan(SETUP.with_tables(beam=[BEAMS[1] | {"name": "late"}]), TUNING)
    clean, beams = form(part(0, 6000)), form(part(0, 3000), (part(3000, 6000), other, "swap"))
    assert beams.changes == [(3000, "swap")]
    assert (beams.indices("full")[-1], beams.indices("cut")[-1]) == (2999, 599)
    assert beams.indices("late")[0] == 600
    for name in ("cut", "late"):
        good = np.array([not marks for marks in beams.marks(name)])
        assert 0.7 < good.mean() < 1
        expected = clean.samples("cut")[beams.indices(name)[good]]
        assert error_db(beams.samples(name)[good], expected) < -120


def test_an_overflow_in_the_kernel_is_zeroed_and_flagged():
    samples = X.copy()
    samples[4, 4000] = np.inf
    beams = form(part(0, 3000), part(3000, 5000, samples=samples[:, 3000:5000]), part(5000, 6000))
    for name, factor in (("full", 1), ("cut", 5)):
        assert np.isfinite(beams.samples(name)).all()
        assert [Mark.INVALID in beams.marks(name)[n // factor] for n in (2000, 4000, 5600)] == [
            0,
            1,
            0,
        ]


@pytest.mark.parametrize(("name", "marked"), [("full", 3000), ("cut", 600 + 35)])
def test_an_adaptive_beam_is_marked_until_it_has_adapted(name, marked):
    setup = SETUP.with_tables(beam=[beam | {"method": "adaptive"} for beam in BEAMS])
    first = make_plan(setup, TUNING)
    adapted = first.steered({beam: Steering(None, Mark.NONE, 0) for beam in first.beams})
    beams = form((part(0, 1000), first), (part(1000, 3000), first), (part(3000, 6000), adapted))
    assert beams.marks(name).index(Mark.NONE) == marked


def test_all_beams_come_together_with_the_flags_that_each_has_alone():
    stream = part(0, 2000), part(2000, 2100, marks=Mark.CLIPPED), part(2100, 3000), part(3500, 6000)
    got = form(*stream, kind=Stages)
    assert {len(block.samples) for block in got.blocks["beams"]} == {2}
    assert got.marks("beams") == got.marks("full")
    np.testing.assert_array_equal(got.indices("beams"), got.indices("full"))
    np.testing.assert_array_equal(got.samples("beams"), got.samples("full"))


def test_calibrated_channels_have_their_planted_errors_taken_out():
    errors = np.random.default_rng(5).uniform(-1, 1, (9, 3)) * [20, 180, 3]
    errors[4, 0] += 2000  # a radio that started apart
    channels = tuple(Channel("measured", *values) for values in errors.tolist())
    calibration = Calibration(channels, 0, 0, TUNING.center_hz, TUNING.sample_rate_hz)
    plan, cycles = make_plan(replace(SETUP, calibration=calibration), TUNING), [[-0.31, 0.07, 0.35]]

    def tones(time):
        return np.exp(2j * np.pi * time[..., None] * cycles).sum(axis=-1)

    factor = 10 ** (errors[:, 2:] / 20) * np.exp(1j * np.radians(errors[:, 1:2]))
    stream = Block(0, (factor * tones(np.arange(9000) - errors[:, :1])).astype("c8"), TUNING)
    clipped = replace(stream.cut(5000, 5010), marks=Mark.CLIPPED)
    parts = stream.cut(0, 5000), clipped, stream.cut(5010, 9000)
    got = form(*((block, plan) for block in parts), kind=Stages)
    assert got.indices("channels").tolist() == list(range(9000))
    assert Mark.CLIPPED in got.marks("channels")[5000]
    good = np.hstack([block.samples for block in got.blocks["channels"] if not block.marks])
    assert good.shape[1] > 4000
    assert np.mean(np.abs(good) ** 2) == pytest.approx(3, rel=0.01)
    assert error_db(good, np.broadcast_to(good[0], good.shape)) < -60


class Feeds(Stages):
    def feeds(self, block, plan):
        self.blocks["feeds"].append(block)


@pytest.mark.parametrize("kind", [Stages, Feeds])
@pytest.mark.parametrize("int16", [False, True])
@pytest.mark.parametrize("apart", [300, 9000])
def test_offsets_that_the_loops_subtract_give_the_bits_of_a_plain_subtraction(kind, int16, apart):
    rng = np.random.default_rng(6)
    channels = tuple(Channel("measured", delay) for delay in rng.uniform(-apart, apart, 9).tolist())
    calibration = Calibration(channels, 0, 0, TUNING.center_hz, TUNING.sample_rate_hz)
    plan = make_plan(replace(SETUP, calibration=calibration), TUNING)
    assert plan.offsets.any() == (apart == 9000)
    counts = (rng.integers(-99, 99, (9, 40_000, 2)) + rng.integers(-50, 50, (9, 1, 2))).astype("i2")
    stream = Block(0, counts, TUNING, 2**-11)
    stream = stream if int16 else Block(0, stream.iq(), TUNING)
    blocks = [stream.cut(0, 3333), stream.cut(3333, 30_000), stream.cut(30_100, 40_000)]
    info = StreamInfo(9, TUNING, dc_channels=tuple(range(8)))
    corrector, engine, got = DcCorrector(info, pytest.fail), Engine(), kind()
    engine.dc_corrector, engine.products = DcCorrector(info, pytest.fail), (got,)
    for block in blocks:
        engine.process(block, plan)
    engine.end_run()
    parts = [part for block in blocks for part in corrector.process(block)]
    assert np.abs(parts[-1].dc[:8]).min() > 1e-3
    plain = (
        Block(p.start, stream.cut(p.start, p.stop).iq() - p.dc[:, None], TUNING) for p in parts
    )
    expected = form(*((block, plan) for block in plain), kind=kind)
    assert got.blocks.keys() == expected.blocks.keys()
    for name in got.blocks:
        assert got.marks(name) == expected.marks(name)
        np.testing.assert_array_equal(
            *(np.hstack([block.samples for block in each.blocks[name]]) for each in (got, expected))
        )
