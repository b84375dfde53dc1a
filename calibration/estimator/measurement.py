"""The result of one measurement, and how it becomes a calibration."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibration.causes import NOT_CONNECTED
from calibration.channel import Channel, FixedPath, by_channels
from calibration.equaliser import Band
from calibration.file import Calibration
from dsp.arrays import Complexes, Floats
from dsp.errors import RunError
from dsp.geometry import name_channels
from dsp.notices import CONTINUED, Notice, warning
from hardware.source import StreamInfo

RESIDUAL_BANDS = 32
_ROUNDS = 100


@dataclass(frozen=True, eq=False)
class CommonSignal:
    """The covariance of the measured channels, once the fit has corrected them to the reference."""

    channels: tuple[int, ...]
    covariance: Complexes
    shares: Floats
    """Each channel's weight in the fit."""
    samples: float

    def voltages(self, coherence: Complexes, feeds: int) -> tuple[Complexes, Floats]:
        """A source's voltage in each channel and its relative RMS error, by the other lenses.

        They are all equal unless the fit was misled: by noise that neighbouring feeds share, or by
        a source that is no point. `coherence` (channel, channel) is its covariance over a point's.
        """
        lens = np.array(self.channels) // feeds
        apart = lens[:, None] != lens if np.ptp(lens) else ~np.eye(len(lens), dtype=bool)
        among = coherence[np.ix_(self.channels, self.channels)]
        products = apart * self.shares * self.covariance * among.conj()
        weights = apart * self.shares * np.abs(among) ** 2
        found = np.full(len(lens), np.sqrt(abs(products.sum()) / weights.sum()), np.complex128)
        for _ in range(_ROUNDS):  # Half steps of alternating least squares, as whole ones swing.
            found = (found + products @ found / (weights @ np.abs(found) ** 2)) / 2
        snr = np.abs(found) ** 2 / self.covariance.diagonal().real
        snr /= np.maximum(1 - snr, 1e-9)
        return found, np.sqrt((1 + 1 / (weights.astype(bool) @ snr)) / (snr * self.samples))


@dataclass(frozen=True, eq=False)
class Measurement:
    channels: tuple[Channel, ...]
    """Those that failed are dead, with the cause as their note."""
    reference: int | None
    """None if nothing could be measured."""
    samples: int
    residual_deg: Floats
    """(channel, band) across the sample rate: the phase that the fit leaves, NaN if unknown."""
    invalid: dict[int, int]
    """For each channel that has any, the number of values that were not finite."""
    band: Band | None
    """In which the passbands were measured."""
    common: CommonSignal | None = None
    """Only of a beacon."""
    info: StreamInfo | None = None
    """Of the stream, like the next two, where the samples came from one."""
    time_ns: int | None = None
    """UTC of the first sample used."""
    epoch: int = 0

    @property
    def failed(self) -> tuple[int, ...]:
        return tuple(k for k, channel in enumerate(self.channels) if channel.state == "dead")

    @property
    def causes(self) -> list[Notice]:
        """One notice for each cause of failure, which names the channels."""
        return by_channels((k, self.channels[k].notice) for k in self.failed)

    @property
    def warnings(self) -> list[Notice]:
        if not (count := sum(self.invalid.values())):
            return []
        text = (
            f"{count:,} invalid value{'s' * (count > 1)} (not finite, or absurdly large) in "
            f"{name_channels(self.invalid)} {'were' if count > 1 else 'was'} left out."
        )
        return [warning("invalid_values", text, channels=self.invalid)]

    def with_channels(self, channels: Mapping[int, Channel]) -> "Measurement":
        """A copy in which some channels are replaced."""
        return replace(
            self, channels=tuple(channels.get(k, c) for k, c in enumerate(self.channels))
        )

    def as_calibration(self, fixed_paths: Sequence[FixedPath] = ()) -> Calibration:
        """With the conditions of its stream. The time is now, if the samples' own is unknown."""
        if self.reference is None:
            text = CONTINUED.join(["The calibration failed.", *self.causes])
            raise RunError(text, code="calibration_failed", channels=self.failed)
        assert self.info is not None
        info, tuning, time_ns = self.info, self.info.tuning, self.time_ns
        return Calibration(
            channels=tuple(
                Channel.dead_of(NOT_CONNECTED) if k in info.unconnected else channel
                for k, channel in enumerate(self.channels)
            ),
            reference=self.reference,
            time_ns=time.time_ns() if time_ns is None else min(max(time_ns, 0), 2**63 - 1),
            center_hz=None if math.isnan(tuning.center_hz) else tuning.center_hz,
            sample_rate_hz=None if math.isnan(tuning.sample_rate_hz) else tuning.sample_rate_hz,
            samples=self.samples,
            radio_gain_db=info.gain_db,
            devices=info.devices,
            device_settings=info.device_settings,
            fixed_paths=tuple(fixed_paths),
            passband_cycles=self.band,
        )
