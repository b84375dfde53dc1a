"""RTL-SDR dongles for the real SoapyRTLSDR and librtlsdr, behind the libusb of libusb.c."""

import os
import struct
import time
from pathlib import Path

import numpy as np

from tests.standins.soapy import NotInstalledError, compiled

SERIALS = ("1000", "1001", "1002", "1003", "1004")
TRANSFER_SAMPLES = 131_072
_PACKAGE = "apt install --no-install-recommends soapysdr0.8-module-rtlsdr"


def environment(folder):
    """The variables with which a new process finds the real driver alone, and these dongles."""
    modules = [*Path("/usr/lib").glob("*/SoapySDR/modules0.8/librtlsdrSupport.so")]
    if not modules:
        raise NotInstalledError(f"SoapyRTLSDR is missing: {_PACKAGE}")
    source = Path(__file__).with_name("libusb.c")
    flags = ["-x", "c", "-O3", "-fcx-limited-range", "-Wl,-soname,libusb-1.0.so.0"]
    library = compiled("libusb-1.0.so.0", [source], flags, "-lm")
    return {
        "STANDIN_DONGLES": str(folder),
        "LD_LIBRARY_PATH": os.pathsep.join(
            filter(None, [str(library), os.getenv("LD_LIBRARY_PATH")])
        ),
        "SOAPY_SDR_ROOT": str(folder / "no-other-modules"),
        "SOAPY_SDR_PLUGIN_PATH": str(modules[0]),
    }


class Dongles:
    def __init__(self, folder):
        self._folder = folder

    def plug(self, serial, sky=0.25, gain=1.0, start_s=0.0, drift_hz=0.0, lna_gain=1.0):
        """Connect a dongle whose antenna delivers the tone with the complex amplitude `sky`.

        It starts to sample `start_s` after it is told to, and its oscillator is `drift_hz` off.
        An amplifier before the switch multiplies its noise by `lna_gain`.
        """
        draft = self._folder / f"{serial}.draft"
        draft.write_text(f"{np.real(sky)} {np.imag(sky)} {gain} {start_s} {drift_hz} {lna_gain}")
        draft.replace(draft.with_suffix(".dongle"))

    def unplug(self, serial):
        (self._folder / f"{serial}.dongle").unlink()
        with (self._folder / f"{serial}.gpio").open("ab") as gpio:
            gpio.write(struct.pack("dd", time.monotonic(), 0))

    def overflow(self, serial):
        """Hold up the thread that reads this dongle until the driver's own queue overflows."""
        (self._folder / f"{serial}.overflow").touch()

    def latest(self, serial, what):
        """What a dongle logged last.

        "start" is its first sample's instant, in sample periods, "phase" that of its oscillator in
        radians, and "queued_bytes" the most that was waiting on USB at once. "gain_db" is what
        its tuner's registers give, and "if_mode" what krakenrf's librtlsdr would have been told.
        """
        lines = (self._folder / f"{serial}.log").read_text().splitlines()
        return float(dict(line.split() for line in lines)[what])

    def pins(self, serial):
        """The levels that a dongle's GPIO register has had, as whole numbers."""
        return np.fromfile(self._folder / f"{serial}.gpio")[1::2].astype(int).tolist()

    @property
    def noise_on(self):
        """Whether the noise source is on now."""
        return bool(self.pins("1000")[-1] & 1)
