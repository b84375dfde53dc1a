"""Each procedure as the window runs it: on another thread, with no terminal, and cancelled."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from dsp.errors import InputError, RunError
from hardware.simulator.source import Simulator
from receiver.procedures.calibrate.job import calibrate
from receiver.procedures.calibrate.options import CalibrateOptions
from receiver.procedures.check.job import check
from receiver.procedures.check.options import CheckOptions
from receiver.procedures.procedure import Context, check_outputs
from receiver.procedures.survey.job import survey
from receiver.procedures.survey.options import SurveyOptions
from tests import surveys

OUT = Path("out.json")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("procedure", "options"),
    [
        (calibrate, CalibrateOptions("station.toml", out=OUT)),
        (calibrate, CalibrateOptions("station.toml", out=OUT, ways=4)),
        (survey, SurveyOptions("station.toml", OUT)),
        (check, CheckOptions("station.toml", 1000)),
    ],
)
def test_cancelling_leaves_no_file_and_the_noise_off(
    tmp_path, monkeypatch, capsys, procedure, options
):
    monkeypatch.chdir(tmp_path)
    surveys.station(source={"noise_source": {}})
    context, read, switched = Context(), Simulator.read, [False]
    monkeypatch.setattr(Simulator, "read", lambda self: (context.cancelled.set(), read(self))[1])
    monkeypatch.setattr(Simulator, "switch_noise", lambda _, on: switched.append(on))
    with ThreadPoolExecutor(1) as thread, pytest.raises(RunError) as stopped:
        thread.submit(context.run, procedure, options).result()
    assert (stopped.value.code, switched[-1], OUT.exists()) == ("cancelled", False, False)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("names", "code"),
    [(["a", "b/../a"], "same_file"), (["none/a"], "no_folder"), (["b"], "file_exists")],
)
def test_outputs_are_checked_before_the_work(tmp_path, names, code):
    (tmp_path / "b").mkdir()
    with pytest.raises(InputError) as refused:
        check_outputs([tmp_path / name for name in names], False, [])
    assert refused.value.code == code
