"""Streams from an open source, and reports its losses, its levels and its noise source."""

import time
from collections.abc import Iterator

import numpy as np

from dsp.arrays import Floats, Iq
from dsp.geometry import name_channels
from hardware.source import Block, Mark, Source
from receiver.beams.plan import Plan
from receiver.procedures.calibrate.acquisition import STALL_S, next_block
from receiver.procedures.check.coherence import check_connectors, check_drift
from receiver.procedures.check.computer import LoadMeter
from receiver.procedures.check.finding import Finding
from receiver.station.setup import Setup

_NOISE_RISE_DB = 1.0
_LEVEL_SAMPLES = 4096


def _excerpt(block: Block) -> Iq:
    return block.cut(block.start, block.start + _LEVEL_SAMPLES).iq()


def _power(iq: Iq) -> Floats:
    """The power of each channel, without its DC offset."""
    return np.asarray(iq.var(axis=1), np.float64)


def _noise_floor(iq: Iq) -> Floats:
    """The median of each channel's spectrum.

    A switch may put the noise in place of a stronger carrier, and so lower the total power.
    """
    spectrum = np.fft.fft(iq * np.blackman(iq.shape[1]))
    return np.asarray(np.median(np.abs(spectrum) ** 2, axis=1) / iq.shape[1])


def check_stream(source: Source, plan: Plan, duration_s: float) -> Iterator[Finding]:
    setup, meter = plan.setup, LoadMeter(plan)
    source.start()
    block = next_block(source)
    stop = block.start + duration_s * block.tuning.sample_rate_hz
    # A start that took several attempts has lost nothing.
    yield from (Finding("stream", "warning", note) for note in block.notes)
    faults: list[str] = []
    longest = _excerpt(block)
    samples, clipped, power = len(block), set(block.clipped), _power(longest)
    meter.process(block)
    # The limit in time is for a simulator that this computer cannot keep up with.
    deadline = time.monotonic() + 2 * duration_s + 1
    while block.stop < stop and time.monotonic() < deadline:
        began_s, last = time.thread_time(), block
        block = next_block(source)
        meter.process(block, time.thread_time() - began_s)
        samples += len(block)
        clipped.update(block.clipped)
        faults += block.notes
        if not block.notes and (block.start > last.stop or Mark.LOST in block.marks):
            faults.append(f"samples were lost at {last.stop:,}.")
        excerpt = _excerpt(block)
        power = np.maximum(power, _power(excerpt))
        longest = max(excerpt, longest, key=np.size)

    if faults:
        remedy = "Check the links, or lower the sample rate."
        yield Finding("stream", "failed", f"{' '.join(faults[:3])} {remedy}")
    else:
        yield Finding("stream", "ok", f"{samples:,} samples came, with no loss reported.")
    if clipped:
        text = f"clipping in {name_channels(clipped)}. Lower the gain."
        yield Finding("levels", "warning", text)
    silent = sorted(set(np.flatnonzero(power == 0).tolist()) - set(source.info.unconnected))
    if silent and setup.station.radios:
        text = f"no signal at all in {name_channels(silent)}. Raise the gain."
        yield Finding("levels", "warning", text)
    yield meter.finding("it reads the samples and forms the beams")

    several = source.info.channels - len(source.info.unconnected) > 1
    if source.has_noise_switch:
        yield (noise := _check_noise_source(source, setup, _noise_floor(longest)))
        if several and noise.state != "failed":
            yield from check_drift(source, setup.station.calibration, duration_s)
    elif several and setup.station.radios:
        yield Finding(
            "coherence",
            "warning",
            "not measured, as no source has a noise_switch. Add one, or feed all channels one "
            "signal and run `luneburg calibrate`, and then again with --verify.",
        )
    # This comes last, because it takes a while for a large radio, and nothing reads meanwhile.
    yield from check_connectors(longest, setup.channel_map)


def _check_noise_source(source: Source, setup: Setup, floor_without: Floats) -> Finding:
    switches = [radio.noise_switch for radio in setup.station.radios if radio.noise_switch]
    source.switch_noise(True)
    deadline = time.monotonic() + STALL_S + max((s.settle_s for s in switches), default=0)
    steady = Mark.CALIBRATING
    while (block := next_block(source)).marks & (steady | Mark.SETTLING) != steady:
        if time.monotonic() > deadline:
            return Finding("noise source", "failed", "it never became steady. Check the links.")
    # The first steady block may be the last few samples of a longer one.
    floor = _noise_floor(max(_excerpt(block), _excerpt(next_block(source)), key=np.size))
    source.switch_noise(False)

    reached = setup.station.calibration.channels or range(len(floor))
    raised = floor > floor_without * 10 ** (_NOISE_RISE_DB / 10)
    missed = sorted(set(reached) - {*np.flatnonzero(raised).tolist(), *source.info.unconnected})
    if not missed:
        return Finding("noise source", "ok", "it raises the level of every channel.")
    return Finding(
        "noise source",
        "warning" if raised.any() else "failed",
        f"it raises {name_channels(missed)} by less than {_NOISE_RISE_DB:g} dB. "
        "Check noise_switch, the source's power and its cables.",
    )
