"""The adapter alone, against the stand-in through the real library."""

from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest

from dsp.errors import InputError, RunError
from hardware.radios.settings import SoapySettings
from hardware.radios.soapy import library as soapy_library
from hardware.radios.soapy.adapter import SoapyRadio
from tests.hardware.radios.streams import codes, fails


def test_the_stand_in_is_the_only_module_in_reach(soapy_args):
    assert [Path(path).name for path in soapy_library.modules()] == ["libstandin.so"]


def test_every_choice_is_made_and_read_back(soapy_args, tmp_path):
    settings = SoapySettings(
        args=soapy_args("a", channels=2, full_scale=2048, iq_tracking=1),
        channels=(0, 1),
        antenna=("rx2", "TX/RX"),
        bandwidth_hz=800_400,
        clock_source="External",
        settings={"dithering": False},
    )
    with closing(SoapyRadio(settings, 1e6)) as radio:
        # The stand-in ignores a gain for as long as its AGC is on.
        assert radio.set_gain([10.4, 20]) == (10, 20)
        with fails(InputError, "setting_refused", "71 .* 0 to 70"):
            radio.set_gain([71, 0])

    description = radio.description
    assert (description.dtype, description.full_scale) == ("int16", 2048)
    assert codes(description.notices) == ["correction_on"]
    assert set(description.settings) == {
        *("antenna=RX2", "antenna=TX/RX", "bandwidth_hz=800000", "clock_source=external"),
        *("dithering=false", "agc=false", "dc_correction=true", "iq_correction=true"),
    }
    # SoapySDR's own C call for the IQ mode would have left "IQ upset" here.
    assert (tmp_path / "a.log").read_text() == "open\nclose\n"


@pytest.mark.parametrize(
    ("options", "keys", "error", "code", "value"),
    [
        ({}, {"channels": (1,)}, InputError, "no_such_channel", "names 1.* has 1"),
        ({}, {"antenna": "LNAW"}, InputError, "not_offered", "LNAW.* TX/RX, RX2"),
        ({}, {"clock_source": "ref_in"}, InputError, "not_offered", "internal, external"),
        ({"deaf": 1}, {"clock_source": "external"}, RunError, "setting_ignored", "'internal'"),
        ({"unlocked": 1}, {"clock_source": "external"}, RunError, "reference_unlocked", None),
        ({"clock": "none"}, {"time_source": "external"}, InputError, "not_offered", "time_source"),
        ({}, {"settings": {"biastee": True}}, InputError, "not_offered", "dithering, noise"),
        ({}, {"noise_switch": {"gpio_bank": "X", "gpio_pin": 0}}, InputError, "not_offered", "FP0"),
    ],
)
def test_what_a_driver_would_ignore_is_refused(
    soapy_args, tmp_path, monkeypatch, options, keys, error, code, value
):
    monkeypatch.setattr("hardware.radios.soapy.setup._LOCK_TIMEOUT_S", 0)
    with fails(error, code, value):
        SoapyRadio(SoapySettings(args=soapy_args("a", **options), **keys), 1e6)
    assert (tmp_path / "a.log").read_text() == "open\nclose\n"


def test_a_missing_pulse_is_an_error(soapy_args, monkeypatch):
    monkeypatch.setattr("hardware.radios.soapy.adapter._PULSE_TIMEOUT_S", 0.02)
    settings = SoapySettings(args=soapy_args("a", no_pulse=1), time_source="external")
    with closing(SoapyRadio(settings, 1e6)) as radio, fails(RunError, "no_pulse"):
        radio.await_pulse()


def test_a_driver_with_several_radios_needs_a_serial(soapy_args):
    with fails(InputError, "several_radios", " a, b"):
        SoapyRadio(SoapySettings(args="driver=standin"), 1e6)


def test_a_missing_or_other_library_says_what_to_install(monkeypatch):
    def absent(name):
        raise OSError(name)

    monkeypatch.setattr(soapy_library, "CDLL", absent)
    with fails(RunError, "driver_missing", r"libsoapysdr0\.8"):
        soapy_library.library.__wrapped__()
    older = SimpleNamespace(SoapySDR_getABIVersion=lambda: b"0.7")
    monkeypatch.setattr(soapy_library, "CDLL", lambda name: older)
    with pytest.raises(RunError, match=r"version 0\.7"):
        soapy_library.library.__wrapped__()
