"""Reads the pulse that `[radar]` names as its file, and stores it for a recording."""

import base64
from pathlib import Path
from typing import Any

import numpy as np

from dsp.arrays import Iq
from dsp.errors import InputError
from hardware.captures import open_capture

MAX_PULSE_SAMPLES = 1 << 20


def read_pulse(path: Path, rate_hz: float | None) -> Iq:
    """The one channel of a capture, which must have this sample rate if it states one."""
    with open_capture(path) as capture:
        if capture.channels != 1 or capture.samples > MAX_PULSE_SAMPLES or capture.gaps:
            raise InputError(
                f"{path} has {capture.channels} channels of {capture.samples:,} samples. Save one "
                f"pulse as one channel without a gap, of at most {MAX_PULSE_SAMPLES:,} samples"
            )
        if rate_hz and abs((capture.sample_rate_hz or rate_hz) / rate_hz - 1) > 1e-6:
            raise InputError(
                f"{path} is sampled at {capture.sample_rate_hz:,.12g} S/s, and the stream at "
                f"{rate_hz:,.12g}. Resample the pulse",
                code="waveform_does_not_fit",
            )
        blocks = capture.blocks(untuned=True, as_stored=True)
        pulse = np.concatenate([block.iq()[0] for block in blocks])
    if not (np.isfinite(pulse).all() and pulse.any()):
        raise InputError(f"{path} holds nothing but zeros, or invalid values. Save the pulse again")
    return pulse


def stored_pulse(pulse: Iq) -> str:
    """As a recording carries it: little-endian complex64, in Base64."""
    return base64.b64encode(pulse.astype("<c8").tobytes()).decode()


def restore_pulse(stored: Any) -> Iq | None:
    """None if it is missing or damaged."""
    try:
        pulse = np.frombuffer(base64.b64decode(stored, validate=True), "<c8")
    except (TypeError, ValueError):
        return None
    return pulse if np.isfinite(pulse).all() and pulse.any() else None
