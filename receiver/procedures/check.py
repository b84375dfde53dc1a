"""Tries a station out: its drivers, geometry and radios, and this computer."""

import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import Literal

import numpy as np
from threadpoolctl import threadpool_limits

from calibration.channel import name_channels
from dsp.arrays import Floats
from dsp.errors import InputError, RunError
from dsp.geometry import SPEED_OF_LIGHT_M_S
from hardware.radios import soapy_library
from hardware.radios.iio import load_driver
from hardware.radios.settings import radio_name
from hardware.radios.stream import probe
from hardware.source import Block, LiveSource, Mark, StreamInfo
from receiver.beams.plan import Plan, make_plan
from receiver.beams.warnings import beam_warnings
from receiver.engine.engine import Engine
from receiver.station.setup import Setup
from receiver.station.sources import open_source

# Leaves time for the window and the recorders, which are not part of the measurement.
_COMFORTABLE_HEADROOM = 1.5
_PATIENCE_S = 10.0
_NOISE_RISE_DB = 1.0
_LEVEL_SAMPLES = 4096

State = Literal["ok", "warning", "failed"]


@dataclass(frozen=True)
class Finding:
    topic: str
    state: State
    text: str
    headroom: float | None = None
    """How many times faster than real time the beams were formed."""


def _soapy_driver() -> str:
    modules = ", ".join(Path(path).stem for path in soapy_library.modules())
    return f"SoapySDR {soapy_library.version()}, with the modules: {modules or 'none'}."


def _drivers(setup: Setup) -> Iterator[Finding]:
    needed = {radio.kind for radio in setup.station.radios}
    for kind, describe in (("soapy", _soapy_driver), ("iio", lambda: f"{load_driver()[1]}.")):
        try:
            yield Finding("drivers", "ok", describe())
        except RunError as error:
            if kind in needed:
                yield Finding("drivers", "failed", str(error))
            else:
                yield Finding("drivers", "ok", f"not needed by this station: {error}")


def _geometry(setup: Setup, plan: Plan) -> Iterator[Finding]:
    geometry, tuning = setup.geometry, plan.tuning
    frequency_hz = max(beam.frequency_at(tuning) for beam in plan.beams)
    d1, d2 = (metres * frequency_hz / SPEED_OF_LIGHT_M_S for metres in geometry.spacing_m)
    delay_s = max(float(np.ptp(weights.delay_s)) for weights in plan.weights)
    angles_deg = geometry.feed_angles_deg
    yield Finding(
        "geometry",
        "ok",
        f"3 × {geometry.feeds} feeds from {angles_deg[0]:g}° to {angles_deg[-1]:g}°, lenses "
        f"{d1:.3g} and {d2:.3g} wavelengths apart, delays of up to "
        f"{delay_s * tuning.sample_rate_hz:.3g} samples.",
    )
    yield from (Finding("geometry", "warning", text) for text in beam_warnings(setup, tuning))


def _each_radio(setup: Setup, error: Exception) -> Iterator[Finding]:
    """Opening stops at the first fault. Alone, each radio shows whether it has one too."""
    table, failures = setup.station.tuning, []
    assert table is not None
    for index, radio in enumerate(setup.station.radios):
        try:
            probe(index, radio, setup.tuning, table.converter_lo_hz)
            yield Finding("device", "ok", f"{radio_name(index, radio)} opens and tunes.")
        except (InputError, RunError) as own:
            failures.append(str(own))
            yield Finding("device", "failed", str(own))
    if str(error) not in failures:
        yield Finding("device", "failed", str(error))


def _opened(setup: Setup, info: StreamInfo) -> Iterator[Finding]:
    yield from (Finding("device", "ok", f"{device} is open.") for device in info.devices)
    served, tuning = info.channels - len(info.unconnected), info.tuning
    yield Finding("channels", "ok", f"{served} of {info.channels} are served.")
    yield Finding(
        "tuning", "ok", f"{tuning.center_hz:,.12g} Hz at {tuning.sample_rate_hz:,.12g} S/s."
    )
    yield from (Finding("source", "warning", warning) for warning in info.warnings)
    if setup.calibration is not None:
        try:
            warnings = setup.calibration.check(info)
        except InputError as error:
            yield Finding("calibration", "failed", str(error))
        else:
            yield from (Finding("calibration", "warning", warning) for warning in warnings)
            if not warnings:
                yield Finding("calibration", "ok", "it was made under these settings.")


def _next_block(source: LiveSource) -> Block:
    deadline = time.monotonic() + _PATIENCE_S
    while (block := source.read()) is None:
        if time.monotonic() > deadline:
            raise RunError(
                source.trouble or f"no samples came in {_PATIENCE_S:g} s. Check the radios' links."
            )
    return block


def _power(block: Block) -> Floats:
    """Of each channel, without its DC offset."""
    iq = block.cut(block.start, block.start + _LEVEL_SAMPLES).iq()
    return np.asarray(iq.var(axis=1), np.float64)


def _load(engine: Engine, plan: Plan, block: Block, reading_s: float) -> float:
    """The share of the block's duration that reading it and forming its beams take."""
    began_s = time.perf_counter()
    engine.process(block, plan)
    return (reading_s + time.perf_counter() - began_s) * block.tuning.sample_rate_hz / len(block)


def _computer(loads: list[float], what: str) -> Finding:
    headroom = 1 / median(loads)
    text = f"{what} at {headroom:.3g} × real time."
    if headroom >= _COMFORTABLE_HEADROOM:
        return Finding("computer", "ok", text, headroom)
    remedy = "Use fewer feeds or beams, a lower sample rate, or more cores."
    if headroom >= 1:
        text += " That leaves little for the window or a recording."
    return Finding(
        "computer", "warning" if headroom >= 1 else "failed", f"{text} {remedy}", headroom
    )


def _stream(source: LiveSource, plan: Plan, duration_s: float) -> Iterator[Finding]:
    engine = Engine()
    engine.warm_up(plan)
    source.start()
    block = _next_block(source)
    stop = block.start + duration_s * block.tuning.sample_rate_hz
    # A start that took several attempts has lost nothing.
    yield from (Finding("stream", "warning", note) for note in block.notes)
    faults: list[str] = []
    clipped, power = set(block.clipped), _power(block)
    loads, samples = [_load(engine, plan, block, 0.0)], len(block)
    # The limit in time is for a simulator that this computer cannot keep up with.
    deadline = time.monotonic() + 2 * duration_s + 1
    while block.stop < stop and time.monotonic() < deadline:
        began_s, last = time.thread_time(), block
        block = _next_block(source)
        loads.append(_load(engine, plan, block, time.thread_time() - began_s))
        samples += len(block)
        clipped.update(block.clipped)
        faults += block.notes
        if not block.notes and (block.start > last.stop or Mark.LOST in block.marks):
            faults.append(f"samples were lost at {last.stop:,}.")
        power = np.maximum(power, _power(block))

    if faults:
        remedy = "Check the links, or lower the sample rate."
        yield Finding("stream", "failed", f"{' '.join(faults[:3])} {remedy}")
    else:
        yield Finding("stream", "ok", f"{samples:,} samples came, with no loss reported.")
    if clipped:
        text = f"clipping in {name_channels(clipped)}. Lower the gain."
        yield Finding("levels", "warning", text)
    silent = sorted(set(np.flatnonzero(power == 0).tolist()) - set(source.info.unconnected))
    if silent and plan.setup.station.radios:
        text = f"no signal at all in {name_channels(silent)}. Raise the gain."
        yield Finding("levels", "warning", text)
    yield _computer(loads, "it reads the samples and forms the beams")
    if source.has_noise_switch:
        yield _noise_source(source, plan.setup, _power(block))


def _noise_source(source: LiveSource, setup: Setup, without: Floats) -> Finding:
    source.switch_noise(True)
    switches = [radio.noise_switch for radio in setup.station.radios if radio.noise_switch]
    deadline = time.monotonic() + _PATIENCE_S + max((s.settle_s for s in switches), default=0)
    steady = Mark.CALIBRATING
    while (block := _next_block(source)).marks & (steady | Mark.SETTLING) != steady:
        if time.monotonic() > deadline:
            return Finding("noise source", "failed", "it never became steady. Check the links.")
    source.switch_noise(False)

    reached = setup.station.calibration.channels or range(len(without))
    raised = _power(block) > without * 10 ** (_NOISE_RISE_DB / 10)
    missed = sorted(set(reached) - {*np.flatnonzero(raised).tolist(), *source.info.unconnected})
    if not missed:
        return Finding("noise source", "ok", "it raises the level of every channel.")
    return Finding(
        "noise source",
        "warning" if raised.any() else "failed",
        f"it raises {name_channels(missed)} by less than {_NOISE_RISE_DB:g} dB. "
        "Check noise_switch, the source's power and its cables.",
    )


def _computer_alone(plan: Plan) -> Finding:
    channels = plan.setup.geometry.channels
    length = max(min(round(plan.tuning.sample_rate_hz / 40), (4 << 20) // channels), 256)
    samples = np.random.default_rng(0).integers(-999, 999, (channels, length, 2), np.int16)
    engine, block = Engine(), Block(0, samples, plan.tuning, 2**-15)
    loads = [_load(engine, plan, replace(block, start=n * length), 0.0) for n in range(9)]
    return _computer(loads, "without a source, it forms the beams of 16-bit samples")


def _source(setup: Setup, duration_s: float) -> Iterator[Finding]:
    try:
        source = open_source(setup)
    except (InputError, RunError) as error:
        yield from _each_radio(setup, error)
        return
    with closing(source):
        yield from _opened(setup, source.info)
        try:
            # The radios may have come to another band than the one asked for.
            yield from _stream(source, make_plan(setup, source.info.tuning), duration_s)
        except (InputError, RunError) as error:
            yield Finding("stream", "failed", str(error))


def check_station(setup: Setup, duration_s: float) -> Iterator[Finding]:
    """Raises InputError for a fault in the file, before any radio is touched."""
    plan = make_plan(setup, setup.tuning)
    has_source = setup.channel_map or setup.station.scene is not None
    yield from _drivers(setup)
    yield from _geometry(setup, plan)
    timed = False
    with threadpool_limits(1, "blas"):
        if not has_source:
            yield Finding("source", "warning", "there is none. Add a [[source]] to receive.")
        for finding in _source(setup, duration_s) if has_source else ():
            timed |= finding.headroom is not None
            yield finding
        if not timed:
            yield _computer_alone(plan)
