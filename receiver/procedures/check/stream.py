"""Streams from an open source, and reports its losses, levels, load and coherence."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from calibration.estimator.measurement import Measurement
from calibration.estimator.screening import identical_channels
from calibration.file import Calibration
from calibration.join import ChannelChange, changes
from calibration.measuring.calibrator import Calibrator
from calibration.measuring.collect import ChannelSpan, Collector, wanted_channels
from calibration.settings import CalibrationSettings
from dsp.arrays import Floats, Iq
from dsp.errors import InputError, RunError, explain
from dsp.geometry import name_channels
from dsp.notices import Level, Notice, error, info, warning
from hardware.source import Block, Mark, Source
from receiver.beams.plan import Plan
from receiver.procedures.calibrate.measuring import LiveAcquisition
from receiver.procedures.check.cost import CostMeter, add_cost, add_run_cost, calibrated_cost
from receiver.procedures.check.report import CheckReport
from receiver.procedures.check.workers import check_workers
from receiver.procedures.procedure import Context
from receiver.station.setup import Setup

_NOISE_RISE_DB = 1.0
_LEVEL_SAMPLES, _EXCERPTS_APART_S = 4096, 0.25
# In samples, degrees and dB. Each is an error of about 10%, which fills the nulls to −20 dB.
_INCOHERENT = np.array([0.1, 5.0, 1.0])
_ATTEMPTS = 3
_LISTED_CHANNELS = 16
_BINS, _LEAST_SEGMENTS = 32, 16
_SHARED_NOISE = 0.5
_SEPARATE = "Give each channel its own antenna in its [[source]], and check the wiring."


def _excerpt(block: Block) -> Callable[[], Block]:
    return block.cut(block.start, block.start + _LEVEL_SAMPLES).fetch()


def _power(iq: Iq) -> Floats:
    """The power of each channel, without its DC offset."""
    return np.asarray(iq.var(axis=1), np.float64)


def _noise_floor(iq: Iq) -> Floats:
    """The median of each channel's spectrum.

    A switch may put the noise in place of a stronger carrier, and so lower the total power.
    """
    spectrum = np.fft.fft(iq * np.blackman(iq.shape[1]))
    return np.asarray(np.median(np.abs(spectrum) ** 2, axis=1) / iq.shape[1])


def check_stream(source: Source, plan: Plan, duration_s: float, report: CheckReport) -> None:
    setup, meter = plan.setup, CostMeter(plan, source)
    source.start()
    block = meter.process()
    stop = block.start + duration_s * block.tuning.sample_rate_hz
    # A start that took several attempts has lost nothing.
    report.add("stream", *(warning(note.code, note.text) for note in block.notes))
    faults: list[str] = []
    apart = _EXCERPTS_APART_S * block.tuning.sample_rate_hz
    longest, coming = _excerpt(block)().iq(), deque[Callable[[], Block]]()
    samples, clipped, power = len(block), set(block.clipped), _power(longest)
    served = np.setdiff1d(np.arange(len(power)), source.info.unconnected)
    # The limit in time is for a simulator that this computer cannot keep up with.
    deadline = time.monotonic() + 2 * duration_s + 1
    while block.stop < stop and time.monotonic() < deadline:
        report.context.checkpoint()
        last, block = block, meter.process()
        samples += len(block)
        clipped.update(block.clipped)
        faults += [note for note in block.notes if note.code != "rate_wrong"]
        report.add(
            "stream", *(error(n.code, n, n.key) for n in block.notes if n.code == "rate_wrong")
        )
        if not block.notes and (block.start > last.stop or Mark.LOST in block.marks):
            faults.append(f"samples were lost at {last.stop:,}.")
        # Other computers send few excerpts, and each has the time until the next to arrive.
        # Here, one of every block would push the kernel's tables out of the cache that is timed.
        lacking = longest.shape[1] < _LEVEL_SAMPLES or not power[served].all()
        if (lacking and not block.fetcher) or block.start // apart != last.start // apart:
            coming.append(_excerpt(block))
        if len(coming) > bool(block.fetcher):
            excerpt = coming.popleft()().iq()
            power = np.maximum(power, _power(excerpt))
            longest = max(excerpt, longest, key=np.size)

    if faults:
        text = f"{' '.join(faults[:3])} Check the links, or lower the sample rate."
        report.add("stream", error("samples_lost", text))
    else:
        report.add("stream", info("no_loss", f"{samples:,} samples came, with no loss reported."))
    if clipped:
        text = f"clipping in {name_channels(clipped)}. Lower the gain."
        report.add("levels", warning("clipping", text, channels=sorted(clipped)))
    silent = sorted(set(np.flatnonzero(power == 0).tolist()) - set(source.info.unconnected))
    if silent and setup.station.radios:
        text = f"no signal at all in {name_channels(silent)}. Raise the gain."
        report.add("levels", warning("no_signal", text, channels=silent))
    cost = meter.finish()
    check_workers(source, report)

    several = source.info.channels - len(source.info.unconnected) > 1
    if source.has_noise_switch:
        noise = _check_noise_source(source, setup, _noise_floor(longest), report)
        report.add("noise source", noise)
        if several and noise.level is not Level.ERROR:
            found = _check_drift(source, setup.station.calibration, duration_s, report)
            if found is not None:
                cost = calibrated_cost(cost, source, plan, found, duration_s, report.context)
    elif several and setup.station.radios:
        text = (
            "not measured, as no source has a noise_switch. Add one, or feed all channels one "
            "signal and run `luneburg calibrate`, and then again with --verify."
        )
        report.add("coherence", warning("no_noise_switch", text))
    work = (
        "adds the workers' sums" if source.info.links else "reads the samples and forms the beams"
    )
    add_cost(cost, f"it {work}", report)
    add_run_cost(cost, report)
    # This comes last, because it takes a while for a large radio, and nothing reads meanwhile.
    report.add("connectors", *check_connectors(longest, setup.channel_map))


def _check_noise_source(
    source: Source, setup: Setup, floor_without: Floats, report: CheckReport
) -> Notice:
    iq = np.zeros((source.info.channels, _LEVEL_SAMPLES), np.complex64)
    try:
        with LiveAcquisition(source, checkpoint=report.context.checkpoint) as acquisition:
            acquisition.fill(Collector([ChannelSpan(k, 0, row) for k, row in enumerate(iq)]))
    except RunError as fault:
        return explain(fault)
    reached = setup.station.calibration.channels or range(len(iq))
    floor, step = _noise_floor(np.nan_to_num(iq)), 10 ** (_NOISE_RISE_DB / 10)
    wanted = set(reached) - set(source.info.unconnected)
    seen = {k for k in wanted if floor[k] > floor_without[k] * step}
    if seen == wanted:
        return info("noise_seen", "it raises the level of every channel.")
    # A switch that replaces the antennas, as a KrakenSDR's does, need not raise the level.
    if len(wanted) > 1:
        steady = {k for k in wanted - seen if floor[k] * step >= floor_without[k]}
        try:
            seen |= _correlated_by_noise(source, setup.station.calibration, steady, report.context)
        except (InputError, RunError) as fault:
            return explain(fault)
    if not (missed := sorted(wanted - seen)):
        return info("noise_seen", "the channels become correlated while it is on.")
    text = (
        f"it neither raises {name_channels(missed)} by {_NOISE_RISE_DB:g} dB, nor gives them a "
        "signal in common. Check noise_switch, the source's power and cables, and the gain."
    )
    return (warning if seen else error)("noise_not_seen", text, channels=missed)


def _correlated_by_noise(
    source: Source, settings: CalibrationSettings, steady: set[int], context: Context
) -> set[int]:
    """The channels that the noise source gives a signal in common.

    Those whose level is `steady` count only if they have none without it, since a wideband source
    in view would otherwise hide a switch that does nothing.
    """
    channels = wanted_channels(source.info, settings)
    with LiveAcquisition(source, checkpoint=context.checkpoint) as acquisition:
        calibrator = Calibrator(acquisition, settings, cancelled=context.cancelled)

        def correlated(unsought: Sequence[int]) -> set[int]:
            found = calibrator.measure(channels, [settings.reference], known_dead=unsought)
            return set() if found.reference is None else set(channels) - set(found.failed)

        with_noise, acquisition.noise = correlated(()), False
        return with_noise - (steady & correlated(channels) if steady & with_noise else set())


def _measure_twice(
    source: Source, settings: CalibrationSettings, pause_s: float, context: Context
) -> tuple[Measurement, Measurement]:
    """Two measurements in one sync period. If the first finds nothing, it is returned as both."""
    channels, references = wanted_channels(source.info, settings), [settings.reference]
    with LiveAcquisition(source, checkpoint=context.checkpoint) as acquisition:
        calibrator = Calibrator(acquisition, settings, cancelled=context.cancelled)
        first = calibrator.measure(channels, references)
        for _ in range(_ATTEMPTS):
            if first.reference is None:
                return first, first
            context.checkpoint(pause_s)
            second = calibrator.measure(channels, references, known_dead=first.failed)
            if second.epoch == first.epoch:
                return first, second
            first = second
    raise RunError(
        "the radios kept losing sync between two calibrations. "
        "Check the links, or lower the sample rate.",
        code="sync_unsteady",
    )


def _broken(change: ChannelChange) -> bool:
    beyond = np.abs(change.values) > np.maximum(_INCOHERENT, 5 * change.sigmas)
    return change.matters and bool(beyond.any())


def _add_drift(drift: Mapping[int, ChannelChange], interval_s: float, report: CheckReport) -> None:
    largest = sorted(drift, key=lambda k: -np.max(np.abs(drift[k].values) / _INCOHERENT))
    for k in sorted(largest[:_LISTED_CHANNELS]):
        # The verdict follows, so that one cause does not count as many failures.
        kind = warning if drift[k].matters else info
        report.add("drift", kind("drift", f"channel {k}: {drift[k]}", channels=[k]))
    keys = ("delay_samples", "phase_deg", "gain_db")
    rows = [
        {"channel": k} | dict(zip(keys, change.values.tolist(), strict=True))
        for k, change in drift.items()
    ]
    between = f"between two calibrations {interval_s:.1f} s apart"
    if broken := [k for k in drift if _broken(drift[k])]:
        text = (
            f"{name_channels(broken)} moved far {between}. Lock all radios to one reference "
            "clock, turn their dithering off, and check for samples lost on their links."
        )
        verdict = error("incoherent", text, channels=broken)
    elif moved := [k for k in drift if drift[k].matters]:
        text = (
            f"{name_channels(moved)} drifted {between}. Let the radios warm up, and set a "
            "shorter interval_s under [calibration]."
        )
        verdict = warning("drifting", text, channels=moved)
    else:
        worst_deg = max(abs(change.values[1]) for change in drift.values())
        text = f"{len(drift)} channels kept their phases to {worst_deg:.2f}° {between}."
        verdict = info("coherent", text)
    report.add("coherence", verdict, drift=rows, drift_interval_s=interval_s)


def _check_drift(
    source: Source, settings: CalibrationSettings, pause_s: float, report: CheckReport
) -> Calibration | None:
    """Calibrate twice on the noise source, and compare. Returns the second calibration."""
    try:
        first, second = _measure_twice(source, settings, pause_s, report.context)
    except (InputError, RunError) as fault:
        report.add("coherence", explain(fault))
        return None
    report.add("coherence", *(second if second.failed else first).causes)
    if second.reference is None:
        return None
    then, now = first.as_calibration(), second.as_calibration()
    if len(set(then.measured) & set(now.measured)) > 1:
        _add_drift(changes(then, now), (now.time_ns - then.time_ns) / 1e9, report)
    return now


def _shared_noise(iq: Iq) -> Floats:
    """The share of their noise floors that two channels have in common, as (channel, channel).

    This is the median over frequency of the squared coherence, which carriers do not raise.
    """
    segments = iq[:, : iq.shape[1] // _BINS * _BINS].reshape(len(iq), -1, _BINS)
    spectra = np.fft.fft(segments * np.kaiser(_BINS, 12)).transpose(2, 0, 1)
    spectra /= np.maximum(np.linalg.norm(spectra, axis=2, keepdims=True), 1e-30)
    return np.asarray(np.median(np.abs(spectra @ spectra.conj().transpose(0, 2, 1)) ** 2, axis=0))


def check_connectors(iq: Iq, radios: Sequence[Sequence[int]]) -> Iterator[Notice]:
    """Look for one connector's signal on two channels, in samples without the noise source.

    A radio may copy the samples. Or it may digitise the connector twice, and then the two
    channels have most of their noise in common.
    """
    copies = identical_channels(iq, [channel for channels in radios for channel in channels])
    for members in copies:
        text = f"{name_channels(members)} carry the very same samples. {_SEPARATE}"
        yield error("same_samples", text, channels=members)
    if iq.shape[1] < _BINS * _LEAST_SEGMENTS:
        return
    repeats = {channel for members in copies for channel in members[1:]}
    for channels in radios:
        distinct = np.array([channel for channel in channels if channel not in repeats], int)
        if len(distinct) < 2:
            continue
        alike = _shared_noise(iq[distinct]) > _SHARED_NOISE
        for members in sorted({tuple(distinct[row].tolist()) for row in alike if row.sum() > 1}):
            text = (
                f"{name_channels(members)} have most of their noise in common. Unless a strong "
                f"wideband source is in view, they carry one connector's signal. {_SEPARATE}"
            )
            yield warning("shared_noise", text, channels=members)
