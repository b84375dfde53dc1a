"""A bench of imitated radios on one tone and one noise source, with phases that nobody is told.

Input k carries the tone at a phase of k radians, or the noise in its place. After that come a
cable and an oscillator, which calibration has to measure. drivers/hardware.hpp makes these
signals for the SoapySDR radios, and `iio_signal` for the IIO boards.
"""

import numpy as np

TONE_LEVEL, TONE_CYCLES = 0.25, 0.1837


def tone(inputs, index):
    """What perfect radios would deliver from these inputs, as (input, sample)."""
    carrier = np.exp(2j * np.pi * (TONE_CYCLES * index % 1)).astype(np.complex64)
    return np.outer(TONE_LEVEL * np.exp(1j * np.array(inputs)).astype(np.complex64), carrier)


class Bench:
    def __init__(self, folder):
        self._folder = folder

    def plug(self, driver, serial, **options):
        """Connect a radio, and return `args` for it. The options:

        first           the input on its first connector
        build           "debian" for the driver as Debian 12 packages it
        model, addr     of a USRP: "b210" or "twinrx", and the latter's address
        eeprom_ms       how long UHD's discovery keeps a B210 claimed
        rate_error      by which share a LimeSDR misses the sample rate
        real_rate       at which an Airspy runs, whatever it is told
        start_ms        how long it takes to start, besides its calibration
        """
        pairs = {"driver": driver, "serial": serial} | options
        text = ",".join(f"{key}={value}" for key, value in pairs.items())
        (self._folder / f"{serial}.radio").write_text(text)
        return f"driver={driver},serial={serial}"

    def overflow(self, serial):
        """Make the radio overflow at its next read."""
        (self._folder / f"{serial}.overflow").touch()

    def log(self, name):
        """The lines that a radio has logged under its serial, or discovery under "network"."""
        path = self._folder / f"{name}.log"
        return path.read_text().splitlines() if path.exists() else []


def iio_signal(server, first=0):
    """A `signal` for an `Iiod`, whose chips take new phases with every buffer that is opened."""
    rng = np.random.default_rng(first)
    full_scale = 2 ** (next(d.bits for d in server.devices.values() if d.scan) - 1)
    own = (rng.standard_normal((1 << 18, 2), np.float32) * 0.0014).view(np.complex64)[:, 0]

    def signal(channels, index):
        inputs = first + np.array(channels)
        if server.values("raw") == ["1"]:
            common = 0.07 * rng.standard_normal((1, len(index), 2), np.float32)
            common = common.view(np.complex64)[..., 0]
        else:
            common = tone(inputs, index)
        chips = np.random.default_rng([first, server.buffers_opened]).uniform(0, 6.3, 8)
        phases = 2.4 * inputs**2 + chips[np.array(channels) // 2]
        noise = [own[start : start + len(index)] for start in rng.integers(0, 1 << 17, len(inputs))]
        return full_scale * (np.exp(1j * phases).astype(np.complex64)[:, None] * common + noise)

    return signal
