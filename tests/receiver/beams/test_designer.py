from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from dsp.errors import InputError, RunError
from dsp.methods.design import design
from receiver.beams.designer import Designer, designer
from tests.dsp.methods.test_design import BENCH, SMALL, WIDE


def test_the_process_gives_the_same_bits_and_passes_refusals_on():
    with pytest.raises(InputError, match="no working feed"):
        designer.design(BENCH, SMALL, replace(WIDE, dead=tuple(range(15))))
    there, here = designer.design(BENCH, SMALL, WIDE), design(BENCH, SMALL, WIDE)
    assert np.array_equal(there.weight, here.weight)


def test_an_interrupted_design_cannot_answer_the_next(monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("hardware.runtime.child.Child.answer", interrupt)
        with pytest.raises(KeyboardInterrupt):
            designer.design(BENCH, SMALL, replace(WIDE, steer_deg=5))
    assert not designer.design(BENCH, SMALL, WIDE).delay_s.any()


def test_a_process_that_dies_is_a_fault(monkeypatch):
    monkeypatch.setattr("sys.executable", "/bin/false")
    with closing(Designer()) as own, pytest.raises(RunError) as raised:
        own.design(BENCH, SMALL, WIDE)
    assert raised.value.code == "designer_stopped"
