"""The table of drivers, against imitations that were written from those drivers' sources."""

from contextlib import closing
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from dsp.errors import InputError, RunError
from hardware.radios import drivers
from hardware.radios.radio import Read
from hardware.radios.settings import SoapySettings
from hardware.radios.soapy.adapter import SoapyRadio
from hardware.source import Mark
from tests.hardware.radios.streams import codes, fails, gaps, notes, read_samples, read_until

PPS = {"clock_source": "external", "time_source": "external"}


def opened(args, **keys):
    """The adapter in this process. SoapySDR caches what it finds, so serials are not reused."""
    return closing(SoapyRadio(SoapySettings(args=args, **keys), 1e6))


def describe(args, **keys):
    with opened(args, **keys) as radio:
        return radio.description


def drift(description):
    return [notice for notice in description.notices if notice.code == "phases_drift"]


def other_codes(description):
    return [code for code in codes(description.notices) if code != "phases_drift"]


@pytest.fixture
def standin_as(monkeypatch):
    """Gives the generic stand-in the entry of a driver that has no imitation of its own."""

    def adopt(name):
        entry = replace(drivers.find_driver(name), name="standin")
        monkeypatch.setattr(drivers, "DRIVERS", (entry,))

    return adopt


def phase_deg(block, channel):
    """Of a channel against channel 0."""
    iq = block.iq()
    return np.degrees(np.angle(np.vdot(iq[0], iq[channel])))


def test_a_usrp_s_overflow_raises_the_epoch_at_the_sample_where_its_phase_moves(radios, bench):
    args = [bench.plug("uhd", f"b{n}", first=n, eeprom_ms=80) for n in range(3)]
    source = radios(*(SoapySettings(args=f"{each},type=b200", **PPS) for each in args))
    assert not source.info.phases_repeat
    blocks = read_samples(source, 30_000)
    for count in (1, 2, 3, 4):
        # The fourth leaves its samples half a period off those of the others.
        bench.overflow("b1")
        read_until(source, lambda _, count=count: len(gaps(blocks)) == count, blocks)
    read_samples(source, blocks[-1].stop + 60_000, blocks)

    assert {block.marks for block in blocks} == {Mark.NONE}
    assert codes(notes(blocks)) == ["overflow"] * 4
    for before, after in pairwise(blocks):
        moved = abs((phase_deg(after, 1) - phase_deg(before, 1) + 180) % 360 - 180) > 5
        assert after.epoch - before.epoch == moved == (after.start > before.stop)
    # Opened all at once, they would have hidden one another from discovery.
    assert [bench.log(f"b{n}") for n in range(3)] == [["open"]] * 3


def test_a_usrp_is_looked_for_on_usb_before_the_network_is_searched(bench):
    assert "driver_searches" not in other_codes(describe(bench.plug("uhd", "u1")))
    by_serial = bench.plug("uhd", "x1", model="twinrx", addr="127.0.0.1")
    direct = describe("driver=uhd,addr=127.0.0.1")
    assert (other_codes(direct), direct.serial, bench.log("network")) == ([], "uhd x1", [])

    assert other_codes(describe(by_serial)) == ["driver_searches"]
    assert bench.log("network")


@pytest.mark.parametrize(
    ("model", "bank"), [("b210", "FP0"), ("twinrx", "FP0"), ("twinrx", "FP0A")]
)
def test_a_usrp_s_pin_switches_the_noise_source(bench, tmp_path, model, bank):
    args = bench.plug("uhd", f"pin-{model}-{bank}", model=model)
    with opened(args, noise_switch={"gpio_bank": bank, "gpio_pin": 0}) as radio:
        radio.switch_noise(True)
        radio.switch_noise(False)
    assert (tmp_path / "bench/noise").read_text().split()[1::2] == ["1", "0"]


def test_a_usrp_s_active_low_pin_is_high_from_the_first_write(bench, tmp_path):
    switch = {"gpio_bank": "FP0", "gpio_pin": 0, "on": 0, "off": 1}
    with opened(bench.plug("uhd", "active-low", model="b210"), noise_switch=switch):
        assert (tmp_path / "bench/noise").read_text().split()[1::2] == ["1"]


def test_two_channels_of_a_twinrx_cannot_take_one_connector(bench):
    args = bench.plug("uhd", "x2", model="twinrx")
    with pytest.raises(InputError, match=r'channels 2 and 3 .* antenna = \["RX2", "RX1", "RX2"\]'):
        describe(args, channels=(1, 2, 3), antenna="RX2")
    # Each TwinRX has an RX2 of its own, as each channel of a B210 has.
    assert not describe(args, channels=(1, 3), antenna="RX2").phases_repeat
    assert describe(bench.plug("uhd", "u2"), channels=(0, 1), antenna="RX2").phases_repeat


def test_a_b210_s_iq_tracking_is_told_unless_it_is_wanted(bench):
    args = bench.plug("uhd", "u3")
    assert other_codes(describe(args)) == ["correction_on"]
    assert other_codes(describe(args, iq_correction=True)) == []


@pytest.mark.parametrize(
    ("driver", "source", "build"),
    [("lime", "external", "LimeSuite 23.10"), ("bladerf", "ref_in", "SoapyBladeRF from master")],
)
def test_a_build_without_a_reference_input_names_one_that_has_it(bench, driver, source, build):
    packaged = bench.plug(driver, "old", build="debian")
    with fails(InputError, "not_offered", build):
        describe(packaged, clock_source=source)
    assert build in drift(describe(packaged))[0]
    newer = bench.plug(driver, "new")
    assert f'set clock_source = "{source}"' in drift(describe(newer))[0]
    assert drift(describe(newer, clock_source=source)) == []


def test_radios_on_their_own_references_are_told_that_they_drift(radios, bench):
    source = radios(*(SoapySettings(args=bench.plug("lime", name)) for name in "ab"))
    (warning,) = (text for text in source.info.warnings if text.code == "phases_drift")
    assert (warning.key, warning.channels) == ("source 1 (driver=lime,serial=a)", (0, 1))


def test_a_lime_s_timestamps_at_the_rate_asked_count_only_real_losses(radios, bench):
    # At this error they are half a sample out after 50,000, not after 26 s.
    args = bench.plug("lime", "a", rate_error=1e-5)
    source = radios(SoapySettings(args=args, channels=(0, 1)))
    blocks = read_samples(source, 200_000)
    bench.overflow("a")
    read_until(source, lambda _: gaps(blocks), blocks)

    assert [lost for _, lost in gaps(blocks)] == [20 * 1020]
    assert {(block.marks, block.epoch) for block in blocks} == {(Mark.NONE, 0)}
    assert phase_deg(blocks[-1], 1) == pytest.approx(phase_deg(blocks[0], 1), abs=1)
    assert source.info.warnings[0].key == "sample_rate_hz"
    assert not source.info.phases_repeat


def test_a_lime_calibrates_itself_before_the_common_start(radios, bench):
    source = radios(SoapySettings(args=bench.plug("lime", "a")))
    source.start()
    assert bench.log("a") == ["open", "calibrated"]
    read_samples(source, 1)
    assert bench.log("a") == ["open", "calibrated"]


def test_a_bladerf_s_two_channels_stream_in_any_order_without_its_clock(radios, bench):
    args = bench.plug("bladerf", "a")
    source = radios(SoapySettings(args=args, channels=(1, 0), clock_source="ref_in"))
    blocks = read_samples(source, 50_000)

    assert (notes(blocks), blocks[-1].epoch, bench.log("a")) == ([], 0, ["open"])
    # Input 1 leads by 1 radian in the signal, and by 2.4 in its cable.
    assert phase_deg(blocks[-1], 1) == pytest.approx(360 - np.degrees(3.4), abs=1)
    assert source.info.phases_repeat


def test_debian_s_bladerf_build_is_named_where_it_falls_short(bench):
    args = bench.plug("bladerf", "r1", build="debian")
    with opened(args, channels=(0, 1)) as radio:
        assert other_codes(radio.description) == ["driver_too_old"]
        radio.start()
        samples = np.zeros((2, 1000, 2), np.int16)
        assert radio.read(samples, 0, 1000).samples == 254
        assert radio.read(samples, 0, 1000) == Read(0, overflow=True)
    with fails(InputError, "driver_too_old", "biastee_tx.*SoapyBladeRF"):
        describe(args, noise_switch={"setting": "biastee_tx"})


def test_an_rtl_sdr_is_made_coherent_or_told_which_build_it_needs(soapy_args, standin_as, tmp_path):
    standin_as("rtlsdr")
    description = describe(soapy_args("a"), stream_args="buffers=30")
    assert "dithering=false" in description.settings
    assert drift(description) == []
    assert not description.timestamps
    assert not description.has_clock
    assert "asyncBuffs=8, buffers=30" in (tmp_path / "a.log").read_text()
    assert drift(describe(soapy_args("a"), settings={"dithering": True}))

    packaged, remedy = soapy_args("b", no_dithering=1), "github.com/krakenrf/librtlsdr"
    assert remedy in drift(describe(packaged))[0]
    with fails(InputError, "driver_too_old", f"dithering.*{remedy}"):
        describe(packaged, settings={"dithering": False})


def test_a_missing_module_is_named_with_its_package(bench):
    with fails(RunError, "driver_missing", r"soapysdr0\.8-module-rtlsdr.*krakenrf"):
        describe("driver=rtlsdr,serial=1000")


def test_an_rspduo_s_two_tuners_are_refused_with_a_remedy(soapy_args, standin_as):
    standin_as("sdrplay")
    with fails(InputError, "stream_refused", "RSPduo"):
        describe(soapy_args("a", channels=2, stream_channels=1), channels=(0, 1))


def test_the_multi_driver_is_refused_before_it_is_called(bench):
    with fails(InputError, "driver_unfit"):
        describe("driver=multi")


def test_a_rate_that_a_driver_only_echoes_is_refused(bench):
    with fails(InputError, "rate_not_listed", " 1000000, .* 2500000, 10000000"):
        describe(bench.plug("airspy", "mini"))
    with closing(SoapyRadio(SoapySettings(args=bench.plug("airspy", "r2")), 2.5e6)) as radio:
        assert radio.description.rates_hz == (2.5e6,)
    with closing(SoapyRadio(SoapySettings(args=bench.plug("hackrf", "any")), 2.4e6)) as radio:
        assert radio.description.rates_hz == (2.4e6,)


def test_a_hackrf_s_gain_is_the_one_that_its_stages_take(bench):
    with opened(bench.plug("hackrf", "h1")) as radio:
        said = [radio.set_gain([asked])[0] for asked in range(0, 117, 5)]
        assert radio.set_gain(None) == (said[-1],)
    assert said == [float(line) for line in bench.log("h1")[1:-1]]
    assert said[4] == 14


def test_a_lower_gain_amplifies_less_on_an_sdrplay(bench):
    with opened(bench.plug("sdrplay", "s1")) as radio:
        assert radio.set_gain(None) == (18,)
        assert [radio.set_gain([db]) for db in (48, 38, 0)] == [(48,), (38,), (0,)]
    assert bench.log("s1")[1:-1] == ["IFGR 20", "RFGR 0", "IFGR 30", "RFGR 0", "IFGR 59", "RFGR 9"]


def test_a_station_that_sets_an_sdrplay_s_gain_is_told_how_it_is_mirrored(bench):
    with opened(bench.plug("sdrplay", "s1"), gain_db=20) as radio:
        (told,) = [each for each in radio.description.notices if each.code == "gain_mirrored"]
    assert "48" in told


def test_an_rtl_sdr_s_gain_is_the_step_in_its_registers_and_its_if_gain_is_fixed(radios, dongles):
    dongles.plug("1000")
    source = radios(SoapySettings(args="driver=rtlsdr,serial=1000", gain_db=20))
    assert source.info.gain_db[0] == dongles.latest("1000", "gain_db") == 20.7
    for asked in (0, 0.9, 4, 8.9, 29.7, 43.9, 49.6):
        source.set_gain(asked)
        assert source.info.gain_db[0] == dongles.latest("1000", "gain_db")
    read_samples(source, 1)
    assert dongles.latest("1000", "if_mode") == 10011


def test_a_kraken_s_bias_tees_stay_on_while_its_noise_is_switched_and_go_off_at_the_end(
    radios, dongles
):
    dongles.plug("1000")
    keys = {"noise_switch": {"setting": "biastee"}, "bias_tee_pins": (1, 2, 5)}
    source = radios(SoapySettings(args="driver=rtlsdr,serial=1000", **keys))
    assert dongles.pins("1000")[-1] == 0b100110
    source.switch_noise(True)
    assert dongles.pins("1000")[-1] == 0b100111
    source.close()
    assert dongles.pins("1000")[-1] == 0
