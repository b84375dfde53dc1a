"""Stand-in boards, through the real libiio and pyadi-iio."""

import socket
import sys
from contextlib import closing

import numpy as np
import pytest

from dsp.errors import InputError, RunError
from hardware.radios.boards import BOARDS
from hardware.radios.iio.adapter import IioRadio, load_driver
from hardware.radios.radio import StreamError
from hardware.radios.settings import IioSettings
from hardware.source import Mark
from tests.hardware.radios.streams import (
    await_trouble,
    codes,
    devices,
    fails,
    gaps,
    read_samples,
    read_until,
    told,
)
from tests.standins.iiod import counting

SWITCH = {"device": "one-bit-adc-dac", "channel": "voltage0"}


def opened(server, device, rate_hz=1e6, **keys):
    return closing(IioRadio(IioSettings(device=device, uri=server.uri, **keys), rate_hz))


@pytest.mark.parametrize("device", BOARDS)
def test_every_board_is_tuned_on_every_chip_and_streams_in_the_order_asked(iiod, device):
    server, board = iiod(device, rate_hz=2_000_000), BOARDS[device]
    count = len(board.gains) or {"ad9081": 4, "QuadMxFE": 16}[device]
    channels = [*range(1, count), 0]
    with opened(server, device, channels=channels) as radio:
        assert set(radio.tune(3_000_000_000)) == {3e9}
        if board.gains or board.attenuator:
            assert radio.set_gain([-3] * count) == (-3,) * count
        samples = np.zeros((count, 5000, 2), np.int16)
        radio.start()
        assert [radio.read(samples, *part).samples for part in ((0, 1), (1, 4999))] == [1, 4999]

    assert (samples @ [1, 1j] == counting(channels, np.arange(5000))).all()
    is_ad936x = board.rate == "sample_rate"
    assert radio.description.full_scale == (2048 if is_ad936x else 32768)
    assert set(radio.description.rates_hz) == {1e6 if is_ad936x else 2e6}
    assert not server.transmits
    if board.chips:
        muted = str(-89.75 if is_ad936x else -41.95)
        assert server.values("hardwaregain").count(muted) == count
        assert server.values("frequency") == ["3000000000"] * len(board.chips)
        assert server.values("gain_control_mode") == ["manual"] * count
        assert server.values("quadrature_tracking_en") == ["0"] * count
        assert {"iq_correction=false", "dc_correction=true"} <= set(radio.description.settings)
    else:
        # 3 GHz sampled at 4 GS/s lies upright at −1 GHz. Each I channel holds its pair's controls.
        assert server.values("main_nco_frequency")[::2] == ["-1000000000"] * count
        assert server.values("channel_nco_frequency")[::2] == ["0"] * count
        assert server.values("nyquist_zone")[::2] == ["even"] * count


@pytest.mark.parametrize(
    ("served", "device", "keys", "code", "value"),
    [
        ("ad9361", "FMComms5", {}, "wrong_board", "FMComms5"),
        ("ad9081", "ad9361", {}, "wrong_board", "ad9361"),
        ("Pluto", "ad9361", {"channels": (0, 1)}, "no_such_channel", " 1 .*mode 2r2t"),
        ("ad9081", "ad9081", {"channels": (4,)}, "no_such_channel", " 4 "),
        ("ad9361", "ad9361", {"rate_hz": 2e5}, "setting_refused", "200000 as sample_rate_hz"),
        (
            "ad9361",
            "ad9361",
            {"noise_switch": SWITCH | {"attribute": "x"}},
            "not_offered",
            "voltage0 x",
        ),
    ],
)
def test_a_board_that_does_not_fit_is_refused_at_once(iiod, served, device, keys, code, value):
    with fails(InputError, code, value):
        opened(iiod(served), device, **keys)


@pytest.mark.parametrize(
    ("channels", "repeat"), [((3, 0, 1), False), ((2, 1), False), ((3, 2), True), ((1,), True)]
)
def test_an_fmcomms5_streams_channels_for_which_the_kernel_has_no_mask(iiod, channels, repeat):
    samples = np.zeros((len(channels), 3000, 2), np.int16)
    with opened(iiod("FMComms5"), "FMComms5", channels=channels) as radio:
        radio.start()
        radio.read(samples, 0, 3000)
    assert (samples @ [1, 1j] == counting(channels, np.arange(3000))).all()
    # Only the two inputs of one chip share an oscillator.
    assert radio.description.phases_repeat == repeat


def test_a_transmitter_that_is_wanted_is_left_usable(iiod):
    beacon, tone = iiod("ad9361"), iiod("ad9361")
    with opened(beacon, "ad9361", mute_transmitter=False):
        assert beacon.transmits
    switch = {"device": "cf-ad9361-dds-core-lpc", "channel": "altvoltage0"}
    with opened(tone, "ad9361", noise_switch=switch) as radio:
        assert not tone.transmits
        radio.switch_noise(True)
        assert tone.transmits
    for server in (beacon, tone):
        assert server.values("hardwaregain")[2:] == ["-10.0 dB"] * 2


def test_what_cannot_be_vouched_for_is_said(iiod):
    server = iiod("FMComms5")
    server.has_registers = False
    with opened(server, "FMComms5", bandwidth_hz=8e5) as radio:
        warnings = codes(radio.description.notices)
    assert "losses_unseen" in warnings
    assert ("chips_unsynchronised" in warnings) == (load_driver()[0].fmcomms5.libad9361 is None)
    assert server.values("rf_bandwidth")[::2] == ["800000", "800000"]


@pytest.mark.parametrize("device", ["Pluto", "ad9361", "adrv9009"])
@pytest.mark.parametrize(("stated_hz", "rate_hz"), [(125_000, 125_000.5), (1_000_004, 1_000_004)])
def test_the_rate_is_that_after_the_fpgas_decimator(iiod, device, stated_hz, rate_hz):
    server = iiod(device, rate_hz=1_000_004)
    data = next(each for each in server.devices.values() if each.scan)
    data.channels[data.scan[0]] = {"sampling_frequency": stated_hz}
    with opened(server, device, rate_hz=1_000_004) as radio:
        assert radio.description.rates_hz == (rate_hz,)


def test_an_overflow_from_before_the_start_is_not_taken_for_a_loss(iiod, monkeypatch):
    monkeypatch.setattr("hardware.radios.iio.adapter._KERNEL_BUFFERS", 1000)
    server, samples = iiod("Pluto"), np.zeros((1, 60_000, 2), np.int16)
    with opened(server, "Pluto") as radio:
        radio.start()
        server.status = 4
        assert radio.read(samples, 0, 60_000).samples == 50_176
        server.status = 4
        with pytest.raises(StreamError, match="overflow"):
            radio.read(samples, 0, 60_000)


def test_an_unknown_host_never_reaches_libiio(iiod, monkeypatch):
    def unknown(*_):
        raise socket.gaierror

    monkeypatch.setattr(socket, "getaddrinfo", unknown)
    with pytest.raises(RunError, match=r"the host '127\.0\.0\.1' is unknown"):
        opened(iiod("ad9361"), "ad9361")


def test_a_missing_driver_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "adi", None)
    with pytest.raises(RunError, match="apt install libiio0"):
        load_driver()


def assert_counts_from_zero(blocks, channels):
    for block in blocks:
        index = np.arange(block.start, block.stop) - blocks[0].start
        assert (block.iq()[: len(channels)] * 2048 == counting(channels, index)).all()


@pytest.mark.parametrize(
    ("fault", "code"),
    [("overflow", "overflow"), ("stall", "link_dropped radio_stalled"), ("drop", "link_dropped")],
)
def test_a_fault_is_marked_and_nothing_is_spliced(radios, iiod, monkeypatch, fault, code):
    monkeypatch.setattr("hardware.runtime.child.EXIT_S", 0.2)
    server = iiod("ad9361", fault=fault, at=2)
    source = radios(IioSettings(device="ad9361", uri=server.uri, channels=(0, 1), timeout_s=0.6))
    blocks = []
    if fault == "drop":
        await_trouble(source, "radio_unreachable", blocks)
        server.disconnected = False
    *before, after = read_until(
        source, lambda block: {*code.split()} & {*codes(block.notes)}, blocks
    )

    assert (before[0].start, gaps(before), before[-1].stop) == (0, [], 2 * 50_176)
    assert_counts_from_zero(before, [0, 1])
    assert_counts_from_zero([after], [0, 1])
    assert (after.marks, after.epoch, after.scale) == (Mark.LOST, 1, 1 / 2048)


def test_a_retune_drops_the_queue_and_a_noise_switch_does_not(radios, iiod, soapy_args):
    server = iiod("ad9361")
    board = IioSettings(device="ad9361", uri=server.uri, channels=(1, 0), noise_switch=SWITCH)
    source = radios(board, *devices(soapy_args, {"clock": "none", "first": 77}))
    assert server.values("raw") == ["0"]
    blocks = read_samples(source, 1)
    source.switch_noise(True)
    assert server.values("raw") == ["1"]
    read_until(source, lambda block: block.marks == Mark.CALIBRATING, blocks)
    source.switch_noise(False)
    assert (gaps(blocks), server.buffers_opened) == ([], 1)
    assert_counts_from_zero(blocks, [1, 0])
    assert (blocks[0].iq()[2].imag * 32768 % 512 == 77).all()

    with fails(InputError, "radios_disagree", "source 2 .* 2000000001 Hz .*source 1"):
        source.tune(2_000_000_001)
    assert server.values("frequency") == ["1000000000"]
    source.tune(2e9)
    read_until(source, lambda block: block.tuning.center_hz == 2e9 and not block.marks, blocks)
    assert server.buffers_opened == 2
    assert " 2000000000 Hz" in told(blocks, "retuned")
