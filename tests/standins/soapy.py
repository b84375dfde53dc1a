"""Builds the stand-in SoapySDR driver, and describes its devices.

This is the generic driver. bench.py plugs in the imitations of real ones.

`args(serial, **options)` gives a device's `args`. The options:

    channels, first     how many it has, and the label of its first
    table, noise_table  files from `write_table` that it repeats, without and with the noise source.
                        Otherwise it counts: see `decode`.
    format, full_scale  its native format
    clock               "gps" is always right, "fixed" cannot be set, "none" gives no timestamps
    pulse_ms, no_pulse  when in the second its PPS comes, or that none does
    timed_start         "unsupported" or "throws"
    activation_ms       it takes this long to get ready, and so misses a start that is too near
    late, short_reads   it starts this many samples late; it returns random lengths
    starts_once         a second start gives no samples, until it is opened again
    unpaced             it delivers as fast as it is read
    mtu, buffer_ms      its longest read; it overflows if it is not read for this long
    rate_step, frequency_step, max_hz, clamp    how it rounds, and refuses or clamps
    deaf, unlocked, stuck_switch                its clock source, lock or noise switch fails
    iq_tracking, no_dithering   its IQ correction is on; it lacks the setting `dithering`
    dc, no_dc_mode      each channel's DC offset in counts, unless it is corrected; it cannot be
    stream_channels     the most channels that one stream takes
    fault, at, lose     after `at` samples, once: overflow, gap, junk (timestamps off by `lose`),
                        still, error, stall, hang, crash, unplug or nan (one, in CF32)
    soak                every start, fault, retune and change of gain turns its channels' phases.
                        All devices of the folder hear one noise source, and each MHz of the
                        frequency, modulo 16, advances the table by CODE_STEP. It plays the fault
                        and `lose` that are written to SERIAL.fault, which may also be "clip", or
                        "switch" for a noise switch that sticks once.
    folder              holds SERIAL.log, and SERIAL.unplugged for as long as it cannot be opened
"""

import fcntl
import hashlib
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np

COUNT_PERIOD = 30011
CODE_STEP = 1009
PACKAGES = "apt install --no-install-recommends g++ libsoapysdr-dev"

_SOURCE = Path(__file__).with_name("soapy_module.cpp")


class NotInstalledError(Exception):
    """A system package that the stand-in needs is missing."""


def compiled(name, sources, flags, *libraries):
    """Compile the first source to a shared library, unless that is done. Returns its folder."""
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()[:16]
    folder = _SOURCE.parent / "__pycache__" / f"{sources[0].stem}-{digest}"
    module = folder / name
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / ".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # the tests run side by side, and one compiles for all
        if not module.exists():
            if not shutil.which("g++"):
                raise NotInstalledError(f"there is no C++ compiler: {PACKAGES}")
            draft = module.with_suffix(".draft")
            command = ["g++", *flags, "-shared", "-fPIC", sources[0], "-o", draft, *libraries]
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            if "SoapySDR/Device.hpp: No such file" in done.stderr:
                raise NotInstalledError(f"SoapySDR's headers are missing: {PACKAGES}")
            assert done.returncode == 0, done.stderr
            draft.replace(module)
    return folder


def build():
    """Compile the SoapySDR module, and return its folder."""
    sources = [_SOURCE, *sorted(_SOURCE.parent.glob("drivers/*.hpp"))]
    return compiled(
        "libstandin.so", sources, ["-std=c++17", "-O1", "-fcx-limited-range"], "-lSoapySDR"
    )


def install():
    """Make the stand-in the only module that SoapySDR finds, here and in child processes."""
    folder = build()
    os.environ["SOAPY_SDR_ROOT"] = str(folder / "no-other-modules")
    os.environ["SOAPY_SDR_PLUGIN_PATH"] = str(folder)


def args(serial, **options):
    pairs = {"driver": "standin", "serial": serial} | options
    return ",".join(f"{key}={value}" for key, value in pairs.items())


def write_table(path, iq, full_scale=32768):
    """Save one period of complex samples (channel, sample) for a device to repeat."""
    pairs = np.stack([iq.real, iq.imag], axis=-1) * full_scale
    pairs.round().clip(-32768, 32767).astype("<i2").tofile(path)
    return path


def decode(samples):
    """What the counting signal in int16 (channel, sample, I/Q) says, each as (channel, sample).

    These are the count, the channel's label, whether the noise source was on, and the
    frequency in MHz, modulo 16.
    """
    q = samples[..., 1].astype(int)
    return samples[..., 0].astype(int), q % 512, q // 512 % 2 == 1, q // 1024
