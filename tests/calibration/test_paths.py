import pickle

import numpy as np
import pytest
import skrf

from calibration.channel import FixedPath, sky_minus_noise, wrap_deg
from calibration.paths import read_fixed_paths
from calibration.settings import CalibrationSettings
from dsp.errors import InputError
from hardware.source import Tuning

TUNING = Tuning(1e9, 2e6)
TABLE = "channel,delay_ns,gain_db\n1,10.25,-1.5\n2,0.5,0\n"
EXPECTED = np.array([[0, 0, 0], [0.0205, -90, -1.5], [0.001, -180, 0], [0, 0, 0]])


def total(*files, key="fixed_paths"):
    paths = read_fixed_paths(CalibrationSettings(**{key: list(map(str, files))}), 4, TUNING)
    values = sky_minus_noise(paths, 4, TUNING)
    values[:, 1] = wrap_deg(values[:, 1].round(7))
    return values


def written(path, text, encoding="utf-8"):
    path.write_text(text, encoding)
    return path


def network(path, delays_s, frequency_hz=None, form="ri"):
    """A splitter whose port n + 2 has the nth delay, and a loss of 6 dB."""
    frequency_hz = np.linspace(0.9e9, 1.1e9, 40) if frequency_hz is None else frequency_hz
    s = np.full((len(frequency_hz), len(delays_s) + 1, len(delays_s) + 1), 0.01 + 0j)
    s[:, 1:, 0] = 10 ** (-6 / 20) * np.exp(-2j * np.pi * np.outer(frequency_hz, delays_s))
    frequency = skrf.Frequency.from_f(frequency_hz, unit="hz")
    skrf.Network(frequency=frequency, s=s).write_touchstone(str(path), form=form)
    return path


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TABLE, "utf-8"),
        (TABLE, "utf-16"),
        ("Port,S21 Group Delay (ns),S21 Log Mag (dB)\n1,10.25,-1.5\n2,0.5,0\n", "utf-8"),
        ("Längen;;\nChannel;Delay (ns);Loss [dB]\n2;0,5;0\n1;10,25;1,5\n", "cp1252"),
        ("ch,delay_ps,phase,gain,freq_MHz\n1,10250,-81,-1.5,997.5609756\n2,500,0,0,\n", "ascii"),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, text, encoding):
    assert total(written(tmp_path / "t.csv", text, encoding)) == pytest.approx(EXPECTED, abs=1e-5)


def test_paths_in_series_add_and_those_of_the_noise_subtract(tmp_path):
    first, second = written(tmp_path / "a.csv", TABLE), written(tmp_path / "b.csv", TABLE)
    assert total(first, second)[1] == pytest.approx([0.041, -180, -3])
    assert total(first, key="noise_paths")[1] == pytest.approx([-0.0205, 90, 1.5])
    with pytest.raises(InputError, match="named twice"):
        total(first, first)


def test_stored_paths_stay_unless_the_settings_name_others_of_their_kind(tmp_path):
    stored = [FixedPath(3, kind, 0, 5, 0, 0) for kind in ("sky", "noise")]
    settings = CalibrationSettings(fixed_paths=str(written(tmp_path / "t.csv", TABLE)))
    paths = read_fixed_paths(settings, 4, TUNING, stored)
    assert [(path.channel, path.carries) for path in paths] == [
        (1, "sky"),
        (2, "sky"),
        (3, "noise"),
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("channel,delay_ns\n4,1\n", "no channel 4"),
        ("channel,delay_ns\n-1,1\n", "line 2: a channel below 0"),
        ("channel,delay_ns\n1,1\n1,2\n", "line 3: channel 1 is there twice"),
        ("channel,delay_s\n1,12\n", "line 2: a delay of over 1 ms"),
        ("channel,delay\n1,12\n", "delay_ns"),
        ("channel,delay_ns,gain_db\n1,,2\n", "line 2, delay: the cell is empty"),
        ("channel,loss_db\n1,-2\n", "a loss below 0"),
        ("channel,delay_ns,phase_deg\n1,12,30\n", "Add frequency_hz"),
        ("channel,loss_db,Cable delay (ns)\n1,1,12\n", "'Cable delay .ns.' is not understood"),
        ("channel,length_m\n1,12\n", "length_m"),
        ("channel,gain_db,length_m\n1,-1,12\n", "length_m"),
    ],
)
def test_a_bad_table_is_refused_by_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"t\.csv.*{cause}"):
        total(written(tmp_path / "t.csv", text))


@pytest.mark.parametrize("form", ["ri", "ma", "db"])
def test_a_cable_in_touchstone(tmp_path, form):
    values = total(network(tmp_path / "cable-ch2.s2p", [10.25e-9], form=form))
    assert values == pytest.approx(np.array([[0] * 3, [0] * 3, [0.0205, -90, -6], [0] * 3]))


def test_a_splitter_in_touchstone(tmp_path):
    values = total(network(tmp_path / "splitter.s4p", [0, 0.25e-9, 0.125e-9]), key="noise_paths")
    assert values[:, 1:] == pytest.approx(np.array([[0, 6], [90, 6], [45, 6], [0, 0]]), abs=1e-6)


def test_touchstone_with_decimal_commas_in_utf_16(tmp_path):
    plain = network(tmp_path / "ch1.s2p", [3.1e-9])
    other = written(tmp_path / "CH_1.S2P", plain.read_text().replace(".", ","), "utf-16")
    assert total(other) == pytest.approx(total(plain))


@pytest.mark.parametrize(
    ("name", "delay_s", "frequency_hz", "cause"),
    [
        ("cable.s2p", 1e-9, None, "which one channel"),
        ("ch1.s2p", 1e-9, np.linspace(1e6, 2e6, 5), "covers 1,000,000 to 2,000,000 Hz"),
        ("ch1.s2p", 150e-9, None, "closer points"),
        ("ch9.s2p", 1e-9, None, "no channel 9"),
    ],
)
def test_unusable_touchstone_is_refused_by_cause(tmp_path, name, delay_s, frequency_hz, cause):
    with pytest.raises(InputError, match=cause):
        total(network(tmp_path / name, [delay_s], frequency_hz))


def test_damaged_touchstone_is_refused_and_never_unpickled(tmp_path):
    path = network(tmp_path / "ch1.s2p", [1e-9])
    whole = path.read_bytes()
    for data in (whole[:-60], b"", b"# Hz S RI R 50\n", pickle.dumps(skrf.Network(str(path)))):
        path.write_bytes(data)
        with pytest.raises(InputError, match=r"ch1\.s2p"):
            total(path)
