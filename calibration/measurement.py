"""The result of one measurement, and how it becomes a calibration."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

from calibration.channel import Channel, FixedPath, name_notes
from calibration.file import Calibration
from dsp.arrays import Floats
from dsp.errors import RunError
from hardware.source import StreamInfo

NOT_CONNECTED = "not connected."


@dataclass(frozen=True, eq=False)
class Measurement:
    channels: tuple[Channel, ...]
    """Those that failed are dead, with the cause as their note."""
    reference: int | None
    """None if nothing could be measured."""
    samples: int
    residual_deg: Floats
    """(channel, band) across the sample rate: the phase that the fit leaves, NaN if unknown."""

    @property
    def failed(self) -> tuple[int, ...]:
        return tuple(k for k, channel in enumerate(self.channels) if channel.state == "dead")

    @property
    def causes(self) -> list[str]:
        """One line for each cause of failure, which names the channels."""
        return name_notes((k, self.channels[k].note) for k in self.failed)

    def as_calibration(
        self,
        info: StreamInfo,
        time_ns: int | None,
        fixed_paths: Sequence[FixedPath] = (),
        method: str = "noise",
    ) -> Calibration:
        """With the conditions of its stream. The time is now, if the samples' own is unknown."""
        if self.reference is None:
            raise RunError("\n  ".join(["The calibration failed.", *self.causes]))
        tuning = info.tuning
        return Calibration(
            channels=tuple(
                Channel("dead", note=NOT_CONNECTED) if k in info.unconnected else channel
                for k, channel in enumerate(self.channels)
            ),
            reference=self.reference,
            time_ns=time.time_ns() if time_ns is None else min(max(time_ns, 0), 2**63 - 1),
            center_hz=None if math.isnan(tuning.center_hz) else tuning.center_hz,
            sample_rate_hz=None if math.isnan(tuning.sample_rate_hz) else tuning.sample_rate_hz,
            method=method,
            samples=self.samples,
            radio_gain_db=info.gain_db,
            devices=info.devices,
            device_settings=info.device_settings,
            fixed_paths=tuple(fixed_paths),
        )
