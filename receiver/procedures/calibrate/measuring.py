"""One measurement on noise or on a beacon, alone or joined to an earlier calibration."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from calibration.beacon import Beacon, illuminated_channels, with_paths_apart, without_arrival
from calibration.channel import Channel, FixedPath, by_channels
from calibration.file import Calibration
from calibration.join import changes, join, references_for
from calibration.measuring.calibrator import Calibrator
from calibration.measuring.collect import wanted_channels
from calibration.paths import read_fixed_paths
from dsp.arrays import Floats
from dsp.errors import InputError, RunError
from dsp.geometry import name_channels
from dsp.notices import Notice, error, warning
from receiver.procedures.calibrate.acquisition import LiveAcquisition
from receiver.procedures.calibrate.rejection import SharedErrors
from receiver.procedures.procedure import Cancelled
from receiver.station.setup import Setup

_MOST_CAUSES = 20


@dataclass(frozen=True, eq=False)
class CalibrationResult:
    channels: tuple[Channel, ...]
    calibration: Calibration | None
    """None if nothing could be measured."""
    residual_deg: Floats
    """(channel, band)"""
    failed: tuple[int, ...] = ()
    notices: list[Notice] = field(default_factory=list)
    epoch: int = 0
    shared_errors: SharedErrors = ()

    @property
    def causes(self) -> list[Notice]:
        return by_channels((k, self.channels[k].notice) for k in self.failed)


def measure(
    calibrator: Calibrator,
    channels: Sequence[int],
    references: Sequence[int],
    paths: Sequence[FixedPath],
) -> CalibrationResult:
    found = calibrator.measure(channels, references)
    if calibrator.cancelled.is_set():  # a search that is cut short leaves channels as dead
        raise Cancelled
    calibration = None if found.reference is None else found.as_calibration(paths)
    every = calibration.channels if calibration else found.channels
    notices = found.warnings
    if calibration and references[0] in found.failed:
        text = (
            f"The reference, channel {references[0]}, has failed, and channel {found.reference} "
            "takes its place."
        )
        notices.append(warning("reference_replaced", text, "reference", references[:1]))
    return CalibrationResult(
        every, calibration, found.residual_deg, found.failed, notices, found.epoch
    )


def measure_once(
    calibrator: Calibrator,
    setup: Setup | None,
    beacon: Beacon | None,
    earlier: Calibration | None,
    split: bool,
) -> CalibrationResult:
    """The reference is one that `earlier` has measured too, if there is any.

    With `split`, a switched noise source tells the radios' part of a beacon's result from the rest.
    """
    acquisition, settings = calibrator.acquisition, calibrator.settings
    info = acquisition.info
    wanted = wanted_channels(info, settings)
    paths = read_fixed_paths(
        settings, info.channels, info.tuning, earlier.fixed_paths if earlier else ()
    )
    references = references_for(earlier) if earlier else [settings.reference]
    if beacon is None or setup is None:
        return measure(calibrator, wanted, references, paths)

    if math.isnan(info.tuning.center_hz + info.tuning.sample_rate_hz):
        text = "A beacon's phases depend on the tuning. Give ‹center_hz› and ‹sample_rate_hz›."
        raise InputError(text, code="tuning_unknown")
    expected = beacon.expected(setup.geometry, setup.lens, info.tuning)
    illuminated = [k for k in illuminated_channels(expected) if k in wanted]
    if len(illuminated) < 2:
        raise InputError(
            f"A beacon at {beacon.azimuth_deg:g}° illuminates fewer than two of the channels. "
            "Place it where the feeds look.",
            code="beacon_unseen",
        )
    result = measure(calibrator, illuminated, references, paths)
    if result.calibration is None:
        return result
    calibration = without_arrival(result.calibration, expected, info.tuning)
    notices = list(result.notices)
    if split and isinstance(acquisition, LiveAcquisition) and acquisition.source.has_noise_switch:
        acquisition.noise = True
        radios = measure(calibrator, calibration.measured, [calibration.reference], paths)
        if radios.calibration and not radios.failed and radios.epoch == result.epoch:
            calibration = with_paths_apart(calibration, radios.calibration)
        else:
            text = (
                "The noise source could not be measured beside the beacon, so the next automatic "
                f"calibration drops what the beacon showed. {' '.join(radios.causes)}"
            )
            notices.append(warning("beacon_not_kept", text))
    return replace(result, channels=calibration.channels, calibration=calibration, notices=notices)


def moved_channels(then: Calibration, now: Calibration) -> list[Notice]:
    """One notice for each channel that has changed by more than the tolerance and the noise."""
    return [
        error("channel_moved", f"channel {k}: {change}", channels=[k])
        for k, change in changes(then, now).items()
        if change.matters
    ]


def extend(base: Calibration, result: CalibrationResult, may_be_untied: bool) -> CalibrationResult:
    """`base` with what `result` measured."""
    if (new := result.calibration) is None:
        return result
    notices = list(result.notices)
    entered = [{p for p in c.fixed_paths if p.carries == "sky"} for c in (base, new)]
    if "beacon" in base.method and entered[0] != entered[1]:
        raise InputError(
            "The calibration to extend was made on a beacon with other fixed paths, and a change "
            "would count twice. Give the same ones, or begin a new calibration.",
            code="paths_differ",
        )
    if not base.channels[new.reference].measured:
        untied = f"None of {name_channels(new.measured)} is measured in the calibration to extend"
        if not may_be_untied:
            raise InputError(
                f"{untied}. Add one that is, such as channel {base.reference}.",
                code="no_shared_channel",
            )
        text = f"{untied}, so they are right only among themselves."
        notices.append(warning("no_shared_channel", text, channels=new.measured))
    if moved := moved_channels(base, new):
        text = (
            "Shared channels have changed since the calibration that is extended, so its other "
            f"channels may have too: {'; '.join(moved[:5])}"
        )
        notices.append(warning("channel_moved", text, channels=[n.channels[0] for n in moved]))
    joined = join(base, new)
    return replace(result, channels=joined.channels, calibration=joined, notices=notices)


def failure(code: str, heading: str, causes: Sequence[Notice]) -> RunError:
    """An error that lists its causes, and concerns their channels."""
    more = [f"and {len(causes) - _MOST_CAUSES} more"] if len(causes) > _MOST_CAUSES else []
    text = "\n  ".join([heading, *causes[:_MOST_CAUSES], *more])
    return RunError(text, code=code, channels=sorted({k for c in causes for k in c.channels}))
