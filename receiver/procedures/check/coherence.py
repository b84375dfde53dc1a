"""Measures whether the channels hold their phases, and whether each has a signal of its own."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from calibration.estimator.measurement import Measurement
from calibration.estimator.screening import identical_channels
from calibration.join import ChannelChange, changes
from calibration.measuring.calibrator import Calibrator
from calibration.measuring.collect import wanted_channels
from calibration.settings import CalibrationSettings
from dsp.arrays import Floats, Iq
from dsp.errors import InputError, RunError, explain
from dsp.geometry import name_channels
from dsp.notices import Notice, error, info, warning
from hardware.source import Source
from receiver.procedures.calibrate.acquisition import LiveAcquisition
from receiver.procedures.check.report import CheckReport
from receiver.procedures.procedure import Context

# In samples, degrees and dB. Each is an error of about 10%, which fills the nulls to −20 dB.
_INCOHERENT = np.array([0.1, 5.0, 1.0])
_ATTEMPTS = 3
_LISTED_CHANNELS = 16
_BINS, _LEAST_SEGMENTS = 32, 16
_SHARED_NOISE = 0.5
_SEPARATE = "Give each channel its own antenna in its [[source]], and check the wiring."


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


def check_drift(
    source: Source, settings: CalibrationSettings, pause_s: float, report: CheckReport
) -> None:
    """Calibrate twice on the noise source, and compare."""
    try:
        first, second = _measure_twice(source, settings, pause_s, report.context)
    except (InputError, RunError) as fault:
        report.add("coherence", explain(fault))
        return
    report.add("coherence", *(second if second.failed else first).causes)
    if second.reference is not None:
        then, now = first.as_calibration(), second.as_calibration()
        if len(set(then.measured) & set(now.measured)) > 1:
            _add_drift(changes(then, now), (now.time_ns - then.time_ns) / 1e9, report)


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
