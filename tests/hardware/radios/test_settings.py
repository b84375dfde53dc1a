import pytest
from pydantic import ValidationError

from dsp.errors import InputError
from dsp.geometry import Geometry
from hardware.radios.group import Converter
from hardware.radios.settings import IioSettings, SoapySettings, channel_map
from tests.hardware.radios.streams import fails

GEOMETRY = Geometry((1.0, 2.0), (-5.0, 5.0))


def soapy(serial="a", **keys):
    return SoapySettings(**{"args": f"driver=x,serial={serial}"} | keys)


def iio(**keys):
    return IioSettings(**{"device": "fmcomms5", "uri": "ip:127.0.0.1"} | keys)


def test_channels_fill_the_station_in_order_unless_they_are_mapped():
    assert channel_map([soapy(channels=(1, 0)), iio(channels=(3,))], GEOMETRY) == ((0, 1), (2,))
    mapped = [soapy(channels=(1, 0), lens="a3", feeds=(1, 0)), iio(lens=["A1"], feeds=[1])]
    assert channel_map(mapped, GEOMETRY) == ((5, 4), (1,))


@pytest.mark.parametrize(
    ("sources", "code", "value"),
    [
        ([soapy(channels=range(7))], "bad_input", "7 channels.* 6"),
        ([soapy(lens="A1", feeds=[0]), soapy("b")], "map_incomplete", "source 2 "),
        ([soapy(lens="A1", feeds=[2])], "bad_input", "0 to 1"),
        ([soapy(s, lens="A2", feeds=[1]) for s in "ab"], "served_twice", r"channel 3 \(A2, 5°\)"),
        ([soapy("a,x=1"), soapy("a,x=2")], "same_radio", None),
        ([soapy(), soapy(args="driver=x")], "same_radio", None),
        ([iio(), iio(channels=[1])], "same_radio", None),
    ],
)
def test_a_map_that_cannot_be_right_is_refused(sources, code, value):
    with fails(InputError, code, value):
        channel_map(sources, GEOMETRY)


@pytest.mark.parametrize(
    ("make", "keys", "message"),
    [
        (soapy, {"args": "serial=1"}, "no driver is named"),
        (soapy, {"args": "driver=uhd"}, "would search the network"),
        (soapy, {"args": "driver=uhd,addr0=a,addr1=b", "time_source": "x"}, "first motherboard"),
        (soapy, {"bias_tee_pins": (1,)}, "driver=rtlsdr"),
        (soapy, {"args": "driver=rtlsdr,serial=1", "bias_tee_pins": (0,)}, "equal to 1"),
        (soapy, {"channels": (0, 0)}, "twice"),
        (soapy, {"lens": "A1"}, "lens and feeds go together"),
        (soapy, {"gain_db": (1, 2)}, "gain_db lists 2 and channels lists 1"),
        (soapy, {"noise_switch": {"gpio_bank": "FP0"}}, "gpio_bank with gpio_pin"),
        (soapy, {"noise_switch": {"setting": "n", "on": False}}, "on and off are the same"),
        *((iio, {"uri": uri}, "not a full address") for uri in ("ip:", "usb:", "127.0.0.1")),
        (iio, {"device": "QuadMxFE_multi"}, "takes snapshots"),
        (iio, {"device": "ad9371"}, "not a known board"),
        (iio, {"channels": (4,)}, "FMComms5 ends at channel 3"),
        (iio, {"device": "Pluto", "channels": (0, 1)}, 'mode 2r2t.*device = "ad9361"'),
        (iio, {"device": "ad9081", "gain_db": 3}, "no gain control"),
        (iio, {"device": "adrv9009", "bandwidth_hz": 1e6}, "is fixed"),
    ],
)
def test_a_table_that_would_search_or_be_ignored_is_refused(make, keys, message):
    with pytest.raises(ValidationError, match=message):
        make(**keys)


@pytest.mark.parametrize(
    ("sky_hz", "lo_hz", "given", "radio_hz", "inverted"),
    [
        (1e9, None, None, 1e9, False),
        (1e9, None, True, 1e9, True),
        (11e9, 9.75e9, None, 1.25e9, False),
        (3.8e9, 5.15e9, None, 1.35e9, True),
        (3.8e9, 5.15e9, False, 1.35e9, False),
        (1e6, -125e6, None, 126e6, False),
    ],
)
def test_converters(sky_hz, lo_hz, given, radio_hz, inverted):
    converter = Converter(sky_hz, lo_hz, given)
    assert (converter.radio_hz(sky_hz), converter.inverted) == (radio_hz, inverted)
    assert converter.sky_hz(radio_hz) == sky_hz


def test_a_retune_cannot_cross_the_converters_oscillator():
    with fails(InputError, "crosses_converter_lo"):
        Converter(3.8e9, 5.15e9, None).radio_hz(6e9)
