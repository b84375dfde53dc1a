import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import receiver
from receiver import InputError, Mark, Receiver
from tests.dsp.refusals import refused
from tests.stations import read_beam, write_station

DOCS = Path(__file__).parents[2] / "docs"


def test_the_example_in_the_docs_prints_what_it_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = (DOCS / "python.md").read_text()
    code, printed = re.search(r"```python\n(.*?)```.*?```text\n(.*?)```", page, re.DOTALL).groups()
    exec(compile(code, "python.md", "exec"), {})
    assert capsys.readouterr().out == printed


def test_the_exported_names():
    assert all(getattr(receiver, name).__name__ == name for name in receiver.__all__)
    assert not hasattr(receiver, "Engine")


def test_a_script_gets_every_sample_that_the_file_gets(tmp_path):
    with Receiver(write_station(tmp_path / "s.toml"), duration_s=0.1) as rx:
        rx.deliver(tmp_path)
        with pytest.raises(InputError, match="hpbw_deg"):
            rx.set_beam("main", hpbw_deg=-1)
        with refused("last_beam"):
            rx.remove_beam("main")
        rx.set_gain(-6)
        blocks = [block for _, block in rx.blocks()]
    y = np.concatenate([block.samples[0] for block in blocks])
    assert np.array_equal(y, read_beam(tmp_path / "main")[0])
    assert (len(y), blocks[0].marks, blocks[1].marks) == (20_000, Mark.SETTLING, Mark.NONE)
    assert rx.summary()["beams"][0]["power_dbfs"] == pytest.approx(-6, abs=1e-3)


def test_a_retune_that_would_lose_a_beam_is_refused(tmp_path):
    station = write_station(tmp_path / "s.toml", beam=[{"frequency_hz": 1e6}])
    with Receiver(station, duration_s=0.01) as rx:
        with refused("outside_band"):
            rx.tune(2e6)
        assert rx.run()["center_hz"] == 1e6


def test_the_signatures_show_the_real_keywords_and_a_wrong_one_is_named(tmp_path):
    deliver, replay = (inspect.signature(m).parameters for m in (Receiver.deliver, Receiver.replay))
    assert (deliver["bins"].default, deliver["iq"].default) == (1024, True)
    assert {"capture", "start_s", "sample_rate_hz", "override"} < set(replay) - {"path"}
    with pytest.raises(TypeError, match=r"Receiver.replay\(\) has no keyword 'rate'.*sample_rate"):
        Receiver.replay("night", rate=1e6)
    with Receiver(write_station(tmp_path / "s.toml")) as rx:
        with pytest.raises(TypeError, match="no keyword 'integrate'"):
            rx.deliver(tmp_path, integrate=1)
        rx.deliver(out=tmp_path, record=True)
