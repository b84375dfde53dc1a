"""Stand-in Soapy devices, through the real library and the real processes."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest

from dsp.errors import InputError, RunError
from hardware.radios import group
from hardware.radios.settings import SoapySettings
from hardware.source import Mark, Tuning
from tests.hardware.radios.streams import (
    assert_counts,
    codes,
    devices,
    fails,
    gaps,
    notes,
    read_samples,
    read_until,
    told,
)
from tests.standins.soapy import COUNT_PERIOD, decode, write_table
from tests.waiting import wait_until


def test_a_count_arrives_whole_through_short_reads_and_late_starts(radios, soapy_args):
    options = (
        {"short_reads": 1, "mtu": 997, "activation_ms": 150},
        {"late": 12_345, "mtu": 131_072, "timed_start": "unsupported"},
        {"late": 1, "short_reads": 1, "timed_start": "throws"},
    )
    source = radios(*devices(soapy_args, *options, channels=2), feeds=2)
    assert source.info.controllable
    blocks = read_samples(source, 100_000)

    assert (blocks[0].start, gaps(blocks)) == (0, [])
    # With no PPS, real radios would not have started together: the stream begins out of sync.
    assert codes(notes(blocks)) == ["start_unaligned"]
    assert {(b.marks, b.epoch, b.scale, b.samples.dtype.name) for b in blocks} == {
        (Mark.NONE, 1, 2**-15, "int16")
    }
    assert_counts(blocks)
    # The stand-in counts microseconds since 1970.
    assert all(b.time_ns // 1000 % COUNT_PERIOD == b.samples[0, 0, 0] for b in blocks)
    assert "no_shared_pulse" in codes(source.info.warnings)


def test_many_radios_with_long_buffers_keep_every_sample_and_flag_only_what_clips(
    radios, soapy_args, tmp_path
):
    # One sample in 400,000 clips, in the last channel.
    table = write_table(tmp_path / "spike", np.eye(1, 400_000))
    options = [{"mtu": 131_072}] * 17 + [{"mtu": 131_072, "table": table}]
    source = radios(*devices(soapy_args, *options), feeds=6, rate_hz=2e6)
    blocks = read_samples(source, 900_000)

    assert (gaps(blocks), {len(block) for block in blocks}) == ([], {99_840})
    assert_counts([replace(block, samples=block.samples[:17]) for block in blocks])
    assert [b.clipped for b in blocks] == [(17,) * bool(b.samples[17].any()) for b in blocks]
    assert {block.marks for block in blocks} == {Mark.NONE, Mark.CLIPPED}


def test_a_buffer_that_outlasts_a_read_s_timeout_splits_no_block(radios, soapy_args):
    source = radios(*devices(soapy_args, {"mtu": 131_072}, {"mtu": 120_001}), rate_hz=4e5)
    blocks = read_samples(source, 300_000)

    assert (gaps(blocks), {len(block) for block in blocks}) == ([], {9984})
    assert_counts([replace(block, samples=block.samples[:2]) for block in blocks])
    assert not any(block.samples[2].any() for block in blocks)
    assert not blocks[0].samples.flags.c_contiguous  # it lies in the ring


def test_channels_follow_the_map_and_the_rest_carry_zeros(radios, soapy_args):
    args = soapy_args("a", channels=4)
    mapped = SoapySettings(
        args=args, channels=(3, 0, 1), lens=("A3", "A1", "A2"), feeds=(0, 1, 1), gain_db=(1, 2, 3)
    )
    source = radios(mapped, feeds=2)
    (block,) = read_samples(source, 1)

    assert decode(block.samples)[1][[4, 1, 3], 0].tolist() == [3, 0, 1]
    assert source.info.unconnected == (0, 2, 5)
    assert not block.samples[[0, 2, 5]].any()
    assert source.info.gain_db == (None, 2, None, 3, 1, None)
    assert source.info.warnings == ()


def test_radios_of_different_widths_share_one_full_scale(radios, soapy_args, tmp_path):
    def device(serial, value, full_scale, form="CS16", **keys):
        table = write_table(tmp_path / serial, np.full((1, 1000), value), full_scale)
        args = soapy_args(serial, table=table, full_scale=full_scale, format=form)
        return SoapySettings(args=args, **keys)

    source = radios(
        device("a", 0.25 - 0.5j, 128, "CS8"),
        device("b", -1 + 0.125j, 2048),
        device("c", 0.75j, 2048, sample_format="CF32"),
    )
    (block,) = read_samples(source, 1)

    assert block.samples.dtype == np.complex64
    assert (block.iq().T == [0.25 - 0.5j, -1 + 0.125j, 0.75j]).all()
    assert (block.marks, block.clipped) == (Mark.CLIPPED, (1,))


def test_an_lnb_above_the_sky_frequency_is_undone_with_the_real_values(
    radios, soapy_args, tmp_path
):
    # A wave above the centre on the sky lies below it at the IF.
    at_if = np.exp(-2j * np.pi * np.arange(8) / 8)[None]
    table = write_table(tmp_path / "tone", at_if * (128 / 127), 127)
    args = soapy_args(
        "a", table=table, format="CS8", full_scale=128, frequency_step=1000, rate_step=50_000
    )
    pairs = np.fromfile(table, "<i2").clip(-128, 127)
    pairs.tofile(table)
    source = radios(
        SoapySettings(args=args), center_hz=3_800_000_400, rate_hz=1.01e6, converter_lo_hz=5.15e9
    )
    (block,) = read_samples(source, 1)

    assert block.tuning == source.info.tuning == Tuning(3.8e9, 1e6)
    assert (block.samples.dtype, block.scale) == (np.int16, 1 / 128)
    wave = block.iq()[0]
    np.testing.assert_allclose(wave[1:] / wave[:-1], np.exp(2j * np.pi / 8), atol=0.02)
    center, rate = (each for each in source.info.warnings if each.code == "tuning_rounded")
    assert (center.key, "3800000400 than 3800000000," in center) == ("center_hz", True)
    assert (rate.key, "1010000 than 1000000," in rate) == ("sample_rate_hz", True)


def test_tuning_and_gain_change_in_mid_stream_and_a_refusal_is_undone(radios, soapy_args):
    source = radios(
        *devices(soapy_args, {}, {}, {"max_hz": 1.004e9}, gain_db=10), center_hz=1.001e9
    )
    blocks = read_samples(source, 1)
    source.tune(1.002e9)
    read_until(source, lambda block: block.epoch == 2, blocks)
    with fails(InputError, "setting_refused", "source 3 .* 1005000000 .*out of range"):
        source.tune(1.005e9)
    read_until(source, lambda block: block.epoch == 3, blocks)
    source.set_gain(20.2)
    read_until(source, lambda block: block.epoch == 4, blocks)

    assert gaps(blocks) == []
    assert_counts(blocks)
    steady = [block for block in blocks if Mark.SETTLING not in block.marks]
    assert {block.tuning.center_hz for block in steady} == {1.001e9, 1.002e9}
    for block in steady:
        assert (decode(block.samples)[3] == block.tuning.center_hz // 1e6 % 16).all()
    assert source.info.gain_db == (20, 20, 20)
    assert codes(notes(blocks))[1:] == ["retuned", "change_undone", "gain_changed"]
    assert " 1002000000 Hz" in told(blocks, "retuned")
    assert " 20 dB" in told(blocks, "gain_changed")


def test_every_sample_with_noise_is_marked(radios, soapy_args, tmp_path):
    switch = {"gpio_bank": "FP0", "gpio_pin": 3}
    source = radios(*devices(soapy_args, {}, channels=3, noise_switch=switch))
    assert source.has_noise_switch
    blocks = read_samples(source, 1)
    source.switch_noise(True)
    read_until(source, lambda block: block.marks == Mark.CALIBRATING, blocks)
    source.switch_noise(False)
    read_until(source, lambda block: block.marks == Mark.NONE, blocks)
    source.switch_noise(True)
    source.close()

    assert (gaps(blocks), blocks[-1].epoch) == ([], 0)
    for block in blocks:
        noisy = decode(block.samples)[2]
        assert Mark.CALIBRATING in block.marks or not noisy.any()
        assert block.marks != Mark.CALIBRATING or noisy.all()
    assert (tmp_path / "s0.log").read_text().endswith("noise on\nnoise off\nclose\n")


def test_a_switch_that_sticks_is_an_error_and_the_marks_end(radios, soapy_args):
    source = radios(*devices(soapy_args, {"stuck_switch": 1}, noise_switch={"setting": "noise"}))
    read_samples(source, 1)
    with fails(InputError, "setting_ignored", "noise .*'false' .*'true'"):
        source.switch_noise(True)
    blocks = read_until(source, lambda block: block.epoch and not block.marks)
    assert all(block.marks != Mark.CALIBRATING for block in blocks)


def test_a_program_that_falls_behind_has_its_loss_counted(radios, soapy_args, monkeypatch):
    monkeypatch.setattr(group, "available_memory_bytes", lambda: 1)
    source = radios(*devices(soapy_args, {"clock": "none"}, channels=3))
    assert (source.info.warnings[0].code, " 0.20 s " in source.info.warnings[0]) == (
        "short_buffer",
        True,
    )
    blocks = read_samples(source, 1)
    while not gaps(blocks):
        time.sleep(0.4)
        read_samples(source, blocks[-1].stop + 300_000, blocks)

    assert (notes(blocks)[0].code, f" {gaps(blocks)[0][1]:,} " in notes(blocks)[0]) == (
        "fell_behind",
        True,
    )
    assert {(block.marks, block.epoch) for block in blocks} == {(Mark.NONE, 0)}
    # The first block, kept while the ring went round, is among these.
    assert_counts(blocks)


@pytest.mark.parametrize(
    ("second", "code", "value"),
    [
        ({"rate_step": 7}, "radios_disagree", "source 2 .* 999999 Hz .*source 1 "),
        ({"frequency_step": 3}, "radios_disagree", "source 2 .* 999999999 Hz .*source 1 "),
        ({"max_hz": 9e8, "clamp": 1}, "out_of_range", "1000000000 Hz.* 900000000 Hz"),
        ({"true_serial": "s0"}, "same_radio", None),
    ],
)
def test_radios_that_disagree_are_refused_and_released(
    radios, soapy_args, tmp_path, second, code, value
):
    with fails(InputError, code, value):
        radios(*devices(soapy_args, {}, second))
    assert (tmp_path / "s0.log").read_text() == "open\nclose\n"


SCRIPT = """
import signal, sys, time
from dsp.geometry import Geometry
from hardware.radios.settings import SoapySettings
from hardware.radios.stream import RadioSource
from hardware.source import Tuning

# A test run that a shell put in the background hands down an ignored SIGINT.
signal.signal(signal.SIGINT, signal.default_int_handler)
radio = SoapySettings(args=sys.argv[1], noise_switch={"setting": "noise"})
source = RadioSource([radio], Geometry((1, 2), (0,)), Tuning(1e9, 1e6))
source.start()
source.switch_noise(True)
try:
    print("streaming", flush=True)
    time.sleep(60)
except KeyboardInterrupt:
    while (block := source.read()) is None or block.stop < 50_000:
        pass
    print(block.epoch, flush=True)
    time.sleep(60)
"""


def test_a_plain_script_survives_ctrl_c_and_its_radios_end_with_it(soapy_args, tmp_path):
    script = tmp_path / "observe.py"
    script.write_text(SCRIPT)
    command = [sys.executable, script, soapy_args("a")]
    root = {"PYTHONPATH": str(Path(__file__).parents[4])}
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, start_new_session=True, env=os.environ | root
    ) as program:
        try:
            assert program.stdout.readline() == "streaming\n"
            os.killpg(program.pid, signal.SIGINT)
            assert program.stdout.readline() == "0\n"
        finally:
            program.kill()

    log = (tmp_path / "a.log").read_text
    wait_until(lambda: log() == "open\nnoise on\nnoise off\nclose\n", log)


def test_a_driver_that_hangs_ends_with_a_program_that_is_killed(soapy_args, tmp_path):
    script = tmp_path / "observe.py"
    script.write_text(SCRIPT)
    command = [sys.executable, script, soapy_args("a", fault="hang", at=0)]
    root = {"PYTHONPATH": str(Path(__file__).parents[4])}
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | root) as program:
        try:
            wait_until((tmp_path / "a.faulted").exists)
            assert program.stdout.readline() == b"streaming\n"
            left = psutil.Process(program.pid).children(recursive=True)
        finally:
            program.kill()

    def running(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    assert len(left) == 2
    wait_until(lambda: not any(map(running, left)))
    assert (tmp_path / "a.log").read_text() == "open\nnoise on\nnoise off\n"


def test_a_radio_that_is_not_there_is_named(radios, soapy_args):
    with fails(RunError, "radio_unreachable", "source 1 .*serial"):
        radios(SoapySettings(args=soapy_args("absent")))


@pytest.mark.parametrize(
    ("stated", "repeat"),
    [([None], False), ([True], True), ([True, None], False), ([True, True], True)],
)
def test_phases_repeat_only_if_the_station_says_so_of_every_radio(
    radios, soapy_args, stated, repeat
):
    sources = [
        SoapySettings(args=soapy_args(n, channels=2), channels=(0, 1), phases_repeat=value)
        for n, value in enumerate(stated)
    ]
    assert radios(*sources, feeds=2).info.phases_repeat == repeat
