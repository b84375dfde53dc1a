import os
import subprocess
import sys

import numpy as np
import pytest

from hardware.captures import open_capture
from hardware.captures.opening.names import facts_in_name
from tests.dsp.refusals import refused
from tests.hardware.captures import writers as formats
from tests.hardware.captures.writers import (
    FORMATS,
    TUNED,
    codes,
    noise,
    read,
    rounding,
    samples_of,
    told,
)


@pytest.mark.parametrize("name", FORMATS | formats.TIMED_FORMATS)
@pytest.mark.parametrize("channels", [1, 12])
def test_every_format_gives_the_samples_and_any_range_of_them(tmp_path, name, channels):
    x = noise(channels)
    write, bits = (FORMATS | formats.TIMED_FORMATS)[name]
    path, options = write(tmp_path, x)
    with open_capture(path, **options) as capture:
        assert (capture.channels, capture.samples, capture.real) == (channels, 321, False)
        assert capture.tuning_at(0) == formats.TUNING
        assert not capture.gaps
        assert "files" in name or not capture.notices
        assert np.abs(samples_of(capture) - x).max() <= rounding(bits)
        assert np.abs(samples_of(capture, 63, 300, 19) - x[:, 63:300]).max() <= rounding(bits)
        assert max(map(len, capture.blocks(63, 300, 19))) == 19


@pytest.mark.parametrize("datatype", ["cf32_le", "ci16_le"])
def test_native_samples_are_read_only_views_of_the_mapped_file(tmp_path, datatype, monkeypatch):
    monkeypatch.setattr("hardware.captures.model.capture._WINDOW_BYTES", 3 << 20)
    x = noise(3, 300_001)
    path, _ = formats.sigmf(tmp_path, x, datatype)
    with open_capture(path) as capture:
        blocks = list(capture.blocks(7, None, 10_000))
    assert not blocks[0].samples.flags.writeable
    assert np.abs(np.hstack([b.iq() for b in blocks]) - x[:, 7:]).max() <= rounding(16)
    with (tmp_path / "x.sigmf-data").open("r+b") as file:
        file.write(bytes(1000))
    assert not blocks[0].samples[:, :10].any()


def test_a_file_cut_after_opening_is_reported(tmp_path):
    capture = open_capture(formats.sigmf(tmp_path, noise(3, 100_000))[0])
    os.truncate(tmp_path / "x.sigmf-data", 2400)
    with refused("file_changed"):
        samples_of(capture)


def test_importing_loads_no_heavy_library():
    code = "import sys, hardware.captures; print({'scipy', 'sigmf', 'h5py'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.parametrize(
    ("name", "rate_hz", "center_hz"),
    [
        ("gqrx_20240101_120000_1420405752_2400000_fc.raw", 2.4e6, 1420405752),
        ("SDRSharp_20200101_120000Z_433920000Hz_IQ.wav", None, 433.92e6),
        ("HDSDR_20200101_120000Z_7100kHz_RF.wav", None, 7.1e6),
        ("baseband_100000000Hz_12-00-00_01-01-2024.wav", None, 1e8),
        ("763450KHz_7680KSPS_low_gain.cs16", 7.68e6, 763.45e6),
        ("g001_433.92M_250k.cu8", 250e3, 433.92e6),
        ("sky_fc=1.4204GHz_fs=2.4MHz.cf32", 2.4e6, 1.4204e9),
        ("sky_fs2e6_fc1420e6.cf32", 2e6, 1420e6),
        ("sky_bw2MHz_1420MHz.cf32", None, 1420e6),
        ("20200813T065220Z_77500_HB9ODP_iq.wav", None, 77500),
        ("sigdigger_20220308_165547Z_2560000_433500000_float32_iq.raw", 2.56e6, 433.5e6),
        ("sigdigger_250000_1420405752_float32_iq.raw", 250e3, 1420405752),
        ("sweep_100MHz_200MHz.cf32", None, None),
        ("sky_433,92MHz_2,4Msps.cf32", None, None),
        ("RTL-SDR-20250510_080358-433_92MHz-2_4MSps.complex", None, None),
        ("486_375MHz-1MSps.complex64", 1e6, None),
        ("2023-08-05_08-02-00_16000000SPS_2274000000Hz.s8", 16e6, 2274e6),
        ("2023-08-05_433MHz_ch0_250ksps.cf32", 250e3, 433e6),
        ("04-Jan-2023 210307.838 500.512MHz 000.wav", None, 500.512e6),
        ("sky_fc1420_fs2.fc32", None, None),
        ("gps_1575.42MHz_IF_4.092MHz_2MHz_BW.cf32", None, 1575.42e6),
        ("mimo_60_145_try_2.mat", None, None),
    ],
)
def test_file_names(name, rate_hz, center_hz):
    facts = facts_in_name(name)
    assert (facts.sample_rate_hz, facts.center_hz) == (rate_hz, center_hz)


def test_a_suffix_that_is_real_to_some_tools_and_complex_to_others_is_not_guessed(tmp_path):
    noise(1).tofile(path := tmp_path / "2023-08-05_18-02-45_16000000SPS_2284000000Hz.f32")
    with refused("format_needed"):
        open_capture(path)


def test_the_file_comes_before_an_option_and_an_option_before_the_name(tmp_path):
    path, _ = formats.sigmf(tmp_path, noise(), name="5MHz_3Msps", captures=[])
    capture = open_capture(path, sample_rate_hz=4e6)
    assert (capture.sample_rate_hz, capture.origins["sample_rate_hz"]) == (200e3, "the file")
    assert (capture.center_hz, capture.origins["center_hz"]) == (5e6, "the file's name")
    assert "‹sample_rate_hz› 4000000" in told(capture, "option_unused")
    assert "3000000" in told(capture, "name_disagrees")
    capture = open_capture(path, center_hz=6e6)
    assert (capture.center_hz, capture.origins["center_hz"]) == (6e6, "the option ‹center_hz›")


@pytest.mark.parametrize(
    ("known", "key"), [("center_hz", "sample_rate_hz"), ("sample_rate_hz", "center_hz")]
)
def test_an_unknown_tuning_opens_but_gives_no_block(tmp_path, known, key):
    capture = open_capture(formats.npy(tmp_path, noise())[0], **{known: 1e6})
    assert capture.samples == 321
    with refused("unknown_tuning", f"‹{key}›"):
        next(capture.blocks())


@pytest.mark.parametrize("name", ["sigmf", "sigmf-tar", "wav-16", "npy", "mat", "heimdall"])
@pytest.mark.parametrize("option", [{"channels": 5}, {"format": "cu8"}])
def test_an_option_that_contradicts_a_header_is_refused(tmp_path, name, option):
    path, _ = FORMATS[name][0](tmp_path, noise())
    with refused("format_disagrees" if "format" in option else "channels_disagree"):
        open_capture(path, **option)


def test_raw_samples_need_a_format_and_tell_what_was_assumed(tmp_path):
    path, _ = formats.raw(tmp_path, noise(), "cs16")
    with refused("format_needed"):
        open_capture(path)
    with refused("unknown_format", "cs17"):
        open_capture(path, format="cs17")
    assert "channels_assumed" in codes(open_capture(path, format="CS16"))
    path = path.rename(tmp_path / "x.cs16")
    assert "ci16_le" in told(open_capture(path, format="cu8", channels=1), "name_disagrees")


def test_metadata_of_the_same_name_does_not_replace_the_file_that_was_named(tmp_path):
    formats.sigmf(tmp_path, noise())
    noise(1, seed=1).tofile(tmp_path / "x.cf32")
    assert np.array_equal(read(tmp_path / "x.cf32")[1], noise(1, seed=1))


def test_a_folder_of_channels_is_in_numeric_order_and_cut_to_the_shortest(tmp_path):
    x = noise(12)
    formats.raw_files(tmp_path, x, "cf32")
    (tmp_path / "notes.txt").write_text("roof")
    os.truncate(tmp_path / "1MHz_200ksps_ch10.cf32", 800)
    (tmp_path / "1MHz_200ksps_ch4.cf32").unlink()
    capture, y = read(tmp_path)
    assert np.array_equal(y, np.delete(x, 4, 0)[:, :100])
    assert "ch3.cf32" in told(capture, "file_missing")
    assert "100 samples" in told(capture, "unequal_lengths")


def test_a_pattern_does_not_take_the_parts_of_a_recording_for_channels(tmp_path):
    formats.recorded(tmp_path, noise())
    assert np.array_equal(read(tmp_path / "x*")[1], noise())


def test_files_of_different_tunings_are_not_channels(tmp_path):
    for name in ("a_1MHz.cf32", "a_2MHz.cf32"):
        noise(1).tofile(tmp_path / name)
    with refused("files_differ"):
        open_capture(tmp_path)


def test_what_is_no_capture_is_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe.cf32")
    (tmp_path / "empty.cf32").touch()
    (tmp_path / "folder").mkdir()
    for name, code in [
        ("pipe.cf32", "not_a_file"),
        ("empty.cf32", "no_samples"),
        ("folder", "no_capture"),
        ("absent.wav", "no_capture"),
        ("long" * 100, "no_capture"),
    ]:
        with refused(code):
            open_capture(tmp_path / name)


@pytest.mark.parametrize("name", ["sigmf", "cf32-files", "wav-double", "npy", "mat", "mat73"])
def test_invalid_values_are_zeroed_and_flagged_and_the_file_is_untouched(tmp_path, name):
    x = noise()
    x[2, 17], x[0, 300] = complex(0, np.inf), 1e25
    path, _ = FORMATS[name][0](tmp_path, x)
    before = [file.read_bytes() for file in sorted(tmp_path.iterdir())]
    capture = open_capture(path, **TUNED)
    flagged = [block for block in capture.blocks() if block.marks]
    assert [(b.start, b.stop, b.marks.name) for b in flagged] == [
        (17, 18, "INVALID"),
        (300, 301, "INVALID"),
    ]
    assert [(n.code, n.channels) for n in flagged[0].notes] == [("invalid_samples", (0, 2))]
    x[2, 17] = x[0, 300] = 0
    assert np.array_equal(samples_of(capture), x)
    assert [file.read_bytes() for file in sorted(tmp_path.iterdir())] == before


def test_blocks_without_a_tuning(tmp_path):
    (block,) = open_capture(formats.npy(tmp_path, noise())[0]).blocks(untuned=True)
    assert np.isnan([block.tuning.center_hz, block.tuning.sample_rate_hz]).all()
    assert np.array_equal(block.iq(), noise())


def test_skip_bytes_reads_the_rest_as_raw_samples_whatever_the_header(tmp_path):
    path, _ = formats.npy(tmp_path, noise().T.copy())
    assert np.array_equal(read(path, skip_bytes=128, format="cf32", channels=3)[1], noise())
    for options, code in [
        ({"skip_bytes": 128}, "format_needed"),
        ({"skip_bytes": 10**6, "format": "cf32"}, "no_samples"),
        ({"skip_bytes": -1, "format": "cf32"}, "bad_input"),
    ]:
        with refused(code):
            open_capture(path, **options)


@pytest.mark.parametrize("name", ["sigmf", "wav-16", "mat", "heimdall", "sigmf-collection"])
def test_override_corrects_the_rate_and_the_centre(tmp_path, name):
    path, _ = FORMATS[name][0](tmp_path, noise())
    capture = open_capture(path, sample_rate_hz=38e3, center_hz=5e6, override=True)
    assert {block.tuning for block in capture.blocks()} == {formats.Tuning(5e6, 38e3)}
    assert capture.origins["sample_rate_hz"] == "the option ‹sample_rate_hz›"
    assert set(codes(capture)) == {"overridden"}
    assert "200000 Hz" in capture.notices[0]


def test_override_keeps_the_step_of_a_retune(tmp_path):
    captures = [{"frequency": 127e6}, {"sample_start": 100, "frequency": 126e6}]
    path, _ = formats.sigmf(tmp_path, noise(), captures=captures)
    capture = open_capture(path, center_hz=2e6, override=True)
    assert [block.tuning.center_hz for block in capture.blocks()] == [2e6, 1e6]
    with refused("bad_input", "-500000 Hz"):
        open_capture(path, center_hz=5e5, override=True)


def test_override_corrects_the_format_and_the_channels(tmp_path):
    data = formats.numbers(noise(), "ci16_le").tobytes()
    path, _ = formats.sigmf(tmp_path, noise(1), "cf32_le", data=data)
    y = read(path, format="cs16", channels=3, override=True)[1]
    assert np.abs(y - noise()).max() <= rounding(16)
    with refused("cannot_override"):
        open_capture(formats.heimdall(tmp_path, noise())[0], channels=2, override=True)
    with refused("bad_input", "‹override›"):
        open_capture(path, override=True)


@pytest.mark.parametrize(
    ("name", "rate_hz", "center_hz"),
    [
        ("gps_10ms_4MHz_cf32.iq", 4e6, None),
        ("gps_10ms_4MHz_cf32.iq", None, None),
        ("rtl_2MHz.iq", 2.048e6, None),
        ("wwv_10MHz.iq", 48e3, 10e6),
        ("fm_100MHz.iq", None, 100e6),
        ("fc4MHz.iq", 4e6, 4e6),
        ("4MHz_4Msps.iq", None, 4e6),
        ("HDSDR_20200101_120000Z_2000kHz_RF.iq", 2e6, 2e6),
    ],
)
def test_a_bare_frequency_that_may_be_the_rate_is_no_centre(tmp_path, name, rate_hz, center_hz):
    noise(1).tofile(tmp_path / name)
    capture = open_capture(tmp_path / name, format="cf32", sample_rate_hz=rate_hz)
    assert capture.center_hz == center_hz


@pytest.mark.parametrize("named", ["REC.SIGMF-META", "REC.SIGMF-DATA", "REC", ".", "R*"])
def test_a_pair_in_capitals(tmp_path, named):
    formats.sigmf(tmp_path, noise(), name="rec")
    for path in list(tmp_path.iterdir()):
        path.rename(path.with_name(path.name.upper()))
    assert np.array_equal(read(tmp_path / named)[1], noise())


def test_pairs_that_differ_only_in_case_are_not_mixed(tmp_path):
    formats.sigmf(tmp_path, noise(), name="A")
    for path in list(tmp_path.iterdir()):
        path.rename(path.with_name(path.name.upper()))
    formats.sigmf(tmp_path, -noise(), name="A")
    assert np.array_equal(read(tmp_path / "A.SIGMF-META")[1], noise())
    assert np.array_equal(read(tmp_path / "A.sigmf-meta")[1], -noise())


def test_a_dataset_whose_accent_a_file_system_decomposed(tmp_path):
    path, _ = formats.sigmf(tmp_path, noise(), name="Su\u0308d", dataset="S\u00fcd.dat")
    data = (tmp_path / "S\u00fcd.dat").rename(tmp_path / "Su\u0308d.dat")
    assert np.array_equal(read(path)[1], noise())
    assert np.array_equal(read(data)[1], noise())


def test_start_utc_gives_a_time_up_to_a_loss_of_unknown_length(tmp_path):
    captures = [
        {"sample_start": 0},
        {"sample_start": 100, "global_index": 200},
        {"sample_start": 200, "luneburg:marks": ["lost"]},
    ]
    path, _ = formats.sigmf(tmp_path, noise(), captures=captures)
    capture = open_capture(path, center_hz=1, start_utc="1970-01-01 01:00:05+01:00")
    assert [block.time_ns for block in capture.blocks()] == [5 * 10**9, 5_001_000_000, None]
    with refused("bad_time"):
        open_capture(path, start_utc="01/02/2024")


@pytest.mark.parametrize(("override", "time_ns"), [(False, 1_700_000_000_123_000_000), (True, 0)])
def test_start_utc_replaces_a_stated_time_only_with_override(tmp_path, override, time_ns):
    path, _ = formats.sdriq(tmp_path, noise(1))
    capture = open_capture(path, start_utc="1970-01-01T00:00:00Z", override=override)
    assert capture.time_ns == time_ns
    assert "2023-11-14T22:13:20.123" in told(capture, "overridden" if override else "option_unused")


def test_sigdiggers_name_tells_all(tmp_path):
    noise(1).tofile(path := tmp_path / "sigdigger_20220308_165547Z_200000_1000000_float32_iq.raw")
    with open_capture(path) as capture:
        assert capture.tuning_at(0) == formats.TUNING
        assert np.array_equal(samples_of(capture), noise(1))


@pytest.mark.parametrize("name", ["sigmf", "sigmf-collection", "wav-double", "npy", "cf32-files"])
def test_skipping_no_bytes_of_a_folder_is_no_error(tmp_path, name):
    FORMATS[name][0](tmp_path, noise())
    assert np.array_equal(read(tmp_path, skip_bytes=0)[1], noise())
