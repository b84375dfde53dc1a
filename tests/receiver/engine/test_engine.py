from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hardware.source import Block, Mark
from receiver.beams.plan import Steering, make_plan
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


def form(*blocks):
    collector = Collector()
    engine = Engine()
    engine.products, plan = (collector,), PLAN
    for step in blocks:
        block, plan, *label = step if isinstance(step, tuple) else (step, plan)
        engine.announce(block, plan, *label)
        engine.process(block, plan)
    engine.end_run()
    return collector


def part(start, stop, **keys):
    return replace(Block(0, X, TUNING, time_ns=10**18).cut(start, stop), **keys)


@given(cuts=st.sets(st.integers(1, 5999), max_size=8))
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
