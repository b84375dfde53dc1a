"""What a survey found: where each feed looks, which are suspect, and the sidelobes to expect."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from calibration.channel import by_channels
from calibration.survey.fit import align
from dsp.arrays import Complexes, Floats
from dsp.errors import InputError
from dsp.manifold.figures import among_sidelobes, decibels
from dsp.manifold.lens import Lens
from dsp.manifold.surveyed_lens import valid_offset_hz
from dsp.notices import Notice, warning, worded
from hardware.source import Tuning
from receiver.beams.pointing import parked
from receiver.beams.weights import beam_weights
from receiver.procedures.procedure import Result, aligned
from receiver.procedures.survey.scale import AngularScales
from receiver.procedures.survey.solution import SurveySolution
from receiver.station.beam import Beam
from receiver.station.setup import Setup

MOST_BEAMS = 3
_SUSPECT_GAIN_DB = 4.0
_SUSPECT_MISFIT_DB = 8.0
"""Above the median feed's."""
_COLUMNS = {
    "nominal °": ("nominal_deg", 2),
    "looks °": ("looks_deg", 2),
    "model °": ("model_looks_deg", 2),
    "gain dB": ("gain_db", 1),
    "phase °": ("phase_deg", 0),
    "misfit dB": ("misfit_db", 1),
}


@dataclass(frozen=True)
class Feed:
    """The numbers are NaN for a feed whose main lobe was not surveyed, or that was silent."""

    channel: int
    nominal_deg: float
    looks_deg: float = math.nan
    """The centroid of the power within 6 dB of the pattern's peak."""
    model_looks_deg: float = math.nan
    gain_db: float = math.nan
    """Against the lens model, like the next two."""
    phase_deg: float = math.nan
    misfit_db: float = math.nan
    """The share of the pattern's power that the model does not explain."""
    suspect: str | None = None


@dataclass(frozen=True, eq=False)
class Forecast:
    """One designed beam, judged on the points that were left out of the fit."""

    beam: Beam
    azimuth_deg: Floats
    fitted_db: Floats
    left_out_db: Floats
    """At each of the survey's points."""
    sidelobe_db: float
    before_db: Floats | None = None
    """The beam that the station's present lens model gives, on the surveyed array."""
    sidelobe_before_db: float = math.nan


def surveyed_deg(solution: SurveySolution, scale: AngularScales) -> Floats:
    """A fine grid over the azimuths that were surveyed, within ±90°."""
    low_deg, high_deg = np.clip(solution.azimuths_deg, -90, 90)
    return np.linspace(low_deg, high_deg, math.ceil((high_deg - low_deg) / scale.smear_deg * 2) + 2)


def _looks_deg(azimuth_deg: Floats, patterns: Complexes) -> Floats:
    power = np.abs(patterns) ** 2
    weight = np.maximum(power - power.max(axis=0) / 4, 0) + 1e-300
    return np.asarray(azimuth_deg @ weight / weight.sum(axis=0))


def feeds_of(solution: SurveySolution, scale: AngularScales) -> list[Feed]:
    geometry = scale.geometry
    azimuth_deg = np.linspace(*solution.azimuths_deg, 4 * scale.order)
    model = solution.modelled(azimuth_deg)
    measured, gains = align(solution.far(azimuth_deg), model)
    sizes = np.linalg.norm(measured, axis=0) + 1e-300
    likeness = np.abs(measured.conj().T @ model) / np.outer(sizes, np.linalg.norm(model, axis=0))
    misfit_db = 10 * np.log10(np.maximum(1 - likeness.diagonal() ** 2, 1e-12))
    gain_db = decibels(sizes / np.linalg.norm(model, axis=0))
    phase_deg = np.angle(gains * gains.sum().conjugate(), deg=True)
    looks_deg, model_deg = _looks_deg(azimuth_deg, measured), _looks_deg(azimuth_deg, model)
    nominal_deg = np.resize(geometry.feed_angles_deg, geometry.channels)
    margin_deg = 0.75 * scale.width_deg
    seen = np.abs(nominal_deg - azimuth_deg.mean()) <= np.ptp(azimuth_deg) / 2 - margin_deg
    seen &= np.abs(np.resize(geometry.tilts_deg, geometry.channels)) <= scale.width_deg
    usual_misfit_db = float(np.median(misfit_db[seen])) if seen.any() else 0.0

    def suspicion(k: int) -> str | None:
        if (twin := int(likeness[k].argmax())) != k and likeness[k, twin] > max(
            0.8, likeness[k, k] + 0.02
        ):
            return f"it responds as {geometry.channel_name(twin)} should. Check for swapped cables"
        if abs(off_deg := looks_deg[k] - model_deg[k]) > scale.width_deg / 6:
            return f"it looks {off_deg:+.1f}° off. Check its mounting"
        if abs(gain_db[k]) > _SUSPECT_GAIN_DB:
            return f"its gain is {gain_db[k]:+.1f} dB. Check its cable and its amplifier"
        if misfit_db[k] > max(usual_misfit_db + _SUSPECT_MISFIT_DB, -12):
            return "its pattern is unlike the other feeds'. Check for damage or an obstruction"
        return None

    feeds = [Feed(k, float(nominal_deg[k])) for k in range(geometry.channels)]
    for k in np.flatnonzero(seen).tolist():
        numbers = (looks_deg, model_deg, gain_db, phase_deg, misfit_db)
        looks, modelled, gain, phase, misfit = (round(float(each[k]), 3) for each in numbers)
        feeds[k] = Feed(k, feeds[k].nominal_deg, looks, modelled, gain, phase, misfit, suspicion(k))
    for k in solution.silent:
        silent = "it received nothing. Check its cable and its amplifier"
        feeds[k] = Feed(k, feeds[k].nominal_deg, suspect=silent)
    return feeds


def _beams(
    setup: Setup, tuning: Tuning, solution: SurveySolution, scale: AngularScales
) -> list[Beam]:
    """The station's designed beams that this survey serves, and last an example."""
    low_deg, high_deg = solution.azimuths_deg
    beams = [
        beam
        for beam in (parked(setup, beam) for beam in setup.station.beam)
        if beam.method == "designed"
        and not beam.tilt_deg
        and low_deg <= beam.steer_deg <= high_deg
        and abs(beam.frequency_at(tuning) - scale.frequency_hz) <= valid_offset_hz(scale.geometry)
    ]
    example = Beam(
        name="example",
        method="designed",
        main_lobe="fringes",
        hpbw_deg=min(float(f"{1.4 * scale.width_deg:.2g}"), 30),
        steer_deg=round(
            float(np.median(np.clip(scale.geometry.feed_angles_deg, low_deg, high_deg)))
        ),
        frequency_hz=scale.frequency_hz,
        bandwidth_hz=1.0,
    )
    return [*beams[:MOST_BEAMS], example]


def _forecast(
    setup: Setup,
    before: Lens,
    beam: Beam,
    tuning: Tuning,
    solution: SurveySolution,
    scale: AngularScales,
) -> Forecast:
    frequency_hz, azimuth_deg = scale.frequency_hz, surveyed_deg(solution, scale)
    points_deg, fine = solution.points.azimuth_deg, solution.far(azimuth_deg)
    left_out, on_axis = solution.far(points_deg) + solution.errors, np.array([beam.steer_deg])

    def curves_db(lens: Lens) -> tuple[Floats, Floats, float]:
        factors = beam_weights(replace(setup, lens=lens), beam, tuning).at(frequency_hz)
        factors = factors / (solution.far(on_axis) @ factors)
        fitted_db, left_out_db = decibels(fine @ factors), decibels(left_out @ factors)
        at_deg, both_db = np.r_[azimuth_deg, points_deg], np.r_[fitted_db, left_out_db]
        outside = among_sidelobes(at_deg, beam.hpbw_deg, beam.steer_deg)
        outside &= (at_deg >= azimuth_deg[0]) & (at_deg <= azimuth_deg[-1])
        return fitted_db, left_out_db, float(both_db[outside].max()) if outside.any() else math.nan

    forecast = Forecast(beam, azimuth_deg, *curves_db(setup.lens))
    try:
        before_db, _, sidelobe_db = curves_db(before)
    except InputError:
        return forecast
    return replace(forecast, before_db=before_db, sidelobe_before_db=sidelobe_db)


@dataclass(eq=False)
class SurveyReport(Result):
    solution: SurveySolution
    scale: AngularScales
    feeds: list[Feed]
    forecasts: list[Forecast]
    warnings: list[Notice]
    files: Sequence[Path] = ()
    """The survey, and its plot."""

    def __post_init__(self) -> None:
        found = [
            (f.channel, warning("feed_suspect", f"{f.suspect}.")) for f in self.feeds if f.suspect
        ]
        self.notices = by_channels(found, "Suspect ")

    @classmethod
    def of(
        cls,
        solution: SurveySolution,
        scale: AngularScales,
        setup: Setup,
        before: Lens,
        tuning: Tuning,
    ) -> "SurveyReport":
        """`setup` has the survey as its lens, and `before` is the lens that it had."""
        forecasts: list[Forecast] = []
        warnings = []
        beams = _beams(setup, tuning, solution, scale)
        for beam in beams:
            if forecasts and beam is beams[-1]:
                break
            try:
                forecasts.append(_forecast(setup, before, beam, tuning, solution, scale))
            except InputError as error:
                text = f"Beam {beam.name}, on the surveyed array: {worded(str(error))}"
                warnings.append(warning(error.code, text))
        return cls(solution, scale, feeds_of(solution, scale), forecasts, warnings)

    @property
    def heading(self) -> str:
        solution, distance_m = self.solution, self.solution.prior.distance_m
        low_deg, high_deg = solution.azimuths_deg
        return (
            f"Survey at {self.scale.frequency_hz / 1e6:,.4f} MHz from "
            f"{f'{distance_m:g} m' if math.isfinite(distance_m) else 'the far field'}: "
            f"{len(solution.points)} points, valid from {low_deg:.0f}° to {high_deg:.0f}°"
        )

    def lines(self) -> Iterator[str]:
        yield self.heading
        yield from aligned([row | {"": ""} for row in self.rows()])
        yield from self.findings()
        yield from (f"wrote {path}" for path in self.files)
        yield f'To use it, write model = "measured" and file = "{self.files[0]}" under [lens].'

    def rows(self) -> list[dict[str, str]]:
        """The table's cells by their headings."""
        return [
            {
                "channel": str(feed.channel),
                "lens": f"A{feed.channel // self.scale.geometry.feeds + 1}",
                **{
                    heading: f"{getattr(feed, name):z.{digits}f}".replace("nan", "-")
                    for heading, (name, digits) in _COLUMNS.items()
                },
                "": feed.suspect or "",
            }
            for feed in self.feeds
        ]

    def findings(self) -> Iterator[str]:
        yield f"Points left out of the fit agree with it to {self.solution.error_db:.1f} dB."
        yield from self.notices if self.notices else ["No feed is suspect."]
        for forecast in self.forecasts:
            beam, before_db = forecast.beam, forecast.sidelobe_before_db
            name = f"Beam {beam.name} ({beam.hpbw_deg:g}° at {beam.steer_deg:g}°, {beam.main_lobe})"
            if math.isnan(forecast.sidelobe_db):
                yield f"{name}: its sidelobes lie outside the survey."
            else:
                before = f"; {before_db:.1f} dB without this survey" * math.isfinite(before_db)
                level = f"{forecast.sidelobe_db:.1f} dB in the plane"
                yield f"{name}: expect sidelobes of {level}{before}."

    def to_dict(self) -> dict[str, Any]:
        solution = self.solution
        return {
            "frequency_hz": self.scale.frequency_hz,
            "distance_m": solution.prior.distance_m,
            "points": len(solution.points),
            "azimuths_deg": solution.azimuths_deg,
            "model": solution.model,
            "error_db": solution.error_db,
            "offset_deg": solution.placement.offset_deg,
            "channels": [asdict(feed) for feed in self.feeds],
            "suspects": [feed.channel for feed in self.feeds if feed.suspect],
            "beams": [
                {
                    "name": forecast.beam.name,
                    "sidelobe_db": forecast.sidelobe_db,
                    "sidelobe_before_db": forecast.sidelobe_before_db,
                }
                for forecast in self.forecasts
            ],
            "warnings": self.warnings,
            "files": self.files,
        }
