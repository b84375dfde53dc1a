import pickle

import numpy as np
import pytest
import skrf

from calibration.channel import FixedPath, sky_minus_noise, wrap_deg
from calibration.paths import read_fixed_paths
from calibration.settings import CalibrationSettings, Wiring
from dsp.errors import InputError
from hardware.source import Tuning
from tests.dsp.refusals import refused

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
    with refused("named_twice"):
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
        ("channel,length_m\n1,12\n", "velocity_factor"),
        ("channel,length,vf\n1,12,0.7\n", "length_m"),
        ("channel,length_m,vf\n1,12,1.5\n", "line 2"),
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
    ("name", "delay_s", "frequency_hz", "code"),
    [
        ("cable.s2p", 1e-9, None, "channel_not_named"),
        ("3port_2GHz.s2p", 1e-9, None, "channel_not_named"),
        ("2-port_1.s2p", 1e-9, None, "channel_not_named"),
        ("port_1.5m.s2p", 1e-9, None, "channel_not_named"),
        ("ch1-ch2.s2p", 1e-9, None, "channel_not_named"),
        ("ch1.s2p", 1e-9, np.linspace(1e6, 2e6, 5), "band_not_covered"),
        ("ch1.s2p", 150e-9, None, "sweep_too_coarse"),
        ("ch9.s2p", 1e-9, None, "no_such_channel"),
    ],
)
def test_unusable_touchstone_is_refused_by_cause(tmp_path, name, delay_s, frequency_hz, code):
    with refused(code):
        total(network(tmp_path / name, [delay_s], frequency_hz))


def one_path(file, key="fixed_paths", wiring=None, tuning=TUNING):
    """The path, and the codes of what was told."""
    settings, told = CalibrationSettings(**{key: str(file)}).wired(wiring or Wiring()), []
    (path,) = read_fixed_paths(settings, 9, tuning, tell=told.append)
    return path, [notice.code for notice in told]


def response(path, tuning=TUNING):
    return np.exp(1j * np.radians(path.values(tuning)[1]))


@pytest.mark.parametrize(
    "name",
    ["3port_2GHz-ch1", "port1", "8ch_port1_2.4GHz", "2024-05-03-ch1", "ch1_port3", "CH 01 3m"],
)
def test_the_channel_in_a_name(tmp_path, name):
    assert one_path(network(tmp_path / f"{name}.s2p", [2e-9]))[0].channel == 1


@pytest.mark.parametrize(
    ("delay_s", "sweep", "sure"),
    [
        (36e-9, (10e6, 6e9, 1601), True),
        (5e-9, (10e6, 6e9, 201), True),
        (20.5e-9, (10e6, 2e9, 101), True),
        (36e-9, (10e6, 6e9, 201), False),
        (90e-9, (10e6, 6e9, 201), False),
        (5e-9, (30e6, 6e9, 200), False),
        (5e-9, (0.71e9, 1.31e9, 21), False),
    ],
)
def test_a_coarse_sweep_gives_the_cable_or_says_that_it_may_not(tmp_path, delay_s, sweep, sure):
    path, codes = one_path(network(tmp_path / "ch1.s2p", [delay_s], np.linspace(*sweep)))
    assert path.delay_s == pytest.approx(delay_s, abs=1e-13)
    assert response(path) == pytest.approx(np.exp(-2j * np.pi * 1e9 * delay_s))
    assert codes == ["delay_ambiguous"] * (not sure)


def test_a_long_cable_that_close_points_alias_is_told(tmp_path):
    file = network(tmp_path / "ch1.s2p", [190e-9], np.linspace(950e6, 2150e6, 201))
    assert one_path(file)[1] == ["delay_ambiguous"]


def test_segments_of_a_sweep_may_share_a_point(tmp_path):
    hz = np.r_[np.linspace(0.9e9, 1.001e9, 31), np.linspace(1.001e9, 1.1e9, 51)]
    rows = "".join(f"{f} -30 0 -1 {-360 * f * 5.1e-9} -1 0 -30 0\n" for f in hz)
    file = written(tmp_path / "ch1.s2p", f"# Hz S DB R 50\n{rows}")
    assert total(file)[1] == pytest.approx([0.0102, -36, -1])


def test_a_sweep_of_too_many_numbers_is_refused_unparsed(tmp_path, monkeypatch):
    monkeypatch.setattr("calibration.touchstone.MAX_NUMBERS", 300)
    with refused("table_too_large"):
        total(network(tmp_path / "ch1.s2p", [1e-9]))


def test_heimdalls_file_of_one_port_is_the_path_of_that_connector(tmp_path):
    hz = np.linspace(10e6, 2e9, 101)
    values = 0.5 * np.exp(-2j * np.pi * hz * 20.4e-9)
    text = "# HZ S RI R 50\n" + "".join(
        f"{f:.0f} {v.real} {v.imag}\n" for f, v in zip(hz, values, strict=True)
    )
    kraken = Wiring(served=(1, 3, 4, 5, 7))
    path, codes = one_path(written(tmp_path / "cable_ch4.s1p", text), wiring=kraken)
    assert (path.channel, codes) == (7, [])
    assert path.values(TUNING) == pytest.approx([0.0408, -144, -6.0206], abs=1e-4)
    for name, code in (("cable_ch5.s1p", "no_such_channel"), ("open-ch1.s1p", "one_port")):
        with refused(code):
            one_path(written(tmp_path / name, text), wiring=kraken)


@pytest.mark.parametrize(
    "text",
    [
        "channel,length_m,velocity_factor\n1,1.5,0.7\n",
        "Channel;Cable length (cm);VF (%)\n1;150;70\n",
        f"channel,length_ft,vf\n1,{1.5 / 0.3048},0.7\n",
        "channel,length,velocity_factor,delay_ns\n1,long,?,7.147802\n",
    ],
)
def test_a_cable_by_its_length(tmp_path, text):
    assert one_path(written(tmp_path / "t.csv", text))[0].delay_s == pytest.approx(
        7.147802e-9, 1e-6, 0
    )


@pytest.mark.parametrize(("sky_hz", "lo_hz"), [(11.2e9, 9.75e9), (3.7e9, 5.15e9), (50e6, -1.4e9)])
@pytest.mark.parametrize("form", ["delay", "phase", "sweep", "sweep, unsaid"])
def test_a_path_after_the_converter_acts_as_mixing_shows(tmp_path, sky_hz, lo_hz, form):
    delay_s, own_deg = 0.43e-9, 25 * (form == "phase")
    table = "channel,delay_ns\n5,0.43\n"
    if own_deg:
        table = f"channel,delay_ns,phase_deg,freq_GHz\n5,0.43,{own_deg - 360 * 0.43},1\n"
    file = written(tmp_path / "t.csv", table)
    if "sweep" in form:
        file = network(tmp_path / "ch5.s2p", [delay_s], np.linspace(0.95e9, 2.15e9, 121))
    key = "fixed_paths" if "unsaid" in form else "if_paths"
    path, codes = one_path(file, key, Wiring(lo_hz), Tuning(sky_hz, 1e6))
    assert codes == []
    for hz in (sky_hz, sky_hz + 7e6):
        # The mixer's real output passes the cable, and the receiver takes the sky's sideband.
        angle = 2 * np.pi * np.arange(16) / 16
        output = np.cos(
            np.sign(hz - lo_hz) * angle
            - 2 * np.pi * abs(hz - lo_hz) * delay_s
            + np.radians(own_deg)
        )
        expected = 2 * np.mean(output * np.exp(-1j * angle))
        assert response(path, Tuning(hz, 1e6)) == pytest.approx(expected)


def test_a_path_whose_side_of_the_converter_is_not_known(tmp_path):
    file = written(tmp_path / "t.csv", "channel,delay_ns\n1,0.43\n")
    path, codes = one_path(file, wiring=Wiring(0.9e9))
    assert (path, codes) == (one_path(file)[0], ["paths_before_converter"])
    with refused("no_converter"):
        one_path(file, "if_noise_paths")


def test_damaged_touchstone_is_refused_and_never_unpickled(tmp_path):
    path = network(tmp_path / "ch1.s2p", [1e-9])
    whole = path.read_bytes()
    for data in (whole[:-60], b"", b"# Hz S RI R 50\n", pickle.dumps(skrf.Network(str(path)))):
        path.write_bytes(data)
        with pytest.raises(InputError, match=r"ch1\.s2p"):
            total(path)
