"""The options that are declared once, as the command line shows and checks them."""

import re
import subprocess
import sys
import tomllib
from dataclasses import fields
from importlib import import_module
from pathlib import Path

import pytest

import receiver.station.setup  # noqa: F401
from dsp.errors import InputError
from hardware.settings import Settings
from receiver.options import Options, parse_channels

ROOT = Path(__file__).parents[2]

_OUTPUTS = (
    "out record no-iq split-size split-time integrate bins zmq bearings emitters overwrite "
    "calibration duration"
)
_HINTS = "sample-rate center format channels start-utc skip-bytes override"
RELEASED = {
    "init": "overwrite",
    "live": f"{_OUTPUTS} screenshot",
    "run": f"{_OUTPUTS} start-at control",
    "replay": f"{_OUTPUTS} {_HINTS} station as-recorded view screenshot start loop realtime speed "
    "scheduler workers",
    "pattern": "out calibration no-compare phase-error gain-error overwrite",
    "calibrate": f"{_HINTS} capture out plot overwrite ways restart no-wait beacon distance only "
    "extend verify samples reference max-delay allow-dead fixed-path noise-path start",
    "survey": f"{_HINTS} out add plot calibration accept overwrite capture angles rotator no-wait "
    "restart from to step zero reverse settle distance frequency bandwidth samples",
    "reduce": "out off off-beam baseline line hot cold hot-k cold-k beam start duration "
    "keep-flagged target rest object overwrite",
    "info": f"{_HINTS} verify",
    "export": f"{_HINTS} out name start duration select collection overwrite",
    "check": "duration calibration",
    "control": "beam beams-only timeout",
}


@pytest.mark.parametrize("command", RELEASED)
def test_every_released_flag_is_still_offered(luneburg, monkeypatch, command):
    monkeypatch.setenv("COLUMNS", "200")
    words = luneburg(command, "--help").out.split()
    assert [f for f in [*RELEASED[command].split(), "json"] if f"--{f}" not in words] == []


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        ("calibrate bench --beacon 90.5", "from -90 to 90"),
        ("calibrate bench --beacon nan", "from -90 to 90"),
        ("calibrate bench --ways 1", "of 2 or more"),
        ("calibrate bench --reference -1", "of 0 or more"),
        ("calibrate bench --max-delay 0", "above 0"),
        ("survey bench --out s.json --zero -721", "from -720 to 720"),
        ("survey bench --out s.json --distance inf", "above 0"),
        ("survey bench --out s.json --settle inf", "from 0 to 3,600"),
        ("pattern bench --gain-error 21", "from 0 to 20"),
        ("replay x --workers 257", "from 1 to 256"),
    ],
)
def test_a_number_out_of_range_is_refused_with_its_flag_and_its_range(luneburg, arguments, remedy):
    done = luneburg(*arguments.split())
    assert done.code == 2
    assert done.err.startswith(f"error: {arguments.split()[-2]} is ")
    assert done.err.endswith(f"{remedy}.\n")


def test_a_list_of_channels_keeps_its_order():
    assert parse_channels("only", "7, 0 - 2,004–5") == [7, 0, 1, 2, 4, 5]


@pytest.mark.parametrize("text", ["", "1,", "2-1", "-1", "1.5", "0-999999999"])
def test_what_is_no_list_of_channels_is_refused(text):
    with pytest.raises(InputError) as refused:
        parse_channels("only", text)
    assert (refused.value.code, refused.value.key) == ("bad_option", "only")


@pytest.mark.parametrize("command", ["", *RELEASED])
def test_a_switch_takes_no_value_in_the_help(luneburg, command):
    done = luneburg(*command.split(), "--help")
    assert (done.code, "--help" in done.out, "bool" in done.out.lower()) == (0, True, False)


def test_the_version_is_the_project_s(luneburg):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert luneburg("--version").out == f"luneburg {project['version']}\n"


def test_each_key_in_a_message_is_an_option_or_a_key_of_the_station_file():
    def descendants(kind):
        return [each for child in kind.__subclasses__() for each in (child, *descendants(child))]

    for module in ("receiver.procedures.find", "receiver.station.tables"):
        import_module(module)
    known = {field.name for kind in descendants(Options) for field in fields(kind)}
    known |= {key for kind in descendants(Settings) for key in kind.model_fields}
    packages = ("dsp", "hardware", "calibration", "receiver")
    texts = (path.read_text() for name in packages for path in (ROOT / name).rglob("*.py"))
    named = {key for text in texts for key in re.findall(r"‹(\w+)›", text)}
    assert named - known <= {"key", "keys"}  # which docstrings use as examples


@pytest.mark.slow
def test_the_help_loads_neither_numpy_nor_the_station_s_schema():
    script = (
        "import sys; from receiver.cli import main; main(['calibrate', '--help'])\n"
        "sys.exit(' '.join({'numpy', 'hardware.settings'} & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
