"""The pins of an RTL-SDR that SoapyRTLSDR does not reach. A KrakenSDR's bias tees hang on them."""

from collections.abc import Sequence
from ctypes import CDLL, byref, c_void_p

from dsp.errors import RunError
from hardware.radios.soapy import library as soapy


def switch_pins(serial: str, pins: Sequence[int], on: bool) -> None:
    """Set the pins while no driver has the dongle open. They keep their level when it is opened."""
    # Through the module's own handle, the calls are those of the librtlsdr that it was built with.
    modules = (
        CDLL(path) for path in soapy.modules() if "rtlsdr" in path.rpartition("/")[2].lower()
    )
    rtlsdr = next((each for each in modules if hasattr(each, "rtlsdr_set_bias_tee_gpio")), None)
    if rtlsdr is None:
        raise RunError(
            "its librtlsdr cannot switch pins. Install a newer one, or remove bias_tee_pins.",
            code="driver_too_old",
        )
    index, dongle = rtlsdr.rtlsdr_get_index_by_serial(serial.encode()), c_void_p()
    if index < 0 or rtlsdr.rtlsdr_open(byref(dongle), index):
        raise soapy.DriverError("librtlsdr cannot open it to switch its bias tees")
    for pin in pins:
        rtlsdr.rtlsdr_set_bias_tee_gpio(dongle, pin, on)
    rtlsdr.rtlsdr_close(dongle)
