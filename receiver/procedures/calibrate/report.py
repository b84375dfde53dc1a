"""The result in words, as a table and as JSON."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from calibration.causes import NOT_CONNECTED
from calibration.channel import Channel, by_channels, wrap_deg
from calibration.file import Calibration
from calibration.join import ChannelChange
from dsp.errors import RunError
from dsp.geometry import LENSES, Geometry, name_channels
from dsp.kernel.branches import USABLE_BAND
from dsp.notices import Notice
from receiver.procedures.calibrate.measuring import CalibrationResult
from receiver.procedures.calibrate.options import CalibrateOptions
from receiver.procedures.calibrate.rejection import ErrorBudget, Floor, path_errors
from receiver.procedures.procedure import Result, aligned

_WHOLE_BAND = 0.9 * USABLE_BAND
_PATHS = {
    "sky": "the feeds' cables (‹fixed_paths›)",
    "noise": "the splitter's ports (‹noise_paths›)",
}


@dataclass(eq=False)
class CalibrationReport(Result):
    result: CalibrationResult
    geometry: Geometry | None = None
    budget: ErrorBudget | None = None
    floors: dict[str, Floor] = field(default_factory=dict)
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

    @classmethod
    def of(cls, calibration: Calibration, geometry: Geometry) -> "CalibrationReport":
        """As much as a stored calibration tells."""
        result = CalibrationResult(
            calibration.channels, calibration, np.empty((len(calibration), 0))
        )
        return cls(result, geometry, ErrorBudget(calibration, (), CalibrateOptions.path_error_deg))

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
        if self.budget is None:
            return []
        calibration, floor = self.budget.calibration, self.budget.cancellation()
        whole = calibration.measured == calibration.connected
        errors = "The remaining errors" if whole else "The measured channels' errors"
        lenses = {k * LENSES // len(calibration) for k in calibration.measured}
        who = "the channels" if self.geometry and len(lenses) < LENSES else "three lenses"
        lines = [f"{errors} let {who} cancel to {_level(floor)}."]
        for name, floor in self.floors.items():
            own = f", whose own sidelobes reach {floor.sidelobe_db:z.0f} dB"
            own *= floor.sidelobe_db > floor.limit_db
            lines.append(f"They put a floor of {_level(floor)} under the beam {name}{own}.")
        kinds = {path.carries for path in calibration.fixed_paths}
        if "beacon" in calibration.method:
            lines.append("That counts neither reflections nor errors of the beacon's place.")
        elif missing := [what for kind, what in _PATHS.items() if kind not in kinds]:
            lines.append(f"That does not count any differences between {' or '.join(missing)}.")
        if self.floors and set(calibration.dead) & set(calibration.connected):
            lines.append(
                "Where a dead feed looks, a cosine beam does not cancel. `luneburg pattern "
                "--calibration FILE` shows the effect."
            )
        return lines

    @cached_property
    def findings(self) -> list[str]:
        return [*self.passbands, *self.rejection] if self.result.calibration else []

    def lines(self) -> Iterator[str]:
        calibration = self.result.calibration
        if calibration is None:
            return
        yield self.heading
        yield ""
        yield from aligned(self.rows())
        yield ""
        if calibration.fixed_paths:
            yield "Fixed paths, which are applied on top of the table above:"
            yield from aligned(self.path_rows())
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
        yield from self.findings
        if self.fault is None and self.verified:
            yield f"{self.verified} holds, for the {len(self.changes or ())} channels compared."
        elif self.fault is None and self.out is None:
            yield "To keep this calibration, give ‹out›."
        yield from (f"wrote {path}" for path in self.files)

    def rows(self, notes: bool = False) -> list[dict[str, str]]:
        """The table's cells by their headings. With `notes`, the last one gives each cause too."""
        if (calibration := self.result.calibration) is None:
            return []
        rows = []
        for k, channel in enumerate(calibration.channels):
            if channel.state == "uncalibrated" or channel.cause == NOT_CONNECTED.code:
                continue
            row = {"channel": str(k)}
            if self.geometry:
                lens, number = divmod(k, self.geometry.feeds)
                row["feed"] = f"A{lens + 1} {self.geometry.feed_angles_deg[number]:5.4g}°"
            numbers = _numbers(channel, calibration)
            row |= numbers if channel.measured else dict.fromkeys(numbers, "-")
            row[""] = "dead" if not channel.measured else "suspect" if channel.note else ""
            row[""] += f": {channel.note}" * (notes and bool(channel.note))
            if self.changes is not None and k in self.changes:
                change = self.changes[k]
                row[""] = f"{'CHANGED' if change.matters else 'holds  '} {change}"
            rows.append(row)
        return rows

    @property
    def paths(self) -> list[dict[str, Any]]:
        """Each fixed path at the centre of the band, with the RMS error that is counted for it."""
        if self.budget is None:
            return []
        calibration = self.budget.calibration
        errors = path_errors(calibration, self.budget.path_error_deg)
        return [
            {
                "channel": path.channel,
                "carries": path.carries,
                "delay_ns": 1e9 * path.delay_s,
                "phase_deg": wrap_deg(path.values(calibration.tuning)[1]),
                "gain_db": path.gain_db,
                "error": error,
            }
            for path, error in zip(calibration.fixed_paths, errors, strict=True)
        ]

    def path_rows(self) -> list[dict[str, str]]:
        return [
            {
                "channel": str(path["channel"]),
                "path of": f"the {path['carries']}",
                "delay, ns": f"{path['delay_ns']:z.4f}",
                "phase, °": f"{path['phase_deg']:z.2f}".replace("nan", "-"),
                "gain, dB": f"{path['gain_db']:z.3f}",
                "error": f"{path['error']:.2%}" if path["error"] else "-",
                "": "",
            }
            for path in sorted(self.paths, key=lambda path: (path["carries"], path["channel"]))
        ]

    def to_dict(self) -> dict[str, Any]:
        calibration = self.result.calibration
        rows = [
            {"channel": k, **c.row(), "ripple": c.ripple if c.measured else None}
            for k, c in enumerate(self.result.channels)
        ]
        rate_hz = calibration and calibration.sample_rate_hz
        for row in rows:
            known = rate_hz and row["state"] == "measured"
            row["delay_ns"] = 1e9 * row["delay_samples"] / rate_hz if known else None
        cancellation = self.budget and self.budget.cancellation()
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
            "fixed_paths": self.paths,
            "cancellation_db": cancellation and cancellation.expected_db,
            "cancellation_limit_db": cancellation and cancellation.limit_db,
            "beam_floor_db": {name: floor.expected_db for name, floor in self.floors.items()},
            "beam_floor_limit_db": {name: floor.limit_db for name, floor in self.floors.items()},
            "ok": self.fault is None,
            "files": self.files,
        }


def _level(floor: Floor) -> str:
    return f"{floor.limit_db:z.0f} dB or better (probably {floor.expected_db:z.0f} dB)"


def _numbers(channel: Channel, calibration: Calibration) -> dict[str, str]:
    """A row's cells by their headings."""
    cells = {"delay, samples": f"{channel.delay_samples:z.4f} ± {channel.delay_sigma_samples:.4f}"}
    if rate_hz := calibration.sample_rate_hz:
        delay_ns, sigma_ns = (1e9 / rate_hz * each[0] for each in (channel.values, channel.sigmas))
        cells["delay, ns"] = f"{delay_ns:z.2f} ± {sigma_ns:.2f}"
    cells["phase, °"] = f"{channel.phase_deg:z.3f} ± {channel.phase_sigma_deg:.3f}"
    cells["gain, dB"] = f"{channel.gain_db:z.3f} ± {channel.gain_sigma_db:.3f}"
    cells["coherence"] = f"{channel.coherence:.4f}"
    if calibration.equalised:
        cells["ripple"] = f"{channel.ripple:.2%}" if channel.equaliser else "flat"
    return cells
