"""The result in words, as a table and as JSON."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from calibration.causes import NOT_CONNECTED
from calibration.channel import Channel, by_channels
from calibration.join import ChannelChange
from dsp.errors import RunError
from dsp.geometry import LENSES, Geometry, name_channels
from dsp.kernel.branches import USABLE_BAND
from dsp.notices import Notice
from receiver.procedures.calibrate.measuring import CalibrationResult
from receiver.procedures.calibrate.rejection import BeamFloor, cancellation_db
from receiver.procedures.procedure import Result

_WHOLE_BAND = 0.9 * USABLE_BAND


@dataclass(eq=False)
class CalibrationReport(Result):
    result: CalibrationResult
    geometry: Geometry | None = None
    floors_db: dict[str, BeamFloor] = field(default_factory=dict)
    changes: dict[int, ChannelChange] | None = None
    """Against the file that is `verified`."""
    verified: Path | None = None
    out: Path | None = None
    files: Sequence[Path] = ()
    fault: RunError | None = None

    def __post_init__(self) -> None:
        noted = [(k, c) for k, c in enumerate(self.result.channels) if c.note]
        dead = [(k, c.notice) for k, c in noted if not c.measured and c.cause != NOT_CONNECTED.code]
        suspect = [(k, c.notice) for k, c in noted if c.measured]
        self.notices: list[Notice] = by_channels(dead, "Dead ") + by_channels(suspect, "Suspect ")

    @property
    def suspects(self) -> list[int]:
        return [k for k, c in enumerate(self.result.channels) if c.measured and c.note]

    @property
    def heading(self) -> str:
        calibration = self.result.calibration
        if calibration is None:
            return "No channel could be measured"
        parts = [
            f"{len(calibration.measured)} of {len(calibration.connected)} channels against "
            f"channel {calibration.reference}",
            f"{calibration.samples:,} samples",
        ]
        if calibration.center_hz is not None:
            parts.append(f"{calibration.center_hz / 1e6:.10g} MHz")
        if calibration.sample_rate_hz is not None:
            parts.append(f"{calibration.sample_rate_hz / 1e6:.10g} MS/s")
        return ", ".join([*parts, calibration.time_utc])

    @property
    def cancellation_db(self) -> float | None:
        calibration = self.result.calibration
        return cancellation_db(calibration, self.result.shared_errors) if calibration else None

    @property
    def passbands(self) -> list[str]:
        calibration = self.result.calibration
        if calibration is None or calibration.passband_cycles is None:
            return ["There are too few samples of the signal to measure the passbands."]
        if equalised := [calibration.channels[k] for k in calibration.equalised]:
            lines = [
                f"Equalisers of up to {max(len(c.equaliser) for c in equalised)} taps correct the "
                f"passband of {name_channels(calibration.equalised)}."
            ]
        else:
            lines = ["The passbands are alike within the noise, and need no correction."]
        low, high = calibration.passband_cycles
        if max(low, -high) > -_WHOLE_BAND:
            lines.append(
                f"The signal covers only {low:+.2f} to {high:+.2f} of the sample rate. Outside "
                "that the passbands are unknown, and the figure below does not hold."
            )
        return lines

    @property
    def rejection(self) -> list[str]:
        calibration = self.result.calibration
        if calibration is None:
            return []
        whole = calibration.measured == calibration.connected
        errors = "The remaining errors" if whole else "The measured channels' errors"
        lenses = {k * LENSES // len(calibration) for k in calibration.measured}
        who = "the channels" if self.geometry and len(lenses) < LENSES else "three lenses"
        lines = [f"{errors} let {who} cancel to {self.cancellation_db:.0f} dB."]
        for name, (errors_db, sidelobe_db) in self.floors_db.items():
            own = f", whose own sidelobes reach {sidelobe_db:.0f} dB" * (sidelobe_db > errors_db)
            lines.append(f"They put a floor of {errors_db:.0f} dB under the beam {name}{own}.")
        if self.floors_db and set(calibration.dead) & set(calibration.connected):
            lines.append(
                "Where a dead feed looks, a cosine beam does not cancel. `luneburg pattern "
                "--calibration FILE` shows the effect."
            )
        return lines

    def lines(self) -> Iterator[str]:
        calibration = self.result.calibration
        if calibration is None:
            return
        yield self.heading
        yield ""
        yield from self._table()
        yield ""
        if calibration.uncalibrated:
            yield f"Not measured: {name_channels(calibration.uncalibrated)}."
        if unserved := set(range(len(calibration))) - set(calibration.connected):
            yield f"No radio serves {name_channels(unserved)}."
        yield from self.notices
        if len(calibration.measured) == 2:
            yield (
                "Two channels cannot show whose noise is whose, so the gain's uncertainty allows "
                "for either. A third channel removes that."
            )
        if calibration.fixed_paths:
            named = name_channels(path.channel for path in calibration.fixed_paths)
            yield f"Fixed paths of {named} are not in the table, and are applied with it."
        yield from self.passbands
        yield from self.rejection
        if self.fault is None and self.verified:
            yield f"{self.verified} holds, for the {len(self.changes or ())} channels compared."
        elif self.fault is None and self.out is None:
            yield "To keep this calibration, give ‹out›."
        yield from (f"wrote {path}" for path in self.files)

    def _table(self) -> Iterator[str]:
        rows = [["channel", "feed", "delay, samples", "phase, °", "gain, dB", "coherence"]]
        rows[0] += ["ripple", ""]
        for k, channel in enumerate(self.result.channels):
            if channel.state == "uncalibrated" or channel.cause == NOT_CONNECTED.code:
                continue
            feed = ""
            if self.geometry:
                lens, number = divmod(k, self.geometry.feeds)
                feed = f"A{lens + 1} {self.geometry.feed_angles_deg[number]:5.4g}°"
            remark = "dead" if not channel.measured else "suspect" if channel.note else ""
            if self.changes is not None and k in self.changes:
                change = self.changes[k]
                remark = f"{'CHANGED' if change.matters else 'holds  '} {change}"
            rows.append([str(k), feed, *_numbers(channel), _ripple(channel), remark])
        shown = {1: self.geometry, 6: any(c.equaliser for c in self.result.channels)}
        columns = [n for n in range(7) if shown.get(n, True)]
        widths = {n: max(len(row[n]) for row in rows) for n in columns}
        for row in rows:
            yield "  ".join([*(row[n].rjust(widths[n]) for n in columns), row[7]]).rstrip()

    def to_dict(self) -> dict[str, Any]:
        calibration = self.result.calibration
        rows = [
            {"channel": k, **c.row(), "ripple": c.ripple if c.measured else None}
            for k, c in enumerate(self.result.channels)
        ]
        for k, change in (self.changes or {}).items():
            names = ("delay_samples", "phase_deg", "gain_db")
            rows[k]["change"] = dict(zip(names, change.values, strict=True))
            rows[k]["change"]["ripple"] = change.ripple
            rows[k]["changed"] = change.matters
        facts = ("reference", "method", "samples", "center_hz", "sample_rate_hz", "time_utc")
        return {
            "channels": rows,
            **{key: getattr(calibration, key, None) for key in facts},
            "failed": self.result.failed,
            "equalised": calibration.equalised if calibration else (),
            "suspects": self.suspects,
            "cancellation_db": self.cancellation_db,
            "beam_floor_db": {name: floor.errors_db for name, floor in self.floors_db.items()},
            "ok": self.fault is None,
            "files": self.files,
        }


def _ripple(channel: Channel) -> str:
    if not channel.measured:
        return "-"
    return f"{channel.ripple:.2%}" if channel.equaliser else "flat"


def _numbers(channel: Channel) -> list[str]:
    if not channel.measured:
        return ["-"] * 4
    return [
        f"{channel.delay_samples:z.4f} ± {channel.delay_sigma_samples:.4f}",
        f"{channel.phase_deg:z.3f} ± {channel.phase_sigma_deg:.3f}",
        f"{channel.gain_db:z.3f} ± {channel.gain_sigma_db:.3f}",
        f"{channel.coherence:.4f}",
    ]
